//! Active health checks.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, MissedTickBehavior, interval_at, timeout};

use super::Upstream;
use super::dial::DialError;
use crate::config::HealthCheck;
use crate::net::Task;
use crate::protocol::failure::Failure;

/// Checks that fall due together share a wake-up, which in a large pool saves a tenth of their cost.
const PHASES: u32 = 32;

/// Checks one upstream until it is dropped.
pub struct Checker {
    pub settings: HealthCheck,
    _task: Task,
}

impl Checker {
    pub fn start(upstream: Arc<Upstream>, settings: HealthCheck) -> Self {
        // A random phase spreads a pool's checks, and those of replicas, over the interval.
        let phase = settings.interval / PHASES * fastrand::u32(1..=PHASES);
        let mut ticks = interval_at(Instant::now() + phase, settings.interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let own = settings.clone();
        let task = Task::spawn(async move {
            loop {
                ticks.tick().await;
                upstream.check(&own).await;
            }
        });
        Self { settings, _task: task }
    }
}

impl Upstream {
    /// Runs one check and notes its result.
    pub async fn check(&self, settings: &HealthCheck) {
        self.health.begin_check(self.good_answers());
        let result = match timeout(settings.timeout, Box::pin(self.probe(settings))).await {
            // Our own lack of sockets must not empty the ring.
            Ok(Err(DialError { failure: Failure::Exhausted, .. })) => return,
            Ok(Err(DialError { failure: Failure::ConnectTimeout, .. })) | Err(_)
                if self.health.excuse_timeout(self.good_answers()) =>
            {
                return;
            }
            Ok(result) => result.map_err(|error| error.detail),
            Err(_) => Err(timed_out(settings.timeout)),
        };
        self.health.note_check(result, settings);
        if !self.health.is_up() {
            self.forget_connections();
        }
    }
}

fn timed_out(limit: Duration) -> String {
    format!("the check timed out after {}", humantime::format_duration(limit))
}
