//! Counters that each worker writes alone and a scrape adds up, so that workers share no cache
//! line.

mod count;
mod top_key;

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use http::StatusCode;

pub(crate) use count::Count;
pub(crate) use top_key::TopKey;

use crate::protocol::failure::Failure;

/// Aligned to two cache lines, since processors fetch them in pairs.
#[derive(Default)]
#[repr(align(128))]
struct Padded<T>(T);

/// One `T` for each worker.
pub(crate) struct PerWorker<T>(Arc<[Padded<T>]>);

impl<T> Clone for PerWorker<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Default> PerWorker<T> {
    pub(crate) fn new(workers: usize) -> Self {
        Self((0..workers).map(|_| Padded::default()).collect())
    }
}

impl<T> PerWorker<T> {
    pub(crate) fn of(&self, worker: usize) -> &T {
        &self.0[worker].0
    }

    pub(crate) fn shard(&self, worker: usize) -> WorkerLocal<T> {
        WorkerLocal { all: self.clone(), worker }
    }

    pub(crate) fn downgrade(&self) -> WeakPerWorker<T> {
        WeakPerWorker(Arc::downgrade(&self.0))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|padded| &padded.0)
    }

    pub(crate) fn sum(&self, count: impl Fn(&T) -> &Count) -> u64 {
        self.iter().map(|counts| count(counts).get()).sum()
    }
}

/// Counters that last only while something counts in them.
pub(crate) struct WeakPerWorker<T>(Weak<[Padded<T>]>);

impl<T> WeakPerWorker<T> {
    pub(crate) fn upgrade(&self) -> Option<PerWorker<T>> {
        self.0.upgrade().map(PerWorker)
    }
}

/// One worker's own part of a [`PerWorker`].
pub(crate) struct WorkerLocal<T> {
    pub all: PerWorker<T>,
    worker: usize,
}

impl<T> Deref for WorkerLocal<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.all.of(self.worker)
    }
}

pub(crate) struct FailureCounts([Count; Failure::ALL.len()]);

impl Default for FailureCounts {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Count::default()))
    }
}

impl FailureCounts {
    pub(crate) fn of(&self, failure: Failure) -> &Count {
        &self.0[failure as usize]
    }
}

/// Ringway's own responses, by cause and status. Only a scrape ever waits for the lock.
#[derive(Default)]
pub(crate) struct LocalResponseCounts(Mutex<BTreeMap<(&'static str, StatusCode), u64>>);

impl LocalResponseCounts {
    pub(crate) fn add(&self, cause: &'static str, status: StatusCode) {
        *self
            .0
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .entry((cause, status))
            .or_default() += 1;
    }

    pub(crate) fn all(&self) -> BTreeMap<(&'static str, StatusCode), u64> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

#[derive(Default)]
pub(crate) struct UpstreamCounts {
    pub in_flight: Count,
    /// Those of them that are upgraded connections, event streams or long gRPC calls.
    pub streams: Count,
    /// When a request last ended, by [`clock::millis`](crate::runtime::clock::millis); 0 for never.
    pub last_used: Count,
    /// By status class, from 1xx to 5xx.
    pub responses: [Count; 5],
    pub errors: FailureCounts,
}

/// Why a request did not go to its key's owner.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Diversion {
    Retry,
    Load,
    Pin,
    Hold,
}

impl Diversion {
    pub(crate) const NAMED: [(Self, &str); 4] =
        [(Self::Retry, "retry"), (Self::Load, "load"), (Self::Pin, "pin"), (Self::Hold, "hold")];
}

/// Why `learn` could not read a response's body.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unreadable {
    Encoding,
    Corrupt,
    /// The part of a JSON object that is searched had no id.
    TooLong,
}

impl Unreadable {
    pub(crate) const ALL: [Self; 3] = [Self::Encoding, Self::Corrupt, Self::TooLong];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Encoding => "encoding",
            Self::Corrupt => "corrupt",
            Self::TooLong => "too_long",
        }
    }
}

#[derive(Default)]
pub(crate) struct PoolCounts {
    pub in_flight: Count,
    pub without_key: Count,
    pub unknown_keys: Count,
    /// Requests without a learned key, from the time before `learn` first found one.
    pub before_first_learned: Count,
    pub unreadable: [Count; Unreadable::ALL.len()],
    pub top_key: TopKey,
    pub diverted: [Count; Diversion::NAMED.len()],
    pub durations: Histogram,
    pub streams_off_owner: Count,
    pub streams_closed: Count,
}

#[derive(Default)]
pub(crate) struct Histogram {
    /// The counts are not cumulative. The last is of the durations above every bound.
    pub buckets: [Count; Self::BOUNDS_MICROS.len() + 1],
    pub sum_micros: Count,
}

impl Histogram {
    pub(crate) const BOUNDS_MICROS: [u64; 16] = [
        500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
        2_500_000, 5_000_000, 10_000_000, 30_000_000, 60_000_000,
    ];

    pub(crate) fn observe(&self, duration: Duration) {
        let micros = duration.as_micros() as u64;
        let bucket = Self::BOUNDS_MICROS.iter().take_while(|&&bound| bound < micros).count();
        self.buckets[bucket].add(1);
        self.sum_micros.add(micros);
    }
}
