//! Keeps every pool's members in step with the configuration and the sources, and runs their
//! health checks.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::join_all;

use super::counter_registry::CounterRegistry;
use super::groups::HoldGroups;
use super::inherited_health::HealthByUpstream;
use super::members::{Member, Members};
use super::source::{Availability, MemberSpec, Sources};
use crate::config::{Address, Config, HealthCheck, Pool, UpstreamSource};
use crate::hold::{Drain, Holders, Standing};
use crate::upstream::{Checker, Endpoint, OnHealthChange, Prober, Upstream};

pub(crate) struct Membership {
    sources: Rc<Sources>,
    counters: Rc<CounterRegistry>,
    prober: Prober,
    on_health_change: OnHealthChange,
    groups: HoldGroups,
    /// The groups and names of the upstreams that commands drain.
    drains: HashSet<(String, String)>,
    /// What the process before this one knew, for the first update.
    pub inherited_health: HealthByUpstream,
    /// In name order.
    pools: Vec<Rc<CheckedMembers>>,
}

/// One pool's members, and the health checks that run for them.
struct CheckedMembers {
    members: Arc<Members>,
    /// What the members were made from.
    specs: Vec<MemberSpec>,
    checkers: HashMap<String, Rc<Checker>>,
}

impl Membership {
    pub(crate) fn new(
        sources: Rc<Sources>,
        counters: Rc<CounterRegistry>,
        prober: Prober,
        on_health_change: OnHealthChange,
    ) -> Self {
        Self {
            sources,
            counters,
            prober,
            on_health_change,
            groups: HoldGroups::default(),
            drains: HashSet::new(),
            inherited_health: HealthByUpstream::default(),
            pools: Vec::new(),
        }
    }

    /// Each pool's members, in the order of the pools' names.
    pub(crate) fn pools(&self) -> Vec<Arc<Members>> {
        self.pools.iter().map(|pool| pool.members.clone()).collect()
    }

    /// They take effect at the next update.
    pub(crate) fn set_drains<'a>(&mut self, drains: impl Iterator<Item = &'a Drain>) {
        let drains = drains.filter(|drain| drain.is_draining);
        self.drains = drains.map(|drain| (drain.group.clone(), drain.upstream.clone())).collect();
    }

    /// Takes up what the sources now say of the pools in `config`. An upstream that stays keeps its
    /// health and connections, and a new one has had its first check when this returns.
    pub(crate) async fn update(&mut self, config: &Config) {
        self.groups.update(&config.pools);
        self.pools = join_all(config.pools.iter().map(|pool| self.updated_pool(pool))).await;
        self.counters.prune();
    }

    async fn updated_pool(&self, config: &Arc<Pool>) -> Rc<CheckedMembers> {
        let mut specs = self.sources.members(config);
        let found = self.pools.binary_search_by(|pool| pool.members.config.name.cmp(&config.name));
        let previous = found.ok().map(|index| &self.pools[index]);
        let group = self.groups.of(config);
        for spec in specs.iter_mut().filter(|it| it.role.availability == Availability::Serving) {
            if self.drains.contains(&(group.name.clone(), spec.name.clone())) {
                spec.role.availability = Availability::Draining;
            }
        }
        if let Some(previous) = previous.filter(|_| config.keeps_sessions()) {
            specs.extend(previous.missing_from_dns(&specs, config, &group.holders));
        }
        if let Some(previous) = previous
            && Arc::ptr_eq(&previous.members.config, config)
            && previous.specs == specs
        {
            return previous.clone();
        }
        let previous = previous.map(Rc::as_ref);
        let checked = specs.iter().map(|spec| self.checked_member(spec, config, previous));
        let (members, checkers): (_, Vec<_>) = join_all(checked).await.into_iter().unzip();
        let checkers = specs.iter().map(|spec| spec.name.clone()).zip(checkers).collect();
        let previous = previous.map(|previous| &*previous.members);
        let members = Members::new(config.clone(), members, previous, self.counters.workers, group);
        Rc::new(CheckedMembers { members: Arc::new(members), specs, checkers })
    }

    async fn checked_member(
        &self,
        spec: &MemberSpec,
        config: &Pool,
        previous: Option<&CheckedMembers>,
    ) -> (Member, Rc<Checker>) {
        let MemberSpec { name, address, host, resolved, role } = spec.clone();
        let old = previous.and_then(|pool| {
            Some((&pool.members[pool.members.position(&name)?].upstream, &pool.checkers[&name]))
        });
        let same_server = old.map(|(old, _)| old).filter(|old| old.endpoint.address == address);
        // A discovered upstream that is listed in order to drain it may leave DNS before it is
        // empty. TLS then goes on verifying the name that led to it.
        let host =
            host.or_else(|| same_server?.endpoint.host.clone().filter(|it| discovers(config, it)));
        let endpoint = Endpoint::new(address, host, config);
        let (upstream, checker) = match old {
            Some((upstream, checker)) if upstream.endpoint == endpoint => {
                upstream.set_addresses(resolved);
                (upstream.clone(), (checker.settings == config.health).then(|| checker.clone()))
            }
            _ => {
                let counts = self.counters.counts_of(&config.name, &name);
                let mut upstream =
                    Upstream::new(name, endpoint, counts, self.on_health_change.clone());
                upstream.set_addresses(resolved);
                if let Some(old) = same_server {
                    upstream.health.inherit(&old.health);
                    upstream.queue = old.queue.clone();
                }
                if let Some(health) = self.inherited_health.of(&config.name, &upstream) {
                    upstream.health.restore(health);
                } else {
                    // If it was down, the new settings may be the cure, so one pass is enough.
                    let first_check = HealthCheck { rise: 1, ..config.health.clone() };
                    upstream.check(&first_check, &self.prober).await;
                }
                (Arc::new(upstream), None)
            }
        };
        upstream.queue.set_limit(config.max_in_flight);
        let start = || Checker::start(upstream.clone(), &config.health, self.prober.clone()).into();
        let checker = checker.unwrap_or_else(start);
        (Member { upstream, role }, checker)
    }
}

impl CheckedMembers {
    /// The members that DNS no longer lists, unless they are gone. They stay in the pool, out of
    /// the ring, so that their keys and pins still reach them.
    fn missing_from_dns(
        &self,
        found: &[MemberSpec],
        config: &Pool,
        holders: &Holders,
    ) -> Vec<MemberSpec> {
        let old = &self.members.config;
        let found: HashSet<&str> = found.iter().map(|spec| spec.name.as_str()).collect();
        let was_listed = |spec: &MemberSpec| {
            let mut sources = old.upstreams.iter().map(|entry| &entry.source);
            sources.any(|it| matches!(it, UpstreamSource::One { name, .. } if *name == spec.name))
        };
        // What a reload has removed is gone, and not missing.
        let is_still_sought = |spec: &MemberSpec| match (&spec.address, &spec.host) {
            (Address::Host(_), _) => {
                services(old).all(|name| services(config).any(|it| it == name))
            }
            (_, host) => host.as_ref().is_some_and(|host| discovers(config, host)),
        };
        let missing = self.specs.iter().filter(|spec| {
            !found.contains(spec.name.as_str())
                && !was_listed(spec)
                && is_still_sought(spec)
                && holders.named(&spec.name).standing() != Standing::Gone
        });
        let mut missing: Vec<MemberSpec> = missing.cloned().collect();
        missing.iter_mut().for_each(|spec| spec.role.availability = Availability::NotReady);
        missing
    }
}

fn services(pool: &Pool) -> impl Iterator<Item = &String> {
    pool.upstreams.iter().filter_map(|entry| match &entry.source {
        UpstreamSource::DiscoverSrv(name) => Some(name),
        _ => None,
    })
}

fn discovers(pool: &Pool, host: &str) -> bool {
    let mut sources = pool.upstreams.iter().map(|entry| &entry.source);
    sources.any(|source| matches!(source, UpstreamSource::Discover(name) if name.host == host))
}
