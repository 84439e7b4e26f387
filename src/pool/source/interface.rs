//! What every source of upstreams implements, and what it yields.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::LocalBoxFuture;
use tokio::sync::watch;

use crate::config::{Address, Config, Pool, UpstreamEntry, Weight};
use crate::pool::history::Reason;

/// A source sends its [`Reason`] here whenever its members may have changed.
pub(crate) type SourceChanges = watch::Sender<Reason>;

/// Turns one kind of entry in `upstreams` into members. One value serves every pool, and lasts
/// through reloads.
pub(crate) trait MemberSource {
    /// The members that `entry` stands for now. It is empty for another source's entry.
    fn members(&self, entry: &UpstreamEntry) -> Vec<MemberSpec>;

    /// Follows the entries of `config` from now on, and no others. It returns when each new entry
    /// has had its first answer or its first failure.
    fn follow<'a>(&'a self, _: &'a Config, _: &'a SourceChanges) -> LocalBoxFuture<'a, ()> {
        Box::pin(async {})
    }

    /// Asks once about the entries of `pools`, for a command that serves nothing. It returns the
    /// cause for each entry whose members stay unknown.
    fn look_up<'a>(&'a self, _: &'a Config, _: &'a [Arc<Pool>]) -> LocalBoxFuture<'a, Vec<String>> {
        Box::pin(async { Vec::new() })
    }

    /// What the process has to hear from this source before it is ready, if anything.
    fn awaited(&self) -> Option<String> {
        None
    }

    /// An upstream with this [`MemberSpec::host`] is failing, so its address may have changed.
    fn refresh_soon(&self, _host: &str) {}

    /// Adds the number of failed DNS look-ups of each name.
    fn count_dns_failures(&self, _counts: &mut BTreeMap<String, u64>) {}

    /// Adds the number of failed requests to the Kubernetes API about each Service.
    fn count_kubernetes_failures(&self, _counts: &mut BTreeMap<String, u64>) {}
}

/// A member of a pool, as its source describes it.
#[derive(Clone, PartialEq)]
pub(crate) struct MemberSpec {
    pub name: String,
    pub address: Address,
    /// The DNS name that led to it, which TLS verifies.
    pub host: Option<String>,
    /// What to connect to. It is empty for a Unix socket.
    pub resolved: Vec<SocketAddr>,
    pub role: Role,
}

/// What decides a member's part in the ring, apart from its health.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Role {
    pub weight: u32,
    pub is_backup: bool,
    pub availability: Availability,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Availability {
    Serving,
    /// It is leaving: it keeps the sessions that it has, and gets no new ones.
    Draining,
    /// It is draining because its pod is being deleted, but takes new keys if no other member can.
    Terminating,
    /// Its source misses it or says that it is not ready. It gets no new keys, but may come back.
    NotReady,
}

impl Role {
    /// The weight that it brings to a ring while it is up.
    pub(crate) fn offered_weight(self) -> u32 {
        if self.availability == Availability::Serving { self.weight } else { 0 }
    }

    pub(crate) fn is_draining(self) -> bool {
        matches!(self.availability, Availability::Draining | Availability::Terminating)
    }
}

impl From<Weight> for Role {
    fn from(Weight { given, drain, backup }: Weight) -> Self {
        let availability = if drain { Availability::Draining } else { Availability::Serving };
        Self { weight: given, is_backup: backup, availability }
    }
}
