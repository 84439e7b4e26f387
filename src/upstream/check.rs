//! Active health checks.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderValue, Request, header};
use tokio::time::{Instant, MissedTickBehavior, interval_at, timeout};

use super::dial::DialError;
use super::{Link, Outbound, Upstream};
use crate::config::HealthCheck;
use crate::failure::Failure;
use crate::net::Task;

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
        let result = match timeout(settings.timeout, Box::pin(self.probe(settings))).await {
            // Our own lack of sockets must not empty the ring.
            Ok(Err(DialError { failure: Failure::Exhausted, .. })) => return,
            Ok(result) => result.map_err(|error| error.detail),
            Err(_) => Err(timed_out(settings.timeout)),
        };
        self.health.note_check(result, settings);
        if !self.health.is_up() {
            self.forget_connections();
        }
    }

    async fn probe(&self, settings: &HealthCheck) -> Result<(), DialError> {
        let protocol = self.endpoint.protocol;
        let stream = self.dial(protocol, settings.timeout).await?;
        let Some(path) = &settings.path else { return Ok(()) };

        let mut request = Request::new(Outbound::empty());
        let headers = request.headers_mut();
        headers.insert(header::USER_AGENT, HeaderValue::from_static("ringway-health-check"));
        headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
        let host = settings.host.as_ref().and_then(|host| host.as_str().parse().ok());
        self.address(&mut request, protocol, host.as_ref(), path.clone());

        let mut link = Link::unpooled(stream, protocol).await?;
        let mut sending = pin!(link.send(request));
        let response = poll_fn(|cx| link.poll(cx, |cx, _| sending.as_mut().poll(cx))).await;
        match response.map_err(|error| link.diagnose(&error).failure)?.status() {
            status if status.is_success() || status.is_redirection() => Ok(()),
            status => Err(DialError {
                failure: Failure::InvalidResponse,
                detail: format!("GET {path} answered {status}"),
            }),
        }
    }
}

fn timed_out(limit: Duration) -> String {
    format!("the check timed out after {}", humantime::format_duration(limit))
}
