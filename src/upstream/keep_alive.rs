//! How long an upstream keeps an idle connection open. Many never say, and a request that crosses
//! with the close cannot tell whether it arrived.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use http::HeaderValue;

/// Servers' idle timeouts are whole seconds, so anything below one is safe.
const INITIAL_SAFE_TIME: Duration = Duration::from_millis(800);
/// The lower bound. An upstream that restarts closes connections of any age, and that must not stop
/// their reuse for good.
const MIN_SAFE_TIME: Duration = Duration::from_millis(100);

/// How long a connection may have been idle and still take a request that cannot be sent twice, in
/// milliseconds. It is half of what connections were seen to last, because some servers check their
/// timeout only once per period and so close up to twice as late.
pub(crate) struct SafeIdleTime(AtomicU32);

impl Default for SafeIdleTime {
    fn default() -> Self {
        Self(AtomicU32::new(millis(INITIAL_SAFE_TIME)))
    }
}

impl SafeIdleTime {
    /// Whether a request that cannot be sent twice may use a connection idle for so long.
    pub(crate) fn covers(&self, idle: Duration) -> bool {
        millis(idle) < self.0.load(Relaxed)
    }

    pub(crate) fn note_open(&self, idle: Duration) {
        if !self.covers(idle / 2) {
            self.0.fetch_max(millis(idle / 2), Relaxed);
        }
    }

    pub(crate) fn note_closed(&self, idle: Duration) {
        self.0.fetch_min(millis(MIN_SAFE_TIME.max(idle / 2)), Relaxed);
    }
}

fn millis(duration: Duration) -> u32 {
    duration.as_millis().try_into().unwrap_or(u32::MAX)
}

/// How long a connection may be idle, going by `Keep-Alive: timeout=N`.
pub(crate) fn announced(keep_alive: &HeaderValue) -> Option<Duration> {
    let mut parameters = keep_alive.to_str().ok()?.split(',');
    let seconds = parameters.find_map(|text| text.trim().strip_prefix("timeout=")?.parse().ok());
    let timeout = Duration::from_secs(seconds?);
    Some(timeout - (timeout / 2).min(Duration::from_secs(1)))
}
