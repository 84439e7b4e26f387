//! Writing. Small writes are held back until the worker's other ready tasks have run: those to
//! one peer then share a system call and a TLS record, and a peer that the first write wakes is
//! still awake for the rest.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::task::{Context, Poll, Waker, ready};

use tokio::task::coop::unconstrained;

use super::{State, Stream, buffers};

/// Up to here a copy costs less than a system call of its own does.
const MAX_SMALL_WRITE: usize = 17 << 10;
const MAX_QUEUED: usize = 64 << 10;

thread_local! {
    /// The streams that have bytes queued, in the order that they got them.
    static TO_SEND: RefCell<Vec<Stream>> = const { RefCell::new(Vec::new()) };
    /// The task that sends them, while it waits.
    static SENDER: Cell<Option<Waker>> = const { Cell::new(None) };
}

#[derive(Default)]
pub struct Outbox {
    pub queued: Vec<u8>,
    /// The stream is in `TO_SEND`.
    is_in_line: bool,
    /// The kernel did not take all, so the rest is the stream's own task's to write.
    pub has_backlog: bool,
    pub resets_on_close: bool,
    /// Why a write failed. The kernel reports a reset once, so a read would see a clean end.
    pub error: Option<io::ErrorKind>,
}

impl Outbox {
    #[inline]
    fn buffer(&mut self) -> &mut Vec<u8> {
        if self.queued.capacity() == 0 {
            self.queued = buffers::take();
        }
        &mut self.queued
    }
}

impl Stream {
    pub fn poll_write(&self, bufs: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let state = &mut *self.0.borrow_mut();
        let length: usize = bufs.iter().map(|buf| buf.len()).sum();
        if length > MAX_SMALL_WRITE {
            ready!(state.poll_drain())?;
            let written = state.transport.write(&mut Context::from_waker(&state.task), bufs);
            // TLS may have kept some.
            state.outbox.has_backlog = true;
            return written.map_err(|error| state.fail(error));
        }
        match state.outbox.queued.len() + length > MAX_QUEUED {
            true => ready!(state.poll_drain())?,
            false => ready!(state.poll_backlog())?,
        }
        for buf in bufs.iter().filter(|buf| !buf.is_empty()) {
            state.outbox.buffer().extend_from_slice(buf);
        }
        self.send_soon(&mut state.outbox);
        Poll::Ready(Ok(length))
    }

    /// Takes `bytes` whatever is waiting. The caller bounds how much it writes in this way.
    pub fn queue(&self, bytes: &[u8]) {
        let outbox = &mut self.0.borrow_mut().outbox;
        outbox.buffer().extend_from_slice(bytes);
        self.send_soon(outbox);
    }

    /// Bytes that wait only for their turn count as written, as those in the kernel do.
    pub fn poll_flush(&self) -> Poll<io::Result<()>> {
        self.0.borrow_mut().poll_backlog()
    }

    /// Gives all to the kernel, without waiting for its turn.
    pub fn poll_drain(&self) -> Poll<io::Result<()>> {
        self.0.borrow_mut().poll_drain()
    }

    fn send_soon(&self, outbox: &mut Outbox) {
        if std::mem::replace(&mut outbox.is_in_line, true) {
            return;
        }
        TO_SEND.with_borrow_mut(|waiting| {
            if waiting.is_empty() {
                // A task that is woken or new runs after all those that are ready now.
                match SENDER.take() {
                    Some(sender) => sender.wake(),
                    None => drop(tokio::task::spawn_local(unconstrained(send_whenever_woken()))),
                }
            }
            waiting.push(self.clone());
        });
    }
}

async fn send_whenever_woken() {
    /// A thread may go on to another runtime.
    struct SignOff;
    impl Drop for SignOff {
        fn drop(&mut self) {
            let _ = SENDER.try_with(Cell::take);
        }
    }
    let _sign_off = SignOff;
    poll_fn(|cx| {
        send_all();
        SENDER.set(Some(cx.waker().clone()));
        Poll::Pending
    })
    .await
}

fn send_all() {
    let mut streams = TO_SEND.take();
    for stream in streams.drain(..) {
        let state = &mut *stream.0.borrow_mut();
        state.outbox.is_in_line = false;
        if let Poll::Ready(Err(_)) = state.poll_drain() {
            state.task.wake_by_ref();
        }
    }
    TO_SEND.set(streams);
}

impl State {
    #[inline]
    pub(super) fn poll_backlog(&mut self) -> Poll<io::Result<()>> {
        if self.outbox.has_backlog { self.poll_drain() } else { Poll::Ready(Ok(())) }
    }

    pub(super) fn poll_drain(&mut self) -> Poll<io::Result<()>> {
        if let Some(error) = self.outbox.error {
            return Poll::Ready(Err(error.into()));
        }
        self.outbox.has_backlog = true;
        ready!(self.poll_write_queued()).map_err(|error| self.fail(error))?;
        self.outbox.has_backlog = false;
        Poll::Ready(Ok(()))
    }

    fn poll_write_queued(&mut self) -> Poll<io::Result<()>> {
        let (cx, queued) = (&mut Context::from_waker(&self.task), &mut self.outbox.queued);
        while !queued.is_empty() {
            match ready!(self.transport.write(cx, &[IoSlice::new(queued)]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count if count == queued.len() => buffers::keep(std::mem::take(queued)),
                count => drop(queued.drain(..count)),
            }
        }
        self.transport.flush(cx)
    }

    /// Marks the stream as having a backlog, so that every later write reports the error too.
    pub(super) fn fail(&mut self, error: io::Error) -> io::Error {
        self.outbox.error.get_or_insert(error.kind());
        self.outbox.queued = Vec::new();
        self.outbox.has_backlog = true;
        error
    }
}
