//! Closing a connection. The peer sees an orderly end only if it has been sent every byte.

use std::future::poll_fn;
use std::io;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::net::SendFlags;
use tokio::time::Instant;

use super::{BufferedSocket, SocketState, Transport};
use crate::net::deadline::Deadline;

/// After a shutdown, the peer's bytes are read until it is silent for this long, or for the total.
const LINGER_SILENCE: Duration = Duration::from_secs(2);
const LINGER_TOTAL: Duration = Duration::from_secs(30);
/// How long the peer of a connection without an owner has to take its last bytes.
const BACKGROUND_SEND_TIMEOUT: Duration = Duration::from_secs(60);

impl BufferedSocket {
    /// For bytes that have no framing, where a plain close would look like their end. While set,
    /// the connection ends in a reset unless it is shut down first, even if the process is killed.
    #[inline]
    pub(crate) fn set_reset_unless_shut_down(&self, resets: bool) {
        self.0.borrow_mut().set_reset_on_close(resets);
    }

    /// Writes what is buffered, and tells the peer that nothing more will come.
    pub(crate) fn poll_shutdown(&self) -> Poll<io::Result<()>> {
        let state = &mut *self.0.borrow_mut();
        if let Transport::Plain(socket) = &state.transport
            && !state.write_buffer.queued.is_empty()
        {
            // The kernel holds these bytes back for the shutdown, which saves a packet.
            match socket.send(&state.write_buffer.queued, SendFlags::MORE) {
                Ok(sent) => drop(state.write_buffer.queued.drain(..sent)),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => drop(state.fail(error)),
            }
        }
        ready!(state.poll_drain())?;
        ready!(state.transport.shutdown(&mut Context::from_waker(&state.task)))?;
        state.set_reset_on_close(false);
        Poll::Ready(Ok(()))
    }

    /// Ready once the kernel has sent every byte, so that a reset can no longer destroy any.
    pub(crate) fn poll_all_sent(&self) -> Poll<io::Result<()>> {
        let state = &mut *self.0.borrow_mut();
        ready!(state.poll_drain())?;
        state.transport.socket().poll_all_sent(&mut Context::from_waker(&state.task))
    }

    /// Gives the peer a limited time to take what it was sent, and discards what it sends.
    pub(crate) async fn wait_until_sent(&self) {
        let all_sent = poll_fn(|cx| {
            self.set_waker(cx);
            let _ = self.poll_discard(&mut 0);
            self.poll_all_sent()
        });
        let _ = tokio::time::timeout(BACKGROUND_SEND_TIMEOUT, all_sent).await;
    }

    /// Whether bytes are waiting for the peer to take them, here or in the kernel.
    pub(crate) fn has_unsent_bytes(&self) -> bool {
        let has_unsent = self.poll_all_sent().is_pending();
        self.0.borrow_mut().transport.socket().stop_waiting_for_all_sent();
        has_unsent
    }

    /// Reads and discards what the peer sends, and counts it in `total`. Ready at its end.
    pub(crate) fn poll_discard(&self, total: &mut usize) -> Poll<()> {
        loop {
            let unread = self.unread().len();
            self.consume(unread);
            *total = total.wrapping_add(unread);
            if !matches!(ready!(self.poll_fill()), Ok(1..)) {
                return Poll::Ready(());
            }
        }
    }

    /// Closes a connection whose peer may still be sending. Bytes that arrive at a closed socket
    /// cause a reset, which destroys what the peer has yet to get, so they are read and discarded.
    /// The peer has `send_timeout` to take what it was sent.
    pub(crate) async fn linger(&self, send_timeout: Duration) {
        let mut timer = Deadline::default();
        let mut discarded = 0;
        let due = Instant::now() + send_timeout;
        let is_shut_down = poll_fn(|cx| {
            self.set_waker(cx);
            let _ = self.poll_discard(&mut discarded);
            let is_overdue = timer.passed(cx, due);
            if self.poll_all_sent().is_pending() && !is_overdue {
                return Poll::Pending;
            }
            match self.poll_shutdown() {
                Poll::Pending if is_overdue => Poll::Ready(false),
                polled => polled.map(|result| result.is_ok()),
            }
        });
        if !is_shut_down.await {
            return;
        }
        let began = Instant::now();
        let mut heard = began;
        poll_fn(|cx| {
            let before = discarded;
            let has_ended = self.poll_discard(&mut discarded).is_ready();
            if discarded != before {
                heard = Instant::now();
            }
            let due = (heard + LINGER_SILENCE).min(began + LINGER_TOTAL);
            if has_ended || timer.passed(cx, due) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    /// Does [`Self::linger`] in a task of its own.
    pub(crate) fn close_in_background(self) {
        tokio::task::spawn_local(async move { self.linger(BACKGROUND_SEND_TIMEOUT).await });
    }
}

impl SocketState {
    fn set_reset_on_close(&mut self, resets: bool) {
        if std::mem::replace(&mut self.write_buffer.resets_on_close, resets) != resets {
            self.transport.socket().set_reset_on_close(resets);
        }
    }
}

/// A connection that is closed with bytes still buffered ends in a reset, so that its peer knows.
impl Drop for SocketState {
    fn drop(&mut self) {
        if self.write_buffer.has_backlog
            && !std::thread::panicking()
            && self.poll_drain().is_pending()
        {
            self.set_reset_on_close(true);
        }
    }
}
