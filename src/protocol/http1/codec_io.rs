//! What lies between hyper and a connection: how much hyper may read, how its writes have gone,
//! and the next piece of the body that it is sending.

use std::cell::{RefCell, RefMut};
use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::chunk_ends::ChunkEnds;
use crate::net::BufferedSocket;
use crate::protocol::body::{BodyLength, BodyPiece, SendState};

pub(crate) const MAX_BUFFER: usize = 256 << 10;
/// A longer message may have filled the kernel's buffer, so it counts as sent only once the kernel
/// has taken its last byte.
pub(crate) const MAX_SHORT_MESSAGE: usize = 16 << 10;
/// A chunk's size and its two line ends fit in this many bytes.
const CHUNK_OVERHEAD: usize = 32;

/// hyper has one handle, as its socket, and the exchange has another. The socket is fixed when it
/// is made, which is what keeps a codec from ever serving a second connection.
#[derive(Clone)]
pub(crate) struct CodecIo(Rc<(BufferedSocket, RefCell<IoState>)>);

/// Each exchange starts with a new one.
#[derive(Default)]
pub(crate) struct IoState {
    pub read_mode: ReadMode,
    pub write_state: WriteState,
    pub outgoing: Outgoing,
    pub bytes_read: usize,
    pub bytes_written: usize,
    /// For a chunked body: how many bytes may have been read, given the data decoded so far.
    max_bytes_read: Option<usize>,
    /// How the peer ended the connection, if [`ReadMode::AllButEnd`] has kept that from hyper.
    pub hidden_end: Option<StreamEnd>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum StreamEnd {
    Orderly,
    /// A TLS peer closed without a close_notify alert.
    Truncated,
}

/// What hyper may read. Limits keep a pipelined request out of hyper's buffer.
#[derive(Default, Clone, Copy)]
pub(crate) enum ReadMode {
    #[default]
    Nothing,
    Exactly(u64),
    /// Each read stops at the next place where a chunked body may end.
    Chunks(ChunkEnds),
    All,
    /// hyper would give up an upload when the upstream half-closes after its response.
    AllButEnd,
    /// The socket has ended or broken.
    Ended,
}

#[derive(Default, Clone, Copy, PartialEq)]
pub(crate) enum WriteState {
    /// hyper's answers to malformed requests are discarded, because Ringway's own name the cause.
    #[default]
    Discarding,
    /// hyper has a request and has not written its head yet.
    HeadPending,
    Flowing,
    Blocked,
    /// To hyper this looks like `Blocked`, so that it still reads what the peer sent last.
    Failed,
}

/// The body that hyper is sending.
#[derive(Default)]
pub(crate) enum Outgoing {
    #[default]
    WantsPiece,
    HasPiece(BodyPiece),
    Ended,
}

impl IoState {
    pub(crate) fn new(read_mode: ReadMode, write_state: WriteState) -> Self {
        Self { read_mode, write_state, ..Self::default() }
    }

    /// Limits the bytes of the coming body that are not its data: padding, extensions and trailers.
    pub(crate) fn limit_overhead(&mut self, bytes: usize) {
        self.max_bytes_read = Some(self.bytes_read + bytes);
    }

    pub(crate) fn note_decoded(&mut self, piece: &BodyPiece) {
        if let Some(max) = &mut self.max_bytes_read {
            *max = max.saturating_add(piece.data().len() + CHUNK_OVERHEAD);
        }
    }

    /// Whether a poll of hyper could write something.
    pub(crate) fn has_output(&self) -> bool {
        matches!(self.outgoing, Outgoing::HasPiece(_))
            || matches!(self.write_state, WriteState::HeadPending | WriteState::Blocked)
    }

    pub(crate) fn has_room(&self) -> bool {
        self.sent() == Poll::Ready(SendState::Partial)
    }

    /// How far the outgoing message had come at hyper's last poll.
    pub(crate) fn sent(&self) -> Poll<SendState> {
        match (self.write_state, &self.outgoing) {
            (WriteState::Failed, _) => Poll::Ready(SendState::Refused),
            (WriteState::Flowing, Outgoing::Ended) => Poll::Ready(SendState::Complete),
            (WriteState::Flowing, Outgoing::WantsPiece) => Poll::Ready(SendState::Partial),
            _ => Poll::Pending,
        }
    }

    fn read(&mut self, socket: &BufferedSocket, buf: &mut ReadBuf<'_>) -> Poll<io::Result<usize>> {
        match &mut self.read_mode {
            ReadMode::Nothing | ReadMode::Exactly(0) => Poll::Pending,
            ReadMode::Exactly(left) => {
                let most = (*left).try_into().unwrap_or(usize::MAX);
                let count = ready!(socket.poll_read(buf, most))?;
                *left -= count as u64;
                Poll::Ready(Ok(count))
            }
            ReadMode::Chunks(ends) => {
                if socket.unread().is_empty() && ready!(socket.poll_fill())? == 0 {
                    return Poll::Ready(Ok(0));
                }
                let most = socket.unread().len().min(buf.remaining());
                let most = ends.take_through_next(&socket.unread()[..most]);
                socket.poll_read(buf, most)
            }
            ReadMode::All => socket.poll_read(buf, usize::MAX),
            ReadMode::AllButEnd => {
                let read = ready!(socket.poll_read(buf, usize::MAX));
                self.hidden_end = Some(match read {
                    Ok(0) => StreamEnd::Orderly,
                    Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                        StreamEnd::Truncated
                    }
                    read => return Poll::Ready(read),
                });
                Poll::Pending
            }
            ReadMode::Ended => Poll::Ready(Ok(0)),
        }
    }

    fn note_write<T>(&mut self, polled: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        self.write_state = match polled {
            Poll::Ready(Ok(_)) => WriteState::Flowing,
            Poll::Ready(Err(_)) => WriteState::Failed,
            Poll::Pending => WriteState::Blocked,
        };
        if self.write_state == WriteState::Flowing { polled } else { Poll::Pending }
    }
}

impl CodecIo {
    pub(crate) fn new(socket: BufferedSocket) -> Self {
        Self(Rc::new((socket, RefCell::default())))
    }

    pub(crate) fn socket(&self) -> &BufferedSocket {
        &self.0.0
    }

    pub(crate) fn state(&self) -> RefMut<'_, IoState> {
        self.0.1.borrow_mut()
    }

    /// Runs `drop_hyper` for a hyper that has ended. That also drops an unfinished outgoing body,
    /// which must not be mistaken for one that was sent whole.
    pub(crate) fn end_hyper(&self, drop_hyper: impl FnOnce()) {
        let sent = self.state().sent();
        drop_hyper();
        if sent != Poll::Ready(SendState::Complete) {
            self.state().write_state = WriteState::Failed;
        }
    }

    #[inline]
    pub(crate) fn poll_sent(&self) -> Poll<SendState> {
        let state = self.state();
        match state.sent() {
            Poll::Ready(SendState::Complete) if state.bytes_written > MAX_SHORT_MESSAGE => self
                .socket()
                .poll_drain()
                .map(|all| all.map_or(SendState::Refused, |()| SendState::Complete)),
            sent => sent,
        }
    }
}

/// It ignores hyper's waker. The socket wakes the task that owns the connection.
impl AsyncRead for CodecIo {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut state = self.state();
        if state.max_bytes_read.is_some_and(|max| state.bytes_read > max) {
            return Poll::Ready(Err(io::ErrorKind::InvalidData.into()));
        }
        let read = ready!(state.read(self.socket(), buf));
        match read {
            Ok(count @ 1..) => state.bytes_read = state.bytes_read.saturating_add(count),
            _ => state.read_mode = ReadMode::Ended,
        }
        Poll::Ready(read.map(drop))
    }
}

impl AsyncWrite for CodecIo {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut state = self.state();
        if state.write_state == WriteState::Discarding {
            return Poll::Ready(Ok(bufs.iter().map(|buf| buf.len()).sum()));
        }
        let written = self.socket().poll_write(bufs);
        if let Poll::Ready(Err(_)) = written {
            // TLS may have sent some records before it failed, so a request counts as begun.
            state.bytes_written = state.bytes_written.max(1);
        }
        let count = ready!(state.note_write(written))?;
        state.bytes_written = state.bytes_written.saturating_add(count);
        Poll::Ready(Ok(count))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.state();
        match state.write_state {
            WriteState::Discarding | WriteState::HeadPending => Poll::Ready(Ok(())),
            _ => state.note_write(self.socket().poll_flush()),
        }
    }

    /// The connection outlives its codec, so closing it is not up to hyper.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// The body that hyper sends. It takes its pieces from [`IoState::outgoing`].
pub(crate) struct OutgoingBody {
    pub io: CodecIo,
    pub length: BodyLength,
}

impl Body for OutgoingBody {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        if self.is_end_stream() {
            return Poll::Ready(None);
        }
        let outgoing = std::mem::take(&mut self.io.state().outgoing);
        let Outgoing::HasPiece(piece) = outgoing else { return Poll::Pending };
        if piece.is_end() {
            self.length = BodyLength::NoBody;
        }
        Poll::Ready(Some(Ok(match piece {
            BodyPiece::Data(data) | BodyPiece::Last(data) => Frame::data(data),
            BodyPiece::Trailers(trailers) => Frame::trailers(*trailers),
        })))
    }

    fn is_end_stream(&self) -> bool {
        self.length == BodyLength::NoBody
    }

    fn size_hint(&self) -> SizeHint {
        match self.length {
            BodyLength::NoBody => SizeHint::with_exact(0),
            BodyLength::Known(length) => SizeHint::with_exact(length),
            BodyLength::Unknown => SizeHint::default(),
        }
    }
}

impl Drop for OutgoingBody {
    fn drop(&mut self) {
        self.io.state().outgoing = Outgoing::Ended;
    }
}
