//! An HTTP/1.1 connection to an upstream between its requests: a stream, and no buffers.

use std::pin::Pin;
use std::task::{Context, Waker};
use std::time::Duration;

use http::{HeaderMap, HeaderName};
use tokio::io::{AsyncRead, ReadBuf};
use tokio::time::Instant;

use super::exchange::MAX_IDLE;
use crate::net::Stream;

static KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");

pub struct Idle {
    pub stream: Stream,
    pub terms: Terms,
}

/// What decides whether a connection may take another request.
#[derive(Clone, Copy)]
pub struct Terms {
    /// `None` until it has served a request.
    pub idle_since: Option<Instant>,
    max_idle: Duration,
    epoch: u32,
}

impl Idle {
    pub fn new(stream: Stream, epoch: u32) -> Self {
        Self { stream, terms: Terms { idle_since: None, max_idle: MAX_IDLE, epoch } }
    }

    pub fn is_usable(&mut self, epoch: u32, now: Instant) -> bool {
        let Self { stream, terms } = self;
        let expired = terms.idle_since.is_some_and(|since| now >= since + terms.max_idle);
        // It has nothing to say, and this makes no system call unless the runtime has news of it.
        let mut cx = Context::from_waker(Waker::noop());
        let heard = Pin::new(stream).poll_read(&mut cx, &mut ReadBuf::new(&mut [0])).is_ready();
        terms.epoch == epoch && !expired && !heard
    }
}

impl Terms {
    /// Follows `Keep-Alive: timeout=N`, to give the connection up before the upstream does.
    pub fn follow(&mut self, headers: &HeaderMap) {
        let Some(Ok(hint)) = headers.get(&KEEP_ALIVE).map(|value| value.to_str()) else { return };
        let seconds =
            hint.split(',').find_map(|text| text.trim().strip_prefix("timeout=")?.parse().ok());
        if let Some(timeout) = seconds.map(Duration::from_secs) {
            self.max_idle = (timeout - (timeout / 2).min(Duration::from_secs(1))).min(MAX_IDLE);
        }
    }
}
