//! One upstream: how to reach it, its connections, its health and its counters.

mod check;
mod connections;
mod dial;
mod health;
mod health_tracker;
mod keep_alive;
mod local;
mod probe;
mod queue;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use http::HeaderValue;
use tokio::time::Instant;

pub(crate) use check::{Checker, Prober};
pub(crate) use connections::{Checkout, ConnectionNeeds, ConnectionPool};
pub(crate) use health::{Health, HealthSignal, Outage, SavedHealth};
pub(crate) use health_tracker::OnHealthChange;
pub(crate) use local::LocalUpstream;
pub(crate) use queue::{QueueTicket, RequestQueue};

use crate::config::{Address, Pool, Protocol, UpstreamTls};
use crate::counters::{PerWorker, UpstreamCounts};
use crate::runtime::clock;
use crate::runtime::throttle::Throttle;
use health_tracker::HealthTracker;
use keep_alive::SafeIdleTime;

/// Where and how connections are made. While it stays the same, an upstream keeps its idle
/// connections through a reload.
#[derive(Clone, PartialEq)]
pub(crate) struct Endpoint {
    pub address: Address,
    /// The DNS name that led here, which TLS verifies unless the pool names another.
    pub host: Option<String>,
    pub protocol: Protocol,
    pub tls: Option<UpstreamTls>,
}

impl Endpoint {
    pub(crate) fn new(address: Address, host: Option<String>, pool: &Pool) -> Self {
        Self { address, host, protocol: pool.protocol, tls: pool.tls.clone() }
    }
}

pub(crate) struct Upstream {
    pub name: String,
    pub endpoint: Endpoint,
    pub health: HealthTracker,
    pub counts: PerWorker<UpstreamCounts>,
    pub queue: Arc<RequestQueue>,
    /// The name, for `upstream_header`.
    pub name_header: HeaderValue,
    /// The `Host` of a request that has none.
    pub authority: HeaderValue,
    /// Limits the log lines about its failed requests.
    pub log_throttle: Throttle,
    safe_idle_time: SafeIdleTime,
    /// What the address resolves to now.
    addresses: ArcSwap<Vec<SocketAddr>>,
    /// The index in `addresses` that last took a connection.
    preferred: AtomicU32,
    /// Connections made under an earlier value are not used again.
    epoch: AtomicU32,
    /// What [`Self::good_responses`] gave when the last check began.
    responses_at_last_check: AtomicU64,
    /// When the last check that passed began, in milliseconds since 1970.
    last_passed_check: AtomicU64,
}

impl Upstream {
    pub(crate) fn new(
        name: String,
        endpoint: Endpoint,
        counts: PerWorker<UpstreamCounts>,
        on_health_change: OnHealthChange,
    ) -> Self {
        Self {
            name_header: name.parse().unwrap_or(HeaderValue::from_static("")),
            authority: endpoint.address.authority(),
            log_throttle: Throttle::new(),
            safe_idle_time: SafeIdleTime::default(),
            name,
            endpoint,
            health: HealthTracker::new(on_health_change),
            counts,
            queue: Arc::default(),
            addresses: ArcSwap::default(),
            preferred: AtomicU32::new(0),
            epoch: AtomicU32::new(0),
            responses_at_last_check: AtomicU64::new(0),
            last_passed_check: AtomicU64::new(0),
        }
    }

    pub(crate) fn set_addresses(&self, addresses: Vec<SocketAddr>) {
        let addresses = Arc::new(addresses);
        let old = self.addresses.swap(addresses.clone());
        if old.iter().any(|address| !addresses.contains(address)) {
            self.forget_connections();
        }
    }

    /// Keeps the connections that are open now from taking new requests.
    fn forget_connections(&self) {
        self.epoch.fetch_add(1, Relaxed);
    }

    /// The requests in flight that are not waiting for `max_in_flight`.
    pub(crate) fn admitted(&self) -> u64 {
        self.in_flight().saturating_sub(self.queue.waiting())
    }

    /// The requests that it has, and those that wait in its queue.
    pub(crate) fn in_flight(&self) -> u64 {
        self.counts.sum(|counts| &counts.in_flight)
    }

    /// The number of its responses below 500 so far.
    fn good_responses(&self) -> u64 {
        (0..4).map(|class| self.counts.sum(|counts| &counts.responses[class])).sum()
    }

    /// How long it has been without a request, or `None` if it never had one.
    pub(crate) fn idle_time(&self) -> Option<Duration> {
        if self.in_flight() > 0 {
            return Some(Duration::ZERO);
        }
        let last_used = self.counts.iter().map(|counts| counts.last_used.get()).max();
        let now = clock::millis(Instant::now());
        last_used.filter(|&at| at > 0).map(|at| Duration::from_millis(now.saturating_sub(at)))
    }

    fn epoch(&self) -> u32 {
        self.epoch.load(Relaxed)
    }
}
