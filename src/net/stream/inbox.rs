//! Reading: into a caller's buffer, or into the inbox for a caller that has to look first.

use std::cell::{Cell, Ref};
use std::io;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use tokio::io::{AsyncRead, ReadBuf};
use tokio_util::io::poll_read_buf;

use super::hangup::{Hangup, Lookout};
use super::{State, Stream, Transport, buffers};

const BUFFER_BYTES: usize = 32 << 10;
/// What a read costs, however small, counted as the bytes that take as long to move.
const READ_COST: usize = 4 << 10;

thread_local! {
    /// Most bytes are taken as soon as they are read, so one buffer serves a whole worker.
    static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

#[derive(Default)]
pub struct Inbox {
    bytes: Vec<u8>,
    taken: u32,
    /// Of a read that nobody was waiting on. The kernel reports an error only once.
    error: Option<io::Error>,
    /// The runtime has the bell, so there is nothing to read until it rings.
    awaits_bytes: bool,
    /// The last read was a long one, so the next is left to the task, which can save a copy.
    is_streaming: bool,
    pub lookout: Lookout,
}

impl Inbox {
    pub fn unread(&self) -> &[u8] {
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

impl Stream {
    /// What is in the inbox. Bytes can get there while the task waits, so a reader looks here first.
    pub fn unread(&self) -> Ref<'_, [u8]> {
        Ref::map(self.0.borrow(), |state| state.inbox.unread())
    }

    pub fn consume(&self, count: usize) {
        self.0.borrow_mut().inbox.consume(count);
    }

    /// Puts `bytes` in front of what is unread.
    pub fn put_back(&self, bytes: &[u8]) {
        if !bytes.is_empty() {
            let inbox = &mut self.0.borrow_mut().inbox;
            (inbox.bytes, inbox.taken) = ([bytes, inbox.unread()].concat(), 0);
        }
    }

    /// Adds to the inbox, and gives the number of new bytes: 0 at the stream's end.
    pub fn poll_fill(&self) -> Poll<io::Result<usize>> {
        self.0.borrow_mut().poll_fill()
    }

    /// Whether there are bytes or an end to be read, as far as the runtime has heard.
    #[inline]
    pub fn has_news(&self) -> bool {
        let state = &mut *self.0.borrow_mut();
        // The quota is not asked, because putting the read off would pass for "nothing".
        !state.inbox.bytes.is_empty() || (!state.inbox.awaits_bytes && state.fill().is_ready())
    }

    /// Reads at most `most` bytes, from the inbox if it has any.
    #[inline]
    pub fn poll_read(&self, buf: &mut ReadBuf<'_>, most: usize) -> Poll<io::Result<usize>> {
        let state = &mut *self.0.borrow_mut();
        if state.inbox.unread().is_empty() {
            ready!(state.poll_worth_reading());
            if most >= buf.remaining() {
                return state.read_directly(buf);
            }
            ready!(state.fill())?;
        }
        let count = state.inbox.unread().len().min(most).min(buf.remaining());
        buf.put_slice(&state.inbox.unread()[..count]);
        state.inbox.consume(count);
        Poll::Ready(Ok(count))
    }
}

impl State {
    #[inline]
    pub(super) fn poll_fill(&mut self) -> Poll<io::Result<usize>> {
        ready!(self.poll_worth_reading());
        self.fill()
    }

    /// For the bell.
    pub(super) fn hear_news(&mut self, bell: &Waker) {
        let was_awaited = mem::take(&mut self.inbox.awaits_bytes);
        if !was_awaited || self.inbox.is_streaming || !self.inbox.bytes.is_empty() {
            return;
        }
        self.inbox.bytes = buffers::take();
        let (cx, bytes) = (&mut Context::from_waker(bell), &mut self.inbox.bytes);
        let read = match &mut self.transport {
            Transport::Plain(socket) => socket.read_news(cx, bytes),
            // No task is running, so a panic would cost the worker and not the connection.
            tls => match catch_unwind(AssertUnwindSafe(|| poll_read_buf(Pin::new(tls), cx, bytes)))
            {
                Ok(Poll::Ready(read)) => read.map(|_| Poll::Ready(())),
                Ok(Poll::Pending) => Ok(Poll::Pending),
                Err(_) => Err(io::Error::other("TLS panicked")),
            },
        };
        self.note_bytes_read(self.inbox.bytes.len());
        self.inbox.consume(0);
        match read {
            Ok(more) => self.inbox.awaits_bytes = more.is_pending(),
            Err(error) => self.inbox.error = Some(error),
        }
    }

    fn fill(&mut self) -> Poll<io::Result<usize>> {
        self.read_with(|state, cx| {
            let read = poll_read_buf(Pin::new(&mut state.transport), cx, state.inbox.with_room());
            state.inbox.consume(0);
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

    /// Ready if a read may find something, and the stream has not used up its turn.
    #[inline]
    fn poll_worth_reading(&mut self) -> Poll<()> {
        // If this fails the connection is broken, which the read reports after any last bytes.
        let _ = self.poll_backlog();
        if self.inbox.awaits_bytes {
            return Poll::Pending;
        }
        self.quota.poll(&Context::from_waker(&self.task))
    }

    fn read_with(
        &mut self,
        read: impl FnOnce(&mut Self, &mut Context<'_>) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        let read = match self.inbox.error.take() {
            Some(error) => Poll::Ready(Err(error)),
            None => read(self, &mut Context::from_waker(&self.bell.clone().into())),
        };
        self.inbox.awaits_bytes = read.is_pending();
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
        let reset = self.outbox.error.filter(|&error| Hangup::of(error) == Hangup::Broken);
        Poll::Ready(reset.filter(|_| is_bare_end).map_or(read, |reset| Err(reset.into())))
    }

    fn note_bytes_read(&mut self, count: usize) {
        self.inbox.is_streaming = count >= buffers::SMALL;
        self.quota.spend(count + READ_COST);
    }
}
