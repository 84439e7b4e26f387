//! An upstream as one worker has it: that worker's counters and its own connections.

use std::rc::Rc;
use std::sync::Arc;

use super::{ConnectionPool, Upstream};
use crate::counters::{UpstreamCounts, WorkerLocal};

pub(crate) struct LocalUpstream {
    pub shared: Arc<Upstream>,
    pub counts: WorkerLocal<UpstreamCounts>,
    pub connections: Rc<ConnectionPool>,
}

impl LocalUpstream {
    pub(crate) fn new(shared: Arc<Upstream>, worker: usize) -> Self {
        let connections = ConnectionPool::new(shared.clone());
        Self { counts: shared.counts.shard(worker), shared, connections }
    }
}
