//! Keeps a log line that traffic can cause from flooding the log.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio::time::Instant;

use crate::runtime::clock;

const EVERY_MILLIS: u64 = 10_000;

#[derive(Default)]
pub(crate) struct Throttle {
    quiet_until: AtomicU64,
    skipped: AtomicU64,
}

impl Throttle {
    pub(crate) const fn new() -> Self {
        Self { quiet_until: AtomicU64::new(0), skipped: AtomicU64::new(0) }
    }

    /// `Some` if a line is due, with the number that were skipped since the last.
    pub(crate) fn admit(&self) -> Option<u64> {
        let now = clock::millis(Instant::now());
        let renew = |until| (until <= now).then_some(now + EVERY_MILLIS);
        if self.quiet_until.fetch_update(Relaxed, Relaxed, renew).is_ok() {
            return Some(self.skipped.swap(0, Relaxed));
        }
        self.skipped.fetch_add(1, Relaxed);
        None
    }
}
