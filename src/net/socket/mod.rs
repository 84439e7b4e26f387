//! A TCP or Unix socket whose small reads and writes are made in batches with other sockets'.
//!
//! A busy worker reads all that has come, then runs the tasks, then writes. Each stage's code stays
//! in the caches, and a peer that the first write wakes is still awake for the rest.

mod inbox;
mod outbox;
mod raw;

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};

use inbox::Inbox;
use outbox::Outbox;
use raw::Raw;

pub struct Socket(Rc<RefCell<State>>);

struct State {
    raw: Raw,
    inbox: Inbox,
    outbox: Outbox,
    /// The kernel reports a reset once. If a write got it, a read would see a clean end.
    was_reset: bool,
}

impl From<TcpStream> for Socket {
    fn from(socket: TcpStream) -> Self {
        Self::new(Raw::Tcp(socket))
    }
}

impl From<UnixStream> for Socket {
    fn from(socket: UnixStream) -> Self {
        Self::new(Raw::Unix(socket))
    }
}

impl Socket {
    fn new(raw: Raw) -> Self {
        Self(Rc::new_cyclic(|own| {
            let (inbox, outbox) = (Inbox::new(own.clone()), Outbox::default());
            RefCell::new(State { raw, inbox, outbox, was_reset: false })
        }))
    }

    /// A client's socket, which must not block. Its first bytes have mostly come by now.
    pub fn accepted(socket: std::net::TcpStream) -> Self {
        let socket = Self::new(Raw::Unwatched(socket));
        if let State { raw: Raw::Unwatched(raw), inbox, .. } = &mut *socket.0.borrow_mut() {
            inbox.receive(std::os::fd::AsFd::as_fd(raw));
        }
        socket
    }

    /// Ready when a read will be. Unlike a read, it needs no buffer.
    pub fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<()> {
        let mut state = self.0.borrow_mut();
        let _ = state.poll_backlog(cx);
        state.poll_readable(cx)
    }

    /// For an owner that expects nothing, and can hear of it a few milliseconds late.
    pub fn poll_readable_soon(&self, cx: &mut Context<'_>) -> Poll<()> {
        let mut state = self.0.borrow_mut();
        let _ = state.poll_backlog(cx);
        state.poll_readable_soon(cx, &self.0)
    }

    /// Asks the kernel, not the runtime's last news, whether the peer has neither sent nor closed.
    pub fn is_silent(&self) -> bool {
        let State { raw, inbox, .. } = &*self.0.borrow();
        let peek = || SockRef::from(&raw.fd()?).peek(&mut [MaybeUninit::uninit()]);
        !inbox.has_news() && peek().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }

    /// Makes the close a reset, which no peer can take for the end of a message.
    pub fn reset_on_close(&self) {
        if let Ok(fd) = self.0.borrow().raw.fd() {
            let _ = SockRef::from(&fd).set_linger(Some(Duration::ZERO));
        }
    }

    /// Writes what is queued now, without waiting for its turn.
    pub fn poll_drain(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.borrow_mut().poll_drain(cx)
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut state = self.0.borrow_mut();
        // If that fails the connection is broken, which the read reports after any last bytes.
        let _ = state.poll_backlog(cx);
        let room = buf.remaining();
        ready!(state.poll_read(cx, buf))?;
        match state.was_reset && buf.remaining() == room {
            true => Poll::Ready(Err(io::ErrorKind::ConnectionReset.into())),
            false => Poll::Ready(Ok(())),
        }
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.0.borrow_mut().poll_write(cx, bufs, &self.0)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// Bytes in the outbox count as written, as those in the kernel do.
    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.borrow_mut().poll_backlog(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.borrow_mut().poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use futures_util::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::task::yield_now;

    use super::*;

    /// Writes small pieces until the kernel is full and the outbox has left some behind.
    async fn fill(socket: &mut Socket) -> Vec<u8> {
        let mut written = Vec::new();
        for piece in (0..=u8::MAX).cycle().map(|byte| [byte; 1000]).take(100_000) {
            match socket.write(&piece).now_or_never() {
                Some(count) => written.extend(&piece[..count.unwrap()]),
                None => return written,
            }
            yield_now().await;
        }
        panic!("a peer that does not read has taken 100 MB");
    }

    #[test]
    fn what_the_outbox_could_not_write_goes_out_while_its_owner_waits_or_closes() {
        crate::net::runtime().unwrap().block_on(async {
            let (near, mut far) = UnixStream::pair().unwrap();
            let mut socket = Socket::from(near);

            let written = fill(&mut socket).await;
            let mut read = vec![0; written.len()];
            tokio::select! {
                _ = poll_fn(|cx| socket.poll_readable(cx)) => panic!("the peer sent nothing"),
                result = far.read_exact(&mut read) => assert_eq!(result.unwrap(), written.len()),
            }
            assert_eq!(read, written);

            let (written, mut read) = (fill(&mut socket).await, Vec::new());
            tokio::try_join!(socket.shutdown(), far.read_to_end(&mut read)).unwrap();
            assert_eq!(read, written);
        });
    }
}
