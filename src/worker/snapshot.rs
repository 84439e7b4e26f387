//! Everything that requests depend on, published in one atomic swap so that none sees half a
//! change.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use crate::config::Listener;
use crate::counters::{LocalResponseCounts, PerWorker};
use crate::hold::StoreSignals;
use crate::pool::PoolSnapshot;
use crate::route::Router;
use crate::runtime::line_writer::LineWriter;

#[derive(Clone, Default)]
pub(crate) struct Snapshot {
    pub listeners: Vec<ListenerSnapshot>,
    pub router: Arc<Router>,
    /// In name order.
    pub pools: Vec<Arc<PoolSnapshot>>,
    pub store: Option<Arc<StoreSignals>>,
    pub access_log: Option<LineWriter>,
}

impl Snapshot {
    pub(crate) fn pool_index(&self, name: &str) -> Option<usize> {
        self.pools.binary_search_by(|pool| pool.name().cmp(name)).ok()
    }

    pub(crate) fn pool(&self, name: &str) -> Option<&Arc<PoolSnapshot>> {
        Some(&self.pools[self.pool_index(name)?])
    }
}

/// A listener: its lasting state, and its settings of the moment.
#[derive(Clone)]
pub(crate) struct ListenerSnapshot {
    pub state: Arc<ListenerState>,
    pub config: Arc<Listener>,
}

/// What a listener keeps across reloads.
pub(crate) struct ListenerState {
    /// The address that was bound, so its port is never 0.
    pub address: SocketAddr,
    pub connections: AtomicUsize,
    pub local_responses: PerWorker<LocalResponseCounts>,
}

impl ListenerState {
    pub(crate) fn new(address: SocketAddr, workers: usize) -> Self {
        Self { address, connections: AtomicUsize::new(0), local_responses: PerWorker::new(workers) }
    }
}
