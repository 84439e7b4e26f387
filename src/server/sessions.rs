//! Drives the state machine of held keys and pins: shows it the pools several times a second, logs
//! what it decides, and keeps its tables and its store.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::sleep;
use tracing::{info, warn};

use crate::config::{Config, Server};
use crate::hold::{
    Digest, Doubt, GroupObservation, MoveRules, Replica, ReplicaEvent, Standing, StoreClient,
    StoreSignals, Table, UpstreamObservation,
};
use crate::net::{self, Task};
use crate::pool::source::Availability;
use crate::pool::{Members, PoolSnapshot};
use crate::process::Process;
use crate::runtime::clock;
use crate::worker::Snapshot;

const TICK: Duration = Duration::from_millis(100);
/// With no pool that holds, pins or drains, a tick only has to notice a first drain. It is too
/// short to be taken for a pause.
const IDLE_TICK: Duration = Duration::from_millis(400);
const MAINTAIN_EVERY: Duration = Duration::from_millis(500);

pub(crate) struct Sessions {
    store: StoreClient,
    tick_now: Rc<Notify>,
    _tasks: [Task; 2],
}

impl Sessions {
    pub(crate) fn start(process: &Rc<Process>) -> Self {
        let observed = process.clone();
        let observe_if_any_gone = move || {
            let mut replica = observed.replica.borrow_mut();
            if replica.is_any_upstream_gone() {
                let snapshot = observed.snapshot();
                let seen = observations(&snapshot, &replica);
                replica.observe(&seen, clock::micros_now());
            }
        };
        let store = StoreClient::new(process.replica.clone(), Box::new(observe_if_any_gone));
        let tick_now = Rc::new(Notify::new());
        let ticks =
            Task::spawn(tick_forever(process.clone(), store.after_tick(), tick_now.clone()));
        Self { store, tick_now, _tasks: [ticks, Task::spawn(maintain_tables(process.clone()))] }
    }

    /// Takes up a configuration's store and its pools' tables. Returns the store for workers.
    pub(crate) async fn configure(
        &mut self,
        config: &Config,
        pools: &[Arc<Members>],
    ) -> Option<Arc<StoreSignals>> {
        let Server { store, dns, .. } = &config.server;
        let tables = tables_of(pools.iter().map(Arc::as_ref));
        self.store.configure(store.clone().map(|store| (store, dns.clone())), tables).await;
        self.store.store()
    }

    /// Tells the other replicas that this one has stopped.
    pub(crate) async fn stop(&self) {
        self.store.stop().await;
    }

    /// For when the pools' members have changed, so that a removed upstream is gone at once.
    pub(crate) fn tick_now(&self) {
        self.tick_now.notify_one();
    }
}

/// Each table once, however many pools share it.
fn tables_of<'a>(pools: impl Iterator<Item = &'a Members>) -> Vec<Arc<Table>> {
    let tables = pools.filter_map(|pool| Some((&pool.group.name, pool.held.clone()?)));
    tables.collect::<BTreeMap<_, _>>().into_values().collect()
}

async fn maintain_tables(process: Rc<Process>) {
    loop {
        sleep(MAINTAIN_EVERY).await;
        let tables = tables_of(process.snapshot().pools.iter().map(|pool| &*pool.members));
        for table in tables {
            for shard in table.shards() {
                while table.maintain(shard, clock::micros_now()) {
                    tokio::task::yield_now().await;
                }
            }
        }
    }
}

async fn tick_forever(process: Rc<Process>, after_tick: impl Fn(), tick_now: Rc<Notify>) {
    let probes = Rc::new(Probes::default());
    let mut drains_version = 0;
    loop {
        let snapshot = process.snapshot();
        let (events, is_idle) = {
            let mut replica = process.replica.borrow_mut();
            let seen = observations(&snapshot, &replica);
            let events = replica.tick(&seen, clock::micros_now(), clock::unix_millis());
            if std::mem::replace(&mut drains_version, replica.drains_version()) != drains_version {
                process.drains_changed.notify_one();
            }
            (events, seen.is_empty())
        };
        for event in events {
            carry_out(event, &process, &snapshot, &probes);
        }
        drop(snapshot);
        after_tick();
        let _ =
            tokio::time::timeout(if is_idle { IDLE_TICK } else { TICK }, tick_now.notified()).await;
    }
}

/// One for each group that has a pool which holds or pins, or an upstream which drains.
fn observations<'a>(snapshot: &'a Snapshot, replica: &Replica) -> Vec<GroupObservation<'a>> {
    let mut groups: BTreeMap<&str, Vec<&PoolSnapshot>> = BTreeMap::new();
    for pool in &snapshot.pools {
        groups.entry(&pool.members.group.name).or_default().push(pool);
    }
    groups.retain(|name, pools| {
        pools.iter().any(|pool| pool.config().keeps_sessions())
            || replica.drains().any(|drain| drain.is_draining && drain.group == *name)
    });
    groups.into_values().map(|pools| observe_group(pools, replica)).collect()
}

fn observe_group<'a>(pools: Vec<&'a PoolSnapshot>, replica: &Replica) -> GroupObservation<'a> {
    let mut rules = MoveRules { move_after: Duration::ZERO, wait_for_restart: false };
    let mut upstreams = Vec::new();
    for pool in &pools {
        if pool.config().keeps_sessions() {
            rules.move_after = rules.move_after.max(pool.config().holding.move_after);
            rules.wait_for_restart |= pool.config().holding.wait_for_restart;
        }
        upstreams.extend(pool.iter().enumerate().map(|(index, (member, state))| {
            UpstreamObservation {
                name: &member.upstream.name,
                sight: pool.sight(index),
                // One that is not ready keeps that role when a command drains it, so it stays in
                // doubt.
                is_draining: state.role.is_draining()
                    || (state.role.availability == Availability::NotReady
                        && replica.is_draining(&pool.members.group.name, &member.upstream.name)),
                streams: member.upstream.counts.sum(|counts| &counts.streams),
                requests: member.upstream.in_flight(),
            }
        }));
    }
    let group = &pools[0].members.group;
    // The table has only a key's digest, so that is what the ring places.
    let destination = Box::new(move |digest: Digest| {
        let mut holding = pools.iter().filter(|pool| pool.members.held.is_some());
        holding.find_map(|pool| pool.ring.owner(digest.as_bytes()))
    });
    GroupObservation { group, rules, upstreams, destination }
}

fn carry_out(event: ReplicaEvent, process: &Process, snapshot: &Snapshot, probes: &Rc<Probes>) {
    let pools_of = |group: String| {
        let is_in_group = move |pool: &&Arc<PoolSnapshot>| pool.members.group.name == group;
        snapshot.pools.iter().filter(is_in_group).filter(|pool| pool.config().keeps_sessions())
    };
    match event {
        ReplicaEvent::Changed { group, upstream, standing, doubt } => {
            for pool in pools_of(group) {
                log_standing(pool.name(), &upstream, standing, doubt);
                let availability = pool.state(&upstream).map(|state| state.role.availability);
                // A member that DNS has dropped was kept in the pool only until it was gone.
                if standing == Standing::Gone && availability == Some(Availability::NotReady) {
                    process.sources.announce_change();
                }
            }
        }
        ReplicaEvent::Moved { group, moves } => {
            let (pool, upstream, keys) = (group, moves.from, moves.keys);
            match moves.reason.name() {
                // The operator has asked for these moves.
                reason @ "drain" => info!(pool, upstream, keys, reason, "held keys moved"),
                reason => warn!(pool, upstream, keys, reason, "held keys moved"),
            }
        }
        ReplicaEvent::Probe { group, upstream } => {
            pools_of(group).for_each(|pool| probes.start(pool, &upstream));
        }
    }
}

fn log_standing(pool: &str, upstream: &str, standing: Standing, doubt: Option<Doubt>) {
    match (standing, doubt.and_then(|doubt| doubt.left)) {
        (Standing::Serving, _) => info!(pool, upstream, "upstream serves its keys and pins again"),
        (Standing::Gone, _) => warn!(pool, upstream, "upstream is gone; its keys and pins move"),
        (Standing::Drained, _) => info!(pool, upstream, "the drain's time is over; its pins end"),
        (_, Some(left)) => {
            let seconds_left = left.as_millis() as f64 / 1e3;
            warn!(pool, upstream, seconds_left, "upstream is in doubt; its keys and pins stay");
        }
        (_, None) => warn!(
            pool,
            upstream,
            "upstream is in doubt here; its keys and pins stay while another replica may reach it"
        ),
    }
}

/// The connection attempts under way, by pool and upstream. Each upstream gets one at a time.
#[derive(Default)]
struct Probes(RefCell<HashSet<(String, String)>>);

impl Probes {
    fn start(self: &Rc<Self>, pool: &PoolSnapshot, name: &str) {
        let Some(member) = pool.members.position(name) else { return };
        let id = (pool.name().to_owned(), name.to_owned());
        if !self.0.borrow_mut().insert(id.clone()) {
            return;
        }
        let upstream = pool.members[member].upstream.clone();
        let limit = pool.config().connect_timeout;
        let probes = self.clone();
        net::spawn_critical(async move {
            upstream.test_connection(limit).await;
            probes.0.borrow_mut().remove(&id);
        });
    }
}
