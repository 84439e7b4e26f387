//! Where a pool's members come from. Each source is one file, and is listed in
//! [`Sources::default`].

pub(crate) mod dns;
pub(crate) mod fixed;
mod interface;
mod kubernetes;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use futures_util::future::join_all;
use tokio::sync::watch;
use tracing::warn;

pub(crate) use interface::{Availability, MemberSource, MemberSpec, Role, SourceChanges};

use super::history::Reason;
use crate::config::{Config, Pool, UpstreamEntry, UpstreamSource};
use crate::ring::MAX_POINTS;

pub(crate) struct Sources {
    all: Vec<Box<dyn MemberSource>>,
    changes: SourceChanges,
}

impl Default for Sources {
    fn default() -> Self {
        Self::new(vec![
            Box::new(fixed::FixedSource),
            Box::<dns::DnsSource>::default(),
            Box::<kubernetes::KubernetesSource>::default(),
        ])
    }
}

impl Sources {
    pub(crate) fn new(all: Vec<Box<dyn MemberSource>>) -> Self {
        Self { all, changes: SourceChanges::new(Reason::Reload) }
    }

    /// Listed upstreams in their order, then discovered ones. A listed upstream takes the place of
    /// a discovered one of the same name, which is how that is drained or reweighted. It is still
    /// reached and verified as the discovered one was.
    pub(crate) fn members(&self, pool: &Pool) -> Vec<MemberSpec> {
        let mut entries: Vec<&UpstreamEntry> = pool.upstreams.iter().collect();
        entries.sort_by_key(|entry| !matches!(entry.source, UpstreamSource::One { .. }));
        let mut specs: Vec<MemberSpec> = Vec::new();
        let mut places = HashMap::new();
        let all = entries
            .into_iter()
            .flat_map(|entry| self.all.iter().flat_map(|source| source.members(entry)));
        for spec in all {
            let place = *places.entry(spec.name.clone()).or_insert(specs.len());
            match specs.get_mut(place) {
                None => specs.push(spec),
                Some(first) if first.address == spec.address => {
                    first.host = first.host.take().or(spec.host);
                    if first.resolved.is_empty() {
                        first.resolved = spec.resolved;
                    }
                }
                Some(_) => {}
            }
        }

        let found = specs.len();
        let mut points = 0;
        specs.retain(|spec| {
            points += u64::from(spec.role.weight) * u64::from(pool.points_per_weight);
            points <= MAX_POINTS
        });
        if let left_out @ 1.. = found - specs.len() {
            warn!(
                pool = pool.name,
                left_out, "more upstreams were found than 4,000,000 points allow"
            );
        }
        specs
    }

    /// Wakes its holder when [`Self::members`] may have changed, with the reason.
    pub(crate) fn changes(&self) -> watch::Receiver<Reason> {
        self.changes.subscribe()
    }

    /// Has the members worked out again, although no source has changed.
    pub(crate) fn announce_change(&self) {
        self.changes.send_replace(Reason::Dns);
    }

    pub(crate) async fn follow(&self, config: &Config) {
        join_all(self.all.iter().map(|source| source.follow(config, &self.changes))).await;
    }

    pub(crate) async fn look_up(&self, config: &Config, pools: &[Arc<Pool>]) -> Vec<String> {
        join_all(self.all.iter().map(|source| source.look_up(config, pools))).await.concat()
    }

    pub(crate) fn awaited(&self) -> Option<String> {
        self.all.iter().find_map(|source| source.awaited())
    }

    pub(crate) fn refresh_soon(&self, host: &str) {
        self.all.iter().for_each(|source| source.refresh_soon(host));
    }

    pub(crate) fn dns_failures(&self) -> BTreeMap<String, u64> {
        let mut counts = BTreeMap::new();
        self.all.iter().for_each(|source| source.count_dns_failures(&mut counts));
        counts
    }

    pub(crate) fn kubernetes_failures(&self) -> BTreeMap<String, u64> {
        let mut counts = BTreeMap::new();
        self.all.iter().for_each(|source| source.count_kubernetes_failures(&mut counts));
        counts
    }
}
