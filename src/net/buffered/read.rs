//! Reading: straight into a caller's buffer, or into the read buffer for a caller that has to look
//! at the bytes first.

use std::cell::{Cell, Ref};
use std::io;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use tokio::io::{AsyncRead, ReadBuf};
use tokio_util::io::poll_read_buf;

use super::hangup::{Hangup, HangupCheck};
use super::{BufferedSocket, SocketState, Transport, buffers};

const BUFFER_BYTES: usize = 32 << 10;
/// What a read costs, however small, counted as the bytes that take as long to move.
const READ_COST: usize = 4 << 10;

thread_local! {
    /// Most bytes are taken as soon as they are read, so one buffer serves a whole worker.
    static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

#[derive(Default)]
pub(crate) struct ReadBuffer {
    bytes: Vec<u8>,
    taken: u32,
    /// The error of a read that the waker made. The kernel reports an error only once.
    error: Option<io::Error>,
    /// The last read found nothing, so there is no point in reading until the waker is woken.
    awaits_bytes: bool,
    /// The last read was a long one, so the waker leaves the next to the task, which can read
    /// straight into hyper's buffer.
    is_streaming: bool,
    pub hangup_check: HangupCheck,
}

impl ReadBuffer {
    pub(crate) fn unread(&self) -> &[u8] {
        &self.bytes[self.taken as usize..]
    }

    #[inline]
    fn consume(&mut self, count: usize) {
        self.taken += count as u32;
        if self.taken as usize == self.bytes.len() && self.bytes.capacity() > 0 {
            self.release();
        }
    }

    fn release(&mut self) {
        let mut bytes = mem::take(&mut self.bytes);
        self.taken = 0;
        if bytes.capacity() == BUFFER_BYTES {
            bytes.clear();
            SPARE.set(bytes);
        } else {
            buffers::keep(bytes);
        }
    }

    fn with_room(&mut self) -> &mut Vec<u8> {
        if self.bytes.is_empty() {
            self.bytes = SPARE.take();
            self.bytes.reserve_exact(BUFFER_BYTES);
        } else {
            self.bytes.drain(..mem::take(&mut self.taken) as usize);
            self.bytes.reserve(BUFFER_BYTES / 8);
        }
        &mut self.bytes
    }
}

impl BufferedSocket {
    /// The bytes in the read buffer. They can arrive while the task waits, so a reader looks here
    /// first.
    pub(crate) fn unread(&self) -> Ref<'_, [u8]> {
        Ref::map(self.0.borrow(), |state| state.read_buffer.unread())
    }

    pub(crate) fn consume(&self, count: usize) {
        self.0.borrow_mut().read_buffer.consume(count);
    }

    /// Puts `bytes` in front of what is unread.
    pub(crate) fn put_back(&self, bytes: &[u8]) {
        if !bytes.is_empty() {
            let read_buffer = &mut self.0.borrow_mut().read_buffer;
            (read_buffer.bytes, read_buffer.taken) = ([bytes, read_buffer.unread()].concat(), 0);
        }
    }

    /// Reads into the read buffer, and returns the number of new bytes: 0 at the end.
    pub(crate) fn poll_fill(&self) -> Poll<io::Result<usize>> {
        self.0.borrow_mut().poll_fill()
    }

    /// Whether there are bytes or an end to be read, as far as the runtime has heard.
    #[inline]
    pub(crate) fn is_readable(&self) -> bool {
        let state = &mut *self.0.borrow_mut();
        // The quota is not asked, because putting the read off would pass for "nothing".
        !state.read_buffer.bytes.is_empty()
            || (!state.read_buffer.awaits_bytes && state.fill().is_ready())
    }

    /// Reads at most `most` bytes, from the read buffer if it has any.
    #[inline]
    pub(crate) fn poll_read(&self, buf: &mut ReadBuf<'_>, most: usize) -> Poll<io::Result<usize>> {
        let state = &mut *self.0.borrow_mut();
        if state.read_buffer.unread().is_empty() {
            ready!(state.poll_worth_reading());
            if most >= buf.remaining() {
                return state.read_directly(buf);
            }
            ready!(state.fill())?;
        }
        let count = state.read_buffer.unread().len().min(most).min(buf.remaining());
        buf.put_slice(&state.read_buffer.unread()[..count]);
        state.read_buffer.consume(count);
        Poll::Ready(Ok(count))
    }
}

impl SocketState {
    #[inline]
    pub(super) fn poll_fill(&mut self) -> Poll<io::Result<usize>> {
        ready!(self.poll_worth_reading());
        self.fill()
    }

    /// The read that the waker makes before it wakes the task.
    pub(super) fn read_ahead(&mut self, read_waker: &Waker) {
        let was_awaited = mem::take(&mut self.read_buffer.awaits_bytes);
        if !was_awaited || self.read_buffer.is_streaming || !self.read_buffer.bytes.is_empty() {
            return;
        }
        self.read_buffer.bytes = buffers::take();
        let (cx, bytes) = (&mut Context::from_waker(read_waker), &mut self.read_buffer.bytes);
        let read = match &mut self.transport {
            Transport::Plain(socket) => socket.read_ready(cx, bytes),
            // No task is running here, so a panic would end the worker and not just the connection.
            tls => match catch_unwind(AssertUnwindSafe(|| poll_read_buf(Pin::new(tls), cx, bytes)))
            {
                Ok(Poll::Ready(read)) => read.map(|_| Poll::Ready(())),
                Ok(Poll::Pending) => Ok(Poll::Pending),
                Err(_) => Err(io::Error::other("TLS panicked")),
            },
        };
        self.note_bytes_read(self.read_buffer.bytes.len());
        self.read_buffer.consume(0);
        match read {
            Ok(more) => self.read_buffer.awaits_bytes = more.is_pending(),
            Err(error) => self.read_buffer.error = Some(error),
        }
    }

    fn fill(&mut self) -> Poll<io::Result<usize>> {
        self.read_with(|state, cx| {
            let read =
                poll_read_buf(Pin::new(&mut state.transport), cx, state.read_buffer.with_room());
            state.read_buffer.consume(0);
            read
        })
    }

    fn read_directly(&mut self, buf: &mut ReadBuf<'_>) -> Poll<io::Result<usize>> {
        let before = buf.filled().len();
        self.read_with(|state, cx| {
            Pin::new(&mut state.transport)
                .poll_read(cx, buf)
                .map_ok(|()| buf.filled().len() - before)
        })
    }

    /// Ready if a read may find something, and the socket has not used up its turn.
    #[inline]
    fn poll_worth_reading(&mut self) -> Poll<()> {
        // If this fails the connection is broken, which the read reports after any last bytes.
        let _ = self.poll_backlog();
        if self.read_buffer.awaits_bytes {
            return Poll::Pending;
        }
        self.quota.poll(&Context::from_waker(&self.task))
    }

    fn read_with(
        &mut self,
        read: impl FnOnce(&mut Self, &mut Context<'_>) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        let read = match self.read_buffer.error.take() {
            Some(error) => Poll::Ready(Err(error)),
            None => read(self, &mut Context::from_waker(&self.read_waker.clone().into())),
        };
        self.read_buffer.awaits_bytes = read.is_pending();
        let read = ready!(read);
        let is_bare_end = match &read {
            Ok(0) => matches!(self.transport, Transport::Plain(_)),
            Ok(count) => {
                self.note_bytes_read(*count);
                false
            }
            Err(error) => error.kind() == io::ErrorKind::UnexpectedEof,
        };
        // The kernel reports a reset only once. If a write got it, a read finds an ordinary end.
        let reset = self.write_buffer.error.filter(|&error| Hangup::of(error) == Hangup::Reset);
        Poll::Ready(reset.filter(|_| is_bare_end).map_or(read, |reset| Err(reset.into())))
    }

    fn note_bytes_read(&mut self, count: usize) {
        self.read_buffer.is_streaming = count >= buffers::SMALL;
        self.quota.spend(count + READ_COST);
    }
}
