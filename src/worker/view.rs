//! A worker's own view of the snapshot. Requests hold an `Rc` to this view instead of an `Arc` to
//! the shared snapshot, so that workers write to no common cache line.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use arc_swap::{ArcSwap, Cache};
use tokio::time::Instant;

use super::listener::LocalListener;
use super::streams::Streams;
use super::{ListenerSnapshot, Snapshot};
use crate::config::Pool;
use crate::counters::{PerWorker, PoolCounts, WorkerLocal};
use crate::hold::Store;
use crate::pool::PoolSnapshot;
use crate::route::Router;
use crate::runtime::line_writer::LineWriter;
use crate::upstream::{LocalUpstream, Upstream};

type SnapshotCache = Cache<Arc<ArcSwap<Snapshot>>, Arc<Snapshot>>;

/// The state of one worker thread.
pub struct Worker {
    pub index: usize,
    /// The client connections of every worker.
    pub loads: PerWorker<AtomicUsize>,
    pub(super) streams: Streams,
    latest: RefCell<SnapshotCache>,
    view: RefCell<Rc<SnapshotView>>,
    listeners: RefCell<Vec<Rc<LocalListener>>>,
    is_replaced: Cell<bool>,
    stopping: Cell<bool>,
}

#[derive(Default)]
pub struct SnapshotView {
    snapshot: Arc<Snapshot>,
    /// One for each of the snapshot's pools.
    pub pools: Vec<Rc<PoolView>>,
}

pub struct PoolView {
    pub snapshot: Arc<PoolSnapshot>,
    /// One for each member.
    pub upstreams: Vec<Rc<LocalUpstream>>,
    pub counters: Rc<PoolCounters>,
}

/// The part of a pool that a long stream keeps alive. It leaves out the ring, which is large.
pub struct PoolCounters {
    pub name: String,
    pub counts: WorkerLocal<PoolCounts>,
    /// This worker's position in the round robin.
    pub turn: Cell<u64>,
}

impl Worker {
    pub fn new(
        index: usize,
        loads: PerWorker<AtomicUsize>,
        snapshot: Arc<ArcSwap<Snapshot>>,
    ) -> Self {
        let (streams, view, listeners, stopping) = Default::default();
        Self {
            index,
            loads,
            streams,
            latest: Cache::new(snapshot).into(),
            view,
            listeners,
            is_replaced: Cell::new(false),
            stopping,
        }
    }

    /// The view of the newest snapshot.
    pub fn view(&self) -> Rc<SnapshotView> {
        let mut latest = self.latest.borrow_mut();
        let latest = latest.load();
        let mut view = self.view.borrow_mut();
        if !Arc::ptr_eq(&view.snapshot, latest) {
            *view = Rc::new(view.updated(latest.clone(), self.index));
            self.listeners.borrow().iter().for_each(|local| local.follow(latest));
        }
        view.clone()
    }

    /// This worker's side of a listener.
    pub fn listener(&self, listener: &ListenerSnapshot) -> Rc<LocalListener> {
        let view = self.view();
        let mut listeners = self.listeners.borrow_mut();
        if let Some(local) =
            listeners.iter().find(|local| Arc::ptr_eq(&local.state, &listener.state))
        {
            return local.clone();
        }
        let local = Rc::new(LocalListener::new(listener));
        local.follow(&view.snapshot);
        if self.is_replaced.get() {
            local.close_after_next_request();
        }
        if self.stopping.get() {
            local.close();
        }
        listeners.push(local.clone());
        local
    }

    /// For when a new process has taken over the listeners.
    pub fn close_after_next_request(&self) {
        self.is_replaced.set(true);
        self.listeners.borrow().iter().for_each(|local| local.close_after_next_request());
    }

    /// Has every connection close once its work is done.
    pub fn stop(&self) {
        self.stopping.set(true);
        self.listeners.borrow().iter().for_each(|local| local.close());
    }

    pub fn has_stopped(&self) -> bool {
        self.stopping.get() && !std::thread::panicking()
    }

    /// Closes expired idle connections, and frees spare memory and closed listeners.
    pub fn sweep(&self) {
        let (view, now) = (self.view(), Instant::now());
        for pool in &view.pools {
            let max_idle = pool.config().upstream_idle_timeout;
            pool.upstreams.iter().for_each(|upstream| upstream.connections.sweep(now, max_idle));
        }
        crate::net::trim_spare_buffers();
        let in_use = |local: &Rc<LocalListener>| !local.is_closing() || Rc::strong_count(local) > 1;
        self.listeners.borrow_mut().retain(in_use);
    }
}

impl SnapshotView {
    pub fn router(&self) -> &Router {
        &self.snapshot.router
    }

    pub fn pool(&self, name: &str) -> Option<&Rc<PoolView>> {
        Some(&self.pools[self.snapshot.pool_index(name)?])
    }

    pub fn store(&self) -> Option<&Arc<Store>> {
        self.snapshot.store.as_ref()
    }

    pub fn access_log(&self) -> Option<&LineWriter> {
        self.snapshot.access_log.as_ref()
    }

    fn updated(&self, snapshot: Arc<Snapshot>, worker: usize) -> Self {
        let pools = snapshot.pools.iter().map(|published| {
            match self.snapshot.pool_index(published.name()).map(|index| &self.pools[index]) {
                Some(old) if Arc::ptr_eq(&old.snapshot, published) => old.clone(),
                old => Rc::new(PoolView::new(published.clone(), old.map(Rc::as_ref), worker)),
            }
        });
        let next = Self { pools: pools.collect(), snapshot };
        for old in &self.pools {
            let new = next.snapshot.pool_index(old.snapshot.name()).map(|index| &next.pools[index]);
            if new.is_some_and(|new| Arc::ptr_eq(&new.snapshot.members, &old.snapshot.members)) {
                continue;
            }
            let stays =
                |local: &LocalUpstream| new.is_some_and(|new| new.local(&local.shared).is_some());
            old.upstreams
                .iter()
                .filter(|local| !stays(local))
                .for_each(|local| local.connections.retire());
        }
        next
    }
}

impl PoolView {
    fn new(published: Arc<PoolSnapshot>, old: Option<&Self>, worker: usize) -> Self {
        let upstreams = published.members.iter().map(|member| {
            let kept = old.and_then(|old| old.local(&member.upstream)).cloned();
            kept.unwrap_or_else(|| Rc::new(LocalUpstream::new(member.upstream.clone(), worker)))
        });
        let counters = PoolCounters {
            name: published.name().to_owned(),
            counts: published.members.counts.shard(worker),
            turn: old.map_or(Cell::new(worker as u64), |old| old.counters.turn.clone()),
        };
        Self { upstreams: upstreams.collect(), counters: Rc::new(counters), snapshot: published }
    }

    pub fn config(&self) -> &Pool {
        &self.snapshot.members.config
    }

    pub fn member(&self, name: &str) -> Option<&Rc<LocalUpstream>> {
        Some(&self.upstreams[self.snapshot.members.position(name)?])
    }

    /// Whether the upstream of this name is in the ring.
    pub fn owns_keys(&self, name: &str) -> bool {
        self.snapshot.state(name).is_some_and(|member| member.points > 0)
    }

    fn local(&self, upstream: &Arc<Upstream>) -> Option<&Rc<LocalUpstream>> {
        let local = &self.upstreams[self.snapshot.members.position(&upstream.name)?];
        Arc::ptr_eq(&local.shared, upstream).then_some(local)
    }
}
