//! Feeds the results of checks and of requests to an upstream's [`Health`].

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::time::Instant;

use super::health::{Health, HealthSignal};
use crate::config::HealthCheck;
use crate::protocol::failure::Failure;
use crate::runtime::clock;

/// This many failed requests in a row take an upstream out before its checks do.
const FAILURES_IN_A_ROW: u32 = 3;

/// Called, from any thread, when a pool may need a new ring.
pub(crate) type OnHealthChange = Arc<dyn Fn() + Send + Sync>;

pub(crate) struct HealthTracker {
    /// Workers never take this lock. They only write the atomics below.
    record: Mutex<HealthRecord>,
    failed_connects: AtomicU32,
    last_connect_was_refused: AtomicBool,
    failed_requests: AtomicU32,
    on_change: OnHealthChange,
}

#[derive(Clone, Default)]
struct HealthRecord {
    health: Health,
    last_failure: Option<LastFailure>,
    /// Failing requests would have taken it out, but its pool had no other upstream.
    was_spared: bool,
}

#[derive(Debug, Clone, serde::Serialize)]
pub(crate) struct LastFailure {
    /// In seconds since 1970.
    pub time: f64,
    pub cause: String,
}

impl HealthTracker {
    pub(super) fn new(on_change: OnHealthChange) -> Self {
        Self {
            record: Mutex::default(),
            failed_connects: 0.into(),
            last_connect_was_refused: false.into(),
            failed_requests: 0.into(),
            on_change,
        }
    }

    /// Carries on from `old`, which tracked the same server under other connection settings.
    pub(crate) fn inherit(&self, old: &Self) {
        *self.record() = old.record().clone();
    }

    /// Carries on from the process that this one replaces.
    pub(crate) fn restore(&self, health: Health) {
        self.record().health = health;
        self.note_refusal(health.outage().is_some_and(|outage| outage.refuses_connections));
    }

    pub(crate) fn get(&self) -> Health {
        self.record().health
    }

    pub(crate) fn last_failure(&self) -> Option<LastFailure> {
        self.record().last_failure.clone()
    }

    /// Whether anything has failed since its last success, so that its address may be out of date.
    pub(crate) fn is_failing(&self) -> bool {
        !matches!(self.get(), Health::Up { failed_checks: 0, .. })
            || self.failed_connects.load(Relaxed) > 0
    }

    /// Makes a transition, and returns the new state.
    pub(crate) fn observe(&self, observation: HealthSignal, settings: &HealthCheck) -> Health {
        let mut record = self.record();
        let before = record.health;
        record.health = before.after(observation, settings, Instant::now());
        // Failed requests that it was spared for must not eject it long afterwards.
        let was_spared = std::mem::take(&mut record.was_spared);
        if was_spared || before.is_up() != record.health.is_up() {
            self.failed_requests.store(0, Relaxed);
        }
        if before.outage() != record.health.outage()
            || before.is_ejected() != record.health.is_ejected()
        {
            (self.on_change)();
        }
        record.health
    }

    pub(super) fn note_failure(&self, cause: String) {
        self.record().last_failure = Some(LastFailure { time: clock::unix_time(), cause });
    }

    /// Whether the last connect to it, by a check or by a request, was refused. This is known
    /// before enough has failed to make it down.
    pub(crate) fn is_refusing(&self) -> bool {
        self.last_connect_was_refused.load(Relaxed)
    }

    pub(super) fn note_refusal(&self, refused: bool) {
        // Writing only a change keeps workers off each other's cache line.
        if self.is_refusing() != refused {
            self.last_connect_was_refused.store(refused, Relaxed);
        }
    }

    pub(crate) fn note_connect(&self, result: Result<(), Failure>) {
        self.note_refusal(result == Err(Failure::ConnectRefused));
        self.count(&self.failed_connects, result.is_err());
    }

    /// Counts a request that has met its pool's `eject_on`, or has not.
    pub(crate) fn note_request(&self, has_failed: bool) {
        self.count(&self.failed_requests, has_failed);
    }

    fn count(&self, in_a_row: &AtomicU32, has_failed: bool) {
        if has_failed {
            if in_a_row.fetch_add(1, Relaxed) == FAILURES_IN_A_ROW - 1 {
                (self.on_change)();
            }
        } else if in_a_row.load(Relaxed) != 0 {
            in_a_row.store(0, Relaxed);
        }
    }

    /// What requests show of an upstream that is up, if enough of them have failed in a row. Its
    /// pool then calls [`Self::take_out`], or [`Self::spare`] if it cannot do without it.
    pub(crate) fn failing_traffic(&self) -> Option<HealthSignal> {
        let refused = self.is_refusing();
        let counts = [
            (&self.failed_connects, HealthSignal::ConnectsFailed { refused }),
            (&self.failed_requests, HealthSignal::RequestsFailed),
        ];
        let reached = counts.iter().find(|(count, _)| count.load(Relaxed) >= FAILURES_IN_A_ROW);
        reached.map(|&(_, observation)| observation).filter(|_| self.get().is_up())
    }

    pub(crate) fn spare(&self) {
        self.record().was_spared = true;
    }

    pub(crate) fn take_out(&self, observation: HealthSignal, settings: &HealthCheck) {
        let what = match self.observe(observation, settings) {
            Health::Ejected { ejection, .. } => {
                let length = humantime::format_duration(ejection.length);
                format!("met `eject_on`, so it stays out for {length}")
            }
            _ => "could not connect".to_owned(),
        };
        self.note_failure(format!("{FAILURES_IN_A_ROW} requests in a row {what}"));
    }

    fn record(&self) -> MutexGuard<'_, HealthRecord> {
        self.record.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
