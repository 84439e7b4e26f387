//! Holds small writes back until the worker's other ready tasks have run.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};

use rustix::net::{SendFlags, Shutdown, shutdown};

use super::State;

/// Up to here a copy costs less than a vectored write does.
const MAX_QUEUED: usize = 8 << 10;

thread_local! {
    /// The sockets that have bytes queued, in the order that they got them.
    static TO_SEND: RefCell<Vec<Rc<RefCell<State>>>> = const { RefCell::new(Vec::new()) };
}

#[derive(Default)]
pub struct Outbox {
    /// Accepted from the owner, and not yet given to the kernel.
    queued: Vec<u8>,
    /// The task to wake if not all of `queued` can be sent, which is then the task's to write.
    /// `None` while the socket is not in `TO_SEND`.
    owner: Option<Waker>,
}

impl State {
    pub(super) fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
        own: &Rc<RefCell<Self>>,
    ) -> Poll<io::Result<usize>> {
        let length: usize = bufs.iter().map(|buf| buf.len()).sum();
        if self.outbox.queued.len() + length > MAX_QUEUED {
            ready!(self.poll_drain(cx))?;
            return self.raw.poll_write(cx, bufs).map_err(|error| self.note(error));
        }
        ready!(self.poll_backlog(cx))?;
        let Outbox { queued, owner } = &mut self.outbox;
        queued.reserve(length);
        bufs.iter().for_each(|buf| queued.extend_from_slice(buf));
        if owner.replace(cx.waker().clone()).is_none() {
            send_soon(own.clone());
        }
        Poll::Ready(Ok(length))
    }

    pub(super) fn poll_drain(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.outbox.queued.is_empty() {
            match ready!(self.raw.poll_write(cx, &[IoSlice::new(&self.outbox.queued)])) {
                Ok(count) => self.outbox.queued = self.outbox.queued.split_off(count),
                Err(error) => {
                    self.outbox.queued = Vec::new();
                    return Poll::Ready(Err(self.note(error)));
                }
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Writes what could not be sent in its turn.
    pub(super) fn poll_backlog(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.outbox.queued.is_empty() || self.outbox.owner.is_some() {
            true => Poll::Ready(Ok(())),
            false => self.poll_drain(cx),
        }
    }

    pub(super) fn poll_shutdown(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        // The kernel holds these bytes for the shutdown, which saves a packet.
        self.send(SendFlags::MORE);
        ready!(self.poll_drain(cx))?;
        Poll::Ready(match shutdown(self.raw.fd()?, Shutdown::Write) {
            Err(rustix::io::Errno::NOTCONN) => Ok(()),
            result => result.map_err(Into::into),
        })
    }

    fn send(&mut self, flags: SendFlags) {
        if !self.outbox.queued.is_empty() {
            let sent = self.raw.send(&self.outbox.queued, flags).map_err(|error| self.note(error));
            self.outbox.queued = self.outbox.queued.split_off(sent.unwrap_or(0));
        }
    }

    fn note(&mut self, error: io::Error) -> io::Error {
        self.was_reset |= error.kind() == io::ErrorKind::ConnectionReset;
        error
    }
}

fn send_soon(socket: Rc<RefCell<State>>) {
    TO_SEND.with_borrow_mut(|waiting| {
        if waiting.is_empty() {
            // A new task runs after all those that are ready now.
            tokio::task::spawn_local(async { send_all() });
        }
        waiting.push(socket);
    });
}

fn send_all() {
    let mut sockets = TO_SEND.take();
    for socket in sockets.drain(..) {
        let state = &mut *socket.borrow_mut();
        state.send(SendFlags::empty());
        let Outbox { queued, owner } = &mut state.outbox;
        owner.take().filter(|_| !queued.is_empty()).into_iter().for_each(Waker::wake);
    }
    TO_SEND.set(sockets);
}
