//! A worker's own view of the snapshot. Requests hold an `Rc` to this view instead of an `Arc` to
//! the shared snapshot, so that workers write to no common cache line.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use super::snapshot::Snapshot;
use crate::config::Pool;
use crate::counters::{PoolCounts, WorkerLocal};
use crate::hold::StoreSignals;
use crate::pool::PoolSnapshot;
use crate::route::Router;
use crate::runtime::line_writer::LineWriter;
use crate::upstream::{LocalUpstream, Upstream};

#[derive(Default)]
pub(crate) struct SnapshotView {
    pub(super) snapshot: Arc<Snapshot>,
    /// One for each of the snapshot's pools.
    pub pools: Vec<Rc<PoolView>>,
}

pub(crate) struct PoolView {
    pub snapshot: Arc<PoolSnapshot>,
    /// One for each member.
    pub upstreams: Vec<Rc<LocalUpstream>>,
    pub counters: Rc<PoolCounters>,
}

/// The part of a pool that a long stream keeps alive. It leaves out the ring, which is large.
pub(crate) struct PoolCounters {
    pub name: String,
    pub counts: WorkerLocal<PoolCounts>,
    /// This worker's position in the round robin.
    pub turn: Cell<u64>,
}

impl SnapshotView {
    pub(crate) fn router(&self) -> &Router {
        &self.snapshot.router
    }

    pub(crate) fn pool(&self, name: &str) -> Option<&Rc<PoolView>> {
        Some(&self.pools[self.snapshot.pool_index(name)?])
    }

    pub(crate) fn store(&self) -> Option<&Arc<StoreSignals>> {
        self.snapshot.store.as_ref()
    }

    pub(crate) fn access_log(&self) -> Option<&LineWriter> {
        self.snapshot.access_log.as_ref()
    }

    pub(super) fn updated(&self, snapshot: Arc<Snapshot>, worker: usize) -> Self {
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

    pub(crate) fn config(&self) -> &Pool {
        &self.snapshot.members.config
    }

    pub(crate) fn member(&self, name: &str) -> Option<&Rc<LocalUpstream>> {
        Some(&self.upstreams[self.snapshot.members.position(name)?])
    }

    /// Whether the upstream of this name is in the ring.
    pub(crate) fn owns_keys(&self, name: &str) -> bool {
        self.snapshot.state(name).is_some_and(|member| member.points > 0)
    }

    fn local(&self, upstream: &Arc<Upstream>) -> Option<&Rc<LocalUpstream>> {
        let local = &self.upstreams[self.snapshot.members.position(&upstream.name)?];
        Arc::ptr_eq(&local.shared, upstream).then_some(local)
    }
}
