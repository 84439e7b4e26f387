//! Counts and logs the signs that a pool's `learn` does not work. No key is ever logged.

use std::sync::atomic::Ordering::Relaxed;

use tracing::warn;

use crate::counters::Unreadable;
use crate::hold::{Digest, Rank, Table};
use crate::runtime::clock;
use crate::runtime::throttle::Throttle;
use crate::worker::PoolView;

/// A few requests without a session, such as monitors', are normal before the first one begins.
const REQUESTS_BEFORE_WARNING: u64 = 10;

/// Takes note of a request to a pool with `learn`. `key` is the digest of its key, if it has one.
pub(crate) fn request(pool: &PoolView, table: &Table, key: Option<Digest>) {
    static LOG: Throttle = Throttle::new();
    if key.is_some_and(|key| table.rank_of(key, clock::micros_now()) == Some(Rank::Learned)) {
        return;
    }
    let counts = &pool.counters.counts;
    counts.unknown_keys.add(key.is_some().into());
    if table.learned.load(Relaxed) > 0 {
        return;
    }
    counts.before_first_learned.add(1);
    let requests = counts.all.sum(|counts| &counts.before_first_learned);
    if requests >= REQUESTS_BEFORE_WARNING && LOG.admit().is_some() {
        warn!(
            pool = pool.snapshot.name(),
            requests,
            "learn has found no id in any response so far; check that it names the place where upstreams hand one out"
        );
    }
}

pub(crate) fn unreadable(pool: &PoolView, cause: Unreadable, had_key: bool) {
    static LOG: Throttle = Throttle::new();
    let reason = match cause {
        Unreadable::Encoding => {
            "its Content-Encoding is neither gzip nor deflate; set Accept-Encoding in the pool's request_headers"
        }
        Unreadable::Corrupt => "its compressed data is invalid",
        // Within a session, a long JSON response without an id is ordinary.
        Unreadable::TooLong if had_key => return,
        Unreadable::TooLong => "the first 4 KiB of its JSON have no id",
    };
    pool.counters.counts.unreadable[cause as usize].add(1);
    if let Some(skipped) = LOG.admit() {
        warn!(
            pool = pool.snapshot.name(),
            cause = cause.name(),
            skipped,
            "learn cannot read a response: {reason}"
        );
    }
}
