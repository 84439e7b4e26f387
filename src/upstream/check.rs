//! Active health checks: when they run, and what their results mean.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use tokio::time::{Instant, MissedTickBehavior, interval_at, timeout};

use super::Upstream;
use super::dial::DialError;
use super::health::{Health, HealthSignal};
use crate::config::HealthCheck;
use crate::net::Task;
use crate::protocol::failure::Failure;
use crate::runtime::clock;

/// Checks start at one of this many moments in an interval. Those that are due together share a
/// wake-up, which in a large pool saves a tenth of their cost.
const PHASES: u32 = 32;

/// Sends one check. Tests on a paused clock supply one that needs no socket.
pub(crate) type Prober =
    Rc<dyn for<'a> Fn(&'a Upstream, &'a HealthCheck) -> LocalBoxFuture<'a, Result<(), DialError>>>;

/// Checks one upstream until it is dropped.
pub(crate) struct Checker {
    pub settings: HealthCheck,
    _task: Task,
}

impl Checker {
    pub(crate) fn start(upstream: Arc<Upstream>, settings: &HealthCheck, prober: Prober) -> Self {
        // A random phase spreads a pool's checks, and those of replicas, over the interval.
        let phase = settings.interval / PHASES * fastrand::u32(1..=PHASES);
        let mut ticks = interval_at(Instant::now() + phase, settings.interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let task_settings = settings.clone();
        let task = Task::spawn(async move {
            loop {
                ticks.tick().await;
                upstream.check(&task_settings, &prober).await;
            }
        });
        Self { settings: settings.clone(), _task: task }
    }
}

impl Upstream {
    /// Whether it works although it is not up: it is ejected, or has yet to pass `rise` checks.
    pub(crate) fn is_recovering(&self) -> bool {
        match self.health.get() {
            Health::Ejected { failed_checks: 0, .. } | Health::Down { passed_checks: 1.., .. } => {
                true
            }
            // It has restarted and answers requests, and its next check is still to come.
            Health::Down { outage, .. } => {
                outage.refuses_connections
                    && self.good_responses() != self.responses_at_last_check.load(Relaxed)
            }
            _ => false,
        }
    }

    pub(crate) fn has_passed_check_since(&self, unix_millis: u64) -> bool {
        self.last_passed_check.load(Relaxed) >= unix_millis
    }

    /// Finds out whether it takes connections, as a request would.
    pub(crate) async fn test_connection(&self, limit: Duration) {
        let _ = self.dial_for_request(limit, self.dial(self.endpoint.protocol, None, limit)).await;
    }

    /// Runs one check and applies its result.
    pub(crate) async fn check(&self, settings: &HealthCheck, prober: &Prober) {
        let responses_before = self.responses_at_last_check.swap(self.good_responses(), Relaxed);
        let began = clock::unix_millis();
        let result = timeout(settings.timeout, prober(self, settings)).await;
        let result = result.unwrap_or_else(|_| {
            let limit = humantime::format_duration(settings.timeout);
            let detail = format!("the check timed out after {limit}");
            Err(DialError { failure: Failure::ConnectTimeout, detail })
        });
        let observation = match result.as_ref().map_err(|error| error.failure) {
            Ok(()) => {
                self.last_passed_check.store(began, Relaxed);
                HealthSignal::CheckPassed
            }
            // Our own lack of sockets must not empty the ring.
            Err(Failure::Exhausted) => return,
            Err(Failure::ConnectTimeout) => HealthSignal::CheckTimedOut {
                requests_answered: self.good_responses() != responses_before,
            },
            // A refusal on a separate health port says nothing of the port that serves requests.
            Err(failure) => HealthSignal::CheckFailed {
                refused: failure == Failure::ConnectRefused && settings.port.is_none(),
            },
        };
        if settings.port.is_none() {
            self.health.note_refusal(observation == HealthSignal::CheckFailed { refused: true });
        }
        let health = self.health.observe(observation, settings);
        match (result, health) {
            (Ok(()), _) | (_, Health::Up { timeout_excused: true, .. }) => {
                self.health.note_connect(Ok(()));
            }
            (Err(error), _) => self.health.note_failure(error.detail),
        }
        if !health.is_up() {
            self.forget_connections();
        }
    }
}
