//! Whether an upstream is up, from checks and from real traffic.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use crate::config::HealthCheck;
use crate::runtime::clock;

/// Failed requests in a row that take an upstream out before its checks do.
const EARLY_FAILURES: u32 = 3;
/// After `eject_on`, passed checks count for nothing during this many intervals. That doubles with
/// each ejection that follows closely, up to the factor below.
const FIRST_PAUSE_CHECKS: u32 = 5;
const MAX_PAUSE_FACTOR: u32 = 32;

pub struct Health {
    /// Workers never take this lock.
    state: Mutex<State>,
    connect_failures: AtomicU32,
    faults: AtomicU32,
    changed: Arc<Notify>,
}

#[derive(Default)]
struct State {
    /// `None` until the first check.
    up: Option<bool>,
    /// Checks in a row that disagree with `up`.
    streak: u32,
    last_failure: Option<Incident>,
    /// The end and the length of the last pause after `eject_on`.
    pause: Option<(Instant, Duration)>,
    /// The upstream's good answers when the last check but one began, and when the last did.
    answers_seen: [u64; 2],
    /// The last check timed out, and was excused.
    was_excused: bool,
}

impl State {
    fn begin_pause(&mut self, first: Duration, now: Instant) -> Duration {
        let longest = first * MAX_PAUSE_FACTOR;
        let recent = self.pause.filter(|&(ended, _)| now < ended + longest);
        let length = recent.map_or(first, |(_, last)| (2 * last).min(longest));
        self.pause = Some((now + length, length));
        length
    }
}

#[derive(Debug, Clone, serde::Serialize)]
pub struct Incident {
    /// In seconds since 1970.
    pub time: f64,
    pub cause: String,
}

impl Health {
    pub(super) fn new(changed: Arc<Notify>) -> Self {
        Self { state: Mutex::default(), connect_failures: 0.into(), faults: 0.into(), changed }
    }

    pub fn is_up(&self) -> bool {
        self.state().up == Some(true)
    }

    pub fn last_failure(&self) -> Option<Incident> {
        self.state().last_failure.clone()
    }

    pub(super) fn note_check(&self, result: Result<(), String>, settings: &HealthCheck) {
        let mut state = self.state();
        let passed = result.is_ok();
        state.was_excused = false;
        if passed && state.pause.is_some_and(|(ends, _)| Instant::now() < ends) {
            return;
        }
        match result {
            Ok(()) => self.note_connect(true),
            Err(cause) => state.last_failure = Some(Incident { time: clock::unix_time(), cause }),
        }
        state.streak = if state.up == Some(passed) { 0 } else { state.streak + 1 };
        let needed = if passed { settings.rise } else { settings.fall };
        if state.up.is_none() || state.streak >= needed {
            (state.up, state.streak) = (Some(passed), 0);
            self.faults.store(0, Relaxed);
            self.changed.notify_one();
        }
    }

    pub(super) fn note_connect(&self, connected: bool) {
        self.count(&self.connect_failures, !connected);
    }

    /// For a pool with `eject_on`: a request has got one of the listed faults, or has not.
    pub fn note_request(&self, is_fault: bool) {
        self.count(&self.faults, is_fault);
    }

    fn count(&self, in_a_row: &AtomicU32, is_failure: bool) {
        if is_failure {
            if in_a_row.fetch_add(1, Relaxed) == EARLY_FAILURES - 1 {
                self.changed.notify_one();
            }
        } else if in_a_row.load(Relaxed) != 0 {
            in_a_row.store(0, Relaxed);
        }
    }

    /// Whether its address may be out of date.
    pub fn is_failing(&self) -> bool {
        let state = self.state();
        state.up == Some(false) || state.streak > 0 || self.connect_failures.load(Relaxed) > 0
    }

    pub(super) fn begin_check(&self, answers: u64) {
        let mut state = self.state();
        state.answers_seen = [state.answers_seen[1], answers];
    }

    /// Whether a check that timed out may only have waited in line behind requests that are being
    /// answered. An excused one counts after all if no answer has come since it began: the answers
    /// that excused it were the last before the upstream hung.
    pub(super) fn excuse_timeout(&self, answers: u64) -> bool {
        let mut state = self.state();
        if state.up != Some(true) {
            return false;
        }
        let is_excused = answers != state.answers_seen[0];
        if is_excused {
            state.streak = 0;
            self.note_connect(true);
        } else if state.was_excused {
            state.streak += 1;
        }
        state.was_excused = is_excused;
        is_excused
    }

    /// Marks the upstream down if real traffic keeps failing, and says whether it did.
    pub fn take_out_if_failing(&self, settings: &HealthCheck) -> bool {
        let mut state = self.state();
        let what = if state.up != Some(true) {
            return false;
        } else if self.connect_failures.load(Relaxed) >= EARLY_FAILURES {
            "could not connect".to_owned()
        } else if self.faults.load(Relaxed) >= EARLY_FAILURES {
            let pause = state.begin_pause(settings.interval * FIRST_PAUSE_CHECKS, Instant::now());
            format!("met `eject_on`, so it stays out for {}", humantime::format_duration(pause))
        } else {
            return false;
        };
        let cause = format!("{EARLY_FAILURES} requests in a row {what}");
        (state.up, state.streak) = (Some(false), 0);
        state.last_failure = Some(Incident { time: clock::unix_time(), cause });
        true
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
