//! A worker's own view of the snapshot. Requests count references to this, not to what workers
//! share, so that they write to no common cache line.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use arc_swap::{ArcSwap, Cache};
use tokio::time::Instant;

use super::gate::Gate;
use super::{Entrance, Router, Snapshot};
use crate::config::Pool;
use crate::counters::{PerWorker, PoolCounts, Shard};
use crate::line_writer::LineWriter;
use crate::pool::Published;
use crate::upstream::{self, LocalUpstream, Upstream};

type SnapshotCache = Cache<Arc<ArcSwap<Snapshot>>, Arc<Snapshot>>;

pub struct Worker {
    pub index: usize,
    /// The client connections of every worker.
    pub loads: PerWorker<AtomicUsize>,
    latest: RefCell<SnapshotCache>,
    view: RefCell<Rc<View>>,
    gates: RefCell<Vec<Rc<Gate>>>,
    stopping: Cell<bool>,
}

#[derive(Default)]
pub struct View {
    snapshot: Arc<Snapshot>,
    /// One for each of the snapshot's pools.
    pub pools: Vec<Rc<PoolView>>,
}

pub struct PoolView {
    pub published: Arc<Published>,
    /// One for each member.
    pub upstreams: Vec<Rc<LocalUpstream>>,
    pub tally: Rc<PoolTally>,
}

/// The little of a pool that a long stream holds on to.
pub struct PoolTally {
    pub name: String,
    pub counts: Shard<PoolCounts>,
    /// Of the round robin.
    pub turn: Cell<u64>,
}

impl Worker {
    pub fn new(
        index: usize,
        loads: PerWorker<AtomicUsize>,
        snapshot: Arc<ArcSwap<Snapshot>>,
    ) -> Self {
        let (view, gates, stopping) = Default::default();
        Self { index, loads, latest: Cache::new(snapshot).into(), view, gates, stopping }
    }

    /// The view of the newest snapshot.
    pub fn view(&self) -> Rc<View> {
        let mut latest = self.latest.borrow_mut();
        let latest = latest.load();
        let mut view = self.view.borrow_mut();
        if !Arc::ptr_eq(&view.snapshot, latest) {
            *view = Rc::new(view.succeed(latest.clone(), self.index));
            self.gates.borrow().iter().for_each(|gate| gate.follow(latest));
        }
        view.clone()
    }

    /// This worker's side of a listener.
    pub fn gate(&self, entrance: &Entrance) -> Rc<Gate> {
        let view = self.view();
        let mut gates = self.gates.borrow_mut();
        if let Some(gate) = gates.iter().find(|gate| Arc::ptr_eq(&gate.port, &entrance.port)) {
            return gate.clone();
        }
        let gate = Rc::new(Gate::new(entrance));
        gate.follow(&view.snapshot);
        if self.stopping.get() {
            gate.close();
        }
        gates.push(gate.clone());
        gate
    }

    /// Has every connection close once its work is done.
    pub fn stop(&self) {
        self.stopping.set(true);
        self.gates.borrow().iter().for_each(|gate| gate.close());
    }

    /// Lets go of what nobody will use again.
    pub fn sweep(&self) {
        let (view, now) = (self.view(), Instant::now());
        view.pools.iter().flat_map(|pool| &pool.upstreams).for_each(|upstream| upstream.sweep(now));
        upstream::drop_spares();
        let in_use = |gate: &Rc<Gate>| gate.closed_at().is_none() || Rc::strong_count(gate) > 1;
        self.gates.borrow_mut().retain(in_use);
    }
}

impl View {
    pub fn router(&self) -> &Router {
        &self.snapshot.router
    }

    pub fn access_log(&self) -> Option<&LineWriter> {
        self.snapshot.access_log.as_ref()
    }

    fn succeed(&self, snapshot: Arc<Snapshot>, worker: usize) -> Self {
        let pools = snapshot.pools.iter().map(|published| {
            match self.snapshot.pool_index(published.name()).map(|index| &self.pools[index]) {
                Some(old) if Arc::ptr_eq(&old.published, published) => old.clone(),
                old => Rc::new(PoolView::new(published.clone(), old.map(Rc::as_ref), worker)),
            }
        });
        let next = Self { pools: pools.collect(), snapshot };
        for old in &self.pools {
            let new =
                next.snapshot.pool_index(old.published.name()).map(|index| &next.pools[index]);
            if new.is_some_and(|new| Arc::ptr_eq(&new.published.roster, &old.published.roster)) {
                continue;
            }
            let stays =
                |local: &LocalUpstream| new.is_some_and(|new| new.local(&local.shared).is_some());
            old.upstreams.iter().filter(|local| !stays(local)).for_each(|local| local.retire());
        }
        next
    }
}

impl PoolView {
    fn new(published: Arc<Published>, old: Option<&Self>, worker: usize) -> Self {
        let upstreams = published.roster.seats.iter().map(|seat| {
            let kept = old.and_then(|old| old.local(&seat.upstream)).cloned();
            kept.unwrap_or_else(|| Rc::new(LocalUpstream::new(seat.upstream.clone(), worker)))
        });
        let tally = PoolTally {
            name: published.name().to_owned(),
            counts: published.roster.counts.shard(worker),
            turn: old.map_or(Cell::new(worker as u64), |old| old.tally.turn.clone()),
        };
        Self { upstreams: upstreams.collect(), tally: Rc::new(tally), published }
    }

    pub fn config(&self) -> &Pool {
        &self.published.roster.config
    }

    fn local(&self, upstream: &Arc<Upstream>) -> Option<&Rc<LocalUpstream>> {
        let local = &self.upstreams[self.published.roster.position(&upstream.name)?];
        Arc::ptr_eq(&local.shared, upstream).then_some(local)
    }
}
