//! Times the waits that are on an HTTP/1 client and that no request's own timer covers.

use std::task::Context;
use std::time::Duration;

use tokio::time::Instant;

use super::patience;
use super::wire::WireState;
use crate::net::Deadline;
use crate::proxy::{Client, Turn};

pub struct Watchdog<'a> {
    client: &'a Client,
    timer: &'a mut Deadline,
    head_since: Option<Instant>,
    stalled_since: Option<Instant>,
    stall_limit: Option<Duration>,
}

impl<'a> Watchdog<'a> {
    pub fn new(client: &'a Client, timer: &'a mut Deadline, head_since: Option<Instant>) -> Self {
        Self { client, timer, head_since, stalled_since: None, stall_limit: None }
    }

    pub fn head_is_late(&mut self, cx: &mut Context<'_>) -> bool {
        let since = *self.head_since.get_or_insert_with(Instant::now);
        self.timer.passed(cx, since + self.client.gate.config().header_timeout)
    }

    /// Whether the client has sent no request for `limit`, or for as long as it may.
    pub fn has_paused(&mut self, cx: &mut Context<'_>, since: Instant, limit: Duration) -> bool {
        (self.stalled_since, self.stall_limit) = (None, None);
        self.client.signals.turn.take();
        self.timer.passed(cx, since + limit.min(self.client.gate.config().idle_timeout))
    }

    /// Whether the client does not take its response, or does not finish an answered request.
    pub fn has_stalled(&mut self, cx: &mut Context<'_>, state: &WireState) -> bool {
        let signals = &self.client.signals;
        if let Some(Turn::Client(limit)) = signals.turn.take() {
            self.stall_limit = Some(limit);
        }
        if state.progress.take() {
            self.stalled_since = None;
        }
        if !signals.write_blocked.get() && signals.active.get() > 0 {
            return false;
        }
        let since = *self.stalled_since.get_or_insert_with(Instant::now);
        let only_discarding =
            !signals.write_blocked.get() && !signals.unwanted_bodies.borrow().is_empty();
        let due = match self.stall_limit {
            Some(limit) if !only_discarding => since + limit,
            _ => patience(&self.client.gate, since, self.client.gate.config().idle_timeout),
        };
        self.timer.passed(cx, due)
    }
}
