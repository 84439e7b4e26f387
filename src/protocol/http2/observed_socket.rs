//! The socket as h2 gets it. h2 answers many protocol errors itself without reporting them, so this
//! counts them by looking at the RST_STREAM and GOAWAY frames that go out.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::{Mutex, PoisonError};
use std::task::{Context, Poll, ready};

use h2::Reason;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tracing::warn;

use crate::net::BufferedSocket;
use crate::runtime::throttle::Throttle;

const FRAME_HEAD: usize = 9;
const PREFACE: usize = 24;
const RST_STREAM: u8 = 3;
const GOAWAY: u8 = 7;

/// How often each kind of error has occurred.
pub(crate) type Errors = BTreeMap<ErrorLabels, u64>;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ErrorLabels {
    pub peer: &'static str,
    pub scope: &'static str,
    pub code: &'static str,
}

static ERRORS: Mutex<Errors> = Mutex::new(BTreeMap::new());
static LOG_THROTTLE: [Throttle; 2] = [const { Throttle::new() }; 2];

pub(crate) fn errors() -> Errors {
    ERRORS.lock().unwrap_or_else(PoisonError::into_inner).clone()
}

/// Who is at the other end.
pub(crate) enum RemoteEnd {
    Client(std::net::IpAddr),
    Upstream(String),
}

/// The bytes that a connection has moved.
#[derive(Default)]
pub(crate) struct Traffic {
    pub read: Cell<u64>,
    pub written: Cell<u64>,
}

pub(crate) struct ObservedSocket {
    socket: BufferedSocket,
    peer: RemoteEnd,
    traffic: Rc<Traffic>,
    /// The first bytes of the frame that is being written, as many as hold its error code.
    start: Vec<u8>,
    /// The bytes of the previous frame that have yet to be written.
    bytes_to_skip: usize,
}

impl ObservedSocket {
    pub(crate) fn new(socket: BufferedSocket, peer: RemoteEnd) -> (Self, Rc<Traffic>) {
        let traffic = Rc::<Traffic>::default();
        let bytes_to_skip = if matches!(peer, RemoteEnd::Upstream(_)) { PREFACE } else { 0 };
        (Self { socket, peer, traffic: traffic.clone(), start: Vec::new(), bytes_to_skip }, traffic)
    }

    fn observe(&mut self, mut bytes: &[u8]) {
        while let Some(rest @ [_, ..]) = bytes.get(self.bytes_to_skip..) {
            if let ([], &[high, middle, low, kind, ..]) = (&self.start[..], rest)
                && !matches!(kind, RST_STREAM | GOAWAY)
            {
                let length = u32::from_be_bytes([0, high, middle, low]) as usize;
                (bytes, self.bytes_to_skip) = (rest, FRAME_HEAD + length);
                continue;
            }
            let needed = match self.start.get(3).or_else(|| rest.get(3 - self.start.len())) {
                Some(&RST_STREAM) => FRAME_HEAD + 4,
                Some(&GOAWAY) => FRAME_HEAD + 8,
                _ => FRAME_HEAD,
            };
            let more;
            (more, bytes) = rest.split_at(rest.len().min(needed - self.start.len()));
            self.start.extend_from_slice(more);
            self.bytes_to_skip = 0;
            if let [high, middle, low, kind, .., a, b, c, d] = self.start[..]
                && self.start.len() == needed
            {
                let length = u32::from_be_bytes([0, high, middle, low]) as usize;
                self.bytes_to_skip = (FRAME_HEAD + length).saturating_sub(needed);
                self.start.clear();
                if needed > FRAME_HEAD {
                    self.note(kind, u32::from_be_bytes([a, b, c, d]).into());
                }
            }
        }
        self.bytes_to_skip -= bytes.len();
    }

    #[cold]
    fn note(&self, kind: u8, reason: Reason) {
        // Other codes are sent on purpose, or answer frames that were already under way.
        let code = match reason {
            Reason::PROTOCOL_ERROR => "protocol_error",
            Reason::FLOW_CONTROL_ERROR => "flow_control_error",
            Reason::FRAME_SIZE_ERROR => "frame_size_error",
            Reason::REFUSED_STREAM => "refused_stream",
            Reason::COMPRESSION_ERROR => "compression_error",
            Reason::ENHANCE_YOUR_CALM => "enhance_your_calm",
            _ => return,
        };
        let scope = if kind == GOAWAY { "connection" } else { "stream" };
        let (peer, name) = match &self.peer {
            RemoteEnd::Client(address) => ("client", address.to_string()),
            RemoteEnd::Upstream(name) => ("upstream", name.clone()),
        };
        let mut errors = ERRORS.lock().unwrap_or_else(PoisonError::into_inner);
        *errors.entry(ErrorLabels { peer, scope, code }).or_default() += 1;
        drop(errors);
        if let Some(skipped) = LOG_THROTTLE[usize::from(peer == "client")].admit() {
            warn!(peer, name, code, skipped, "ended an HTTP/2 {scope} for what the {peer} sent");
        }
    }
}

impl AsyncRead for ObservedSocket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.socket.set_waker(cx);
        let count = ready!(self.socket.poll_read(buf, usize::MAX))?;
        self.traffic.read.update(|read| read + count as u64);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ObservedSocket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.socket.set_waker(cx);
        // A failed write would end h2 before it has read what the peer sent last, such as the end
        // of an upload. The read after that reports the broken connection.
        let all = |_| bufs.iter().map(|buf| buf.len()).sum();
        let count = ready!(self.socket.poll_write(bufs)).unwrap_or_else(all);
        self.traffic.written.update(|written| written + count as u64);
        let mut left = count;
        for buf in bufs {
            self.observe(&buf[..buf.len().min(left)]);
            left = left.saturating_sub(buf.len());
        }
        Poll::Ready(Ok(count))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.poll_flush().map(|_| Ok(()))
    }

    /// This only flushes. The connection's owner closes it.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.poll_drain()
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::UnixStream;

    use super::*;
    use crate::net::{Socket, Transport};

    #[test]
    fn a_failed_write_leaves_h2_to_read_what_the_peer_sent_last() {
        crate::net::runtime().unwrap().block_on(async {
            let (near, mut far) = UnixStream::pair().unwrap();
            far.write_all(b"last words").await.unwrap();
            drop(far);
            let socket = BufferedSocket::new(Transport::Plain(Socket::Unix(near)));
            let (mut socket, _) = ObservedSocket::new(socket, RemoteEnd::Upstream("a".into()));
            socket.write_all(&[0; 1 << 16]).await.unwrap();
            socket.flush().await.unwrap();
            let mut read = Vec::new();
            socket.read_to_end(&mut read).await.unwrap();
            assert_eq!(read, b"last words");
        });
    }
}
