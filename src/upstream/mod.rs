//! One backend: how to reach it, its connections, its health and its counters.

mod check;
mod connections;
mod dial;
mod health;
mod keep_alive;
mod local;
mod probe;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use http::HeaderValue;
use tokio::sync::Notify;
use tokio::time::Instant;

pub use check::Checker;
pub use connections::{Checkout, Connections, Needs};
pub use local::LocalUpstream;

use crate::config::{Address, Protocol, UpstreamTls};
use crate::counters::{PerWorker, UpstreamCounts};
use crate::runtime::clock;
use crate::runtime::throttle::Throttle;
use health::Health;
use keep_alive::SafeIdleTime;

/// All that decides what a connection is made to. While it stays the same, an upstream keeps its
/// health and its idle connections.
#[derive(Clone, PartialEq)]
pub struct Endpoint {
    pub address: Address,
    /// The DNS name that led here, which TLS verifies unless the pool names another.
    pub host: Option<String>,
    pub protocol: Protocol,
    pub tls: Option<UpstreamTls>,
}

pub struct Upstream {
    pub name: String,
    pub endpoint: Endpoint,
    pub health: Health,
    pub counts: PerWorker<UpstreamCounts>,
    /// The name, for `upstream_header`.
    pub name_header: HeaderValue,
    /// The `Host` of a request that has none.
    pub authority: HeaderValue,
    /// For log lines about its failed requests.
    pub log_throttle: Throttle,
    trust: SafeIdleTime,
    /// What the address resolves to now.
    addresses: ArcSwap<Vec<SocketAddr>>,
    /// The index in `addresses` that last took a connection.
    preferred: AtomicU32,
    /// Connections made under an earlier value are not used again.
    epoch: AtomicU32,
}

impl Upstream {
    /// `changed` is notified whenever the ring may need a rebuild.
    pub fn new(
        name: String,
        endpoint: Endpoint,
        counts: PerWorker<UpstreamCounts>,
        changed: Arc<Notify>,
    ) -> Self {
        Self {
            name_header: name.parse().unwrap_or(HeaderValue::from_static("")),
            authority: endpoint.address.authority(),
            log_throttle: Throttle::new(),
            trust: SafeIdleTime::default(),
            name,
            endpoint,
            health: Health::new(changed),
            counts,
            addresses: ArcSwap::default(),
            preferred: AtomicU32::new(0),
            epoch: AtomicU32::new(0),
        }
    }

    pub fn set_addresses(&self, addresses: Vec<SocketAddr>) {
        let addresses = Arc::new(addresses);
        let old = self.addresses.swap(addresses.clone());
        if old.iter().any(|address| !addresses.contains(address)) {
            self.forget_connections();
        }
    }

    /// Keeps today's connections from taking new requests.
    fn forget_connections(&self) {
        self.epoch.fetch_add(1, Relaxed);
    }

    pub fn in_flight(&self) -> u64 {
        self.counts.sum(|counts| &counts.in_flight)
    }

    /// The responses so far that show it to be working.
    fn good_answers(&self) -> u64 {
        (0..4).map(|class| self.counts.sum(|counts| &counts.responses[class])).sum()
    }

    /// How long it has been without a request, or `None` if it never had one.
    pub fn idle_time(&self) -> Option<Duration> {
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
