//! Writing. Small writes are buffered until the worker's other ready tasks have run, and are then
//! sent in one batch. Writes to one peer then share a system call and a TLS record, and a peer that
//! the first write wakes is still awake for the rest.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::task::{Context, Poll, Waker, ready};

use tokio::task::coop::unconstrained;

use super::{BufferedSocket, SocketState, buffers};

/// Up to this size, copying the bytes costs less than a system call of their own.
const MAX_SMALL_WRITE: usize = 17 << 10;
const MAX_QUEUED: usize = 64 << 10;

thread_local! {
    /// The sockets that have bytes queued for the next batch, in order.
    static TO_SEND: RefCell<Vec<BufferedSocket>> = const { RefCell::new(Vec::new()) };
    /// The task that sends them, while it waits.
    static SENDER: Cell<Option<Waker>> = const { Cell::new(None) };
}

#[derive(Default)]
pub(crate) struct WriteBuffer {
    pub queued: Vec<u8>,
    /// The socket is in `TO_SEND`.
    is_in_batch: bool,
    /// The kernel did not take everything, so the socket's own task has to write the rest.
    pub has_backlog: bool,
    pub resets_on_close: bool,
    /// Why a write failed. It is kept because the kernel reports a reset only once.
    pub error: Option<io::ErrorKind>,
}

impl WriteBuffer {
    #[inline]
    fn buffer(&mut self) -> &mut Vec<u8> {
        if self.queued.capacity() == 0 {
            self.queued = buffers::take();
        }
        &mut self.queued
    }
}

impl BufferedSocket {
    pub(crate) fn poll_write(&self, bufs: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let state = &mut *self.0.borrow_mut();
        let length: usize = bufs.iter().map(|buf| buf.len()).sum();
        if length > MAX_SMALL_WRITE {
            ready!(state.poll_drain())?;
            let written = state.transport.write(&mut Context::from_waker(&state.task), bufs);
            // The TLS layer may have buffered some of it.
            state.write_buffer.has_backlog = true;
            return written.map_err(|error| state.fail(error));
        }
        match state.write_buffer.queued.len() + length > MAX_QUEUED {
            true => ready!(state.poll_drain())?,
            false => ready!(state.poll_backlog())?,
        }
        for buf in bufs.iter().filter(|buf| !buf.is_empty()) {
            state.write_buffer.buffer().extend_from_slice(buf);
        }
        self.send_soon(&mut state.write_buffer);
        Poll::Ready(Ok(length))
    }

    /// Queues `bytes` even if there is a backlog. The caller must limit how much it writes this
    /// way.
    pub(crate) fn queue(&self, bytes: &[u8]) {
        let write_buffer = &mut self.0.borrow_mut().write_buffer;
        write_buffer.buffer().extend_from_slice(bytes);
        self.send_soon(write_buffer);
    }

    /// Ready unless there is a backlog. Bytes that only wait for the batch count as written.
    pub(crate) fn poll_flush(&self) -> Poll<io::Result<()>> {
        self.0.borrow_mut().poll_backlog()
    }

    /// Gives every buffered byte to the kernel, without waiting for the batch.
    pub(crate) fn poll_drain(&self) -> Poll<io::Result<()>> {
        self.0.borrow_mut().poll_drain()
    }

    fn send_soon(&self, write_buffer: &mut WriteBuffer) {
        if std::mem::replace(&mut write_buffer.is_in_batch, true) {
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
    /// Forgets the task's waker when it ends, because a thread may start another runtime.
    struct ForgetWaker;
    impl Drop for ForgetWaker {
        fn drop(&mut self) {
            let _ = SENDER.try_with(Cell::take);
        }
    }
    let _forget_waker = ForgetWaker;
    poll_fn(|cx| {
        send_all();
        SENDER.set(Some(cx.waker().clone()));
        Poll::Pending
    })
    .await
}

fn send_all() {
    let mut sockets = TO_SEND.take();
    for socket in sockets.drain(..) {
        let state = &mut *socket.0.borrow_mut();
        state.write_buffer.is_in_batch = false;
        if let Poll::Ready(Err(_)) = state.poll_drain() {
            state.task.wake_by_ref();
        }
    }
    TO_SEND.set(sockets);
}

impl SocketState {
    #[inline]
    pub(super) fn poll_backlog(&mut self) -> Poll<io::Result<()>> {
        if self.write_buffer.has_backlog { self.poll_drain() } else { Poll::Ready(Ok(())) }
    }

    pub(super) fn poll_drain(&mut self) -> Poll<io::Result<()>> {
        if let Some(error) = self.write_buffer.error {
            return Poll::Ready(Err(error.into()));
        }
        self.write_buffer.has_backlog = true;
        ready!(self.poll_write_queued()).map_err(|error| self.fail(error))?;
        self.write_buffer.has_backlog = false;
        Poll::Ready(Ok(()))
    }

    fn poll_write_queued(&mut self) -> Poll<io::Result<()>> {
        let (cx, queued) = (&mut Context::from_waker(&self.task), &mut self.write_buffer.queued);
        while !queued.is_empty() {
            match ready!(self.transport.write(cx, &[IoSlice::new(queued)]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count if count == queued.len() => buffers::keep(std::mem::take(queued)),
                count => drop(queued.drain(..count)),
            }
        }
        self.transport.flush(cx)
    }

    /// Marks the socket as having a backlog, so that every later write reports the error too.
    pub(super) fn fail(&mut self, error: io::Error) -> io::Error {
        self.write_buffer.error.get_or_insert(error.kind());
        self.write_buffer.queued = Vec::new();
        self.write_buffer.has_backlog = true;
        error
    }
}
