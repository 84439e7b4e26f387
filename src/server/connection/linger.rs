//! Ends a connection so that the client gets the last response.

use std::future::poll_fn;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::Instant;

use super::{Connection, State};
use crate::protocol::failure::Failure;
use crate::proxy;

const LINGER_SILENCE: Duration = Duration::from_secs(2);
const LINGER_TOTAL: Duration = Duration::from_secs(30);

impl Connection {
    /// Answers an HTTP/1 client whose request was not read.
    pub(super) fn refuse(&mut self, failure: Failure) -> State {
        self.stream.queue(&proxy::refuse_connection(&self.client, failure));
        State::Lingering
    }

    /// Closes once the client's socket has the last response, or the client is given up on.
    pub(super) async fn close(&mut self) -> State {
        if !self.stream.is_silent() {
            return State::Lingering;
        }
        self.shut_down().await;
        State::Closed
    }

    /// Closing a socket with unread bytes resets it, and a client that is still sending would
    /// lose the response. So the rest is read and thrown away first.
    pub(super) async fn linger(&mut self) -> State {
        if !self.shut_down().await {
            return State::Closed;
        }
        let (began, mut heard) = (Instant::now(), Instant::now());
        let discard = |cx: &mut Context<'_>| loop {
            let unread = self.stream.unread().len();
            self.stream.consume(unread);
            std::task::ready!(self.client.quota.poll(cx));
            let polled = self.stream.poll_fill();
            match polled {
                Poll::Ready(Ok(count @ 1..)) => {
                    heard = Instant::now();
                    self.client.quota.spend(count);
                }
                Poll::Ready(_) => return Poll::Ready(State::Closed),
                Poll::Pending => {}
            }
            if self.timer.passed(cx, (heard + LINGER_SILENCE).min(began + LINGER_TOTAL)) {
                return Poll::Ready(State::Closed);
            }
            std::task::ready!(polled).ok();
        };
        poll_fn(discard).await
    }

    /// Says whether all was sent.
    async fn shut_down(&mut self) -> bool {
        let mut due = None;
        poll_fn(|cx| {
            let Poll::Ready(result) = self.stream.poll_shutdown() else {
                let limit = self.client.listener.config().idle_timeout;
                let due = *due.get_or_insert_with(|| Instant::now() + limit);
                return if self.timer.passed(cx, due) { Poll::Ready(false) } else { Poll::Pending };
            };
            Poll::Ready(result.is_ok())
        })
        .await
    }
}
