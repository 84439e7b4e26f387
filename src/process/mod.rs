//! The state of the running process, which the server writes and the admin listener reads.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use arc_swap::ArcSwap;
use serde::Serialize;
use tokio::sync::{Notify, watch};

use crate::counters::PerWorker;
use crate::hold::{Replica, Usage};
use crate::pool::CounterRegistry;
use crate::pool::source::Sources;
use crate::runtime::clock;
use crate::worker::Snapshot;

pub(crate) struct Process {
    pub phase: Cell<Phase>,
    pub sources: Rc<Sources>,
    pub counter_registry: Rc<CounterRegistry>,
    pub reloads: RefCell<Reloads>,
    pub replica: Rc<RefCell<Replica>>,
    /// Notified when the replica's drains have changed, here or on another replica.
    pub drains_changed: Notify,
    /// The version of the drains that requests follow.
    pub drains_in_force: watch::Sender<u64>,
    /// Each worker's client connections.
    pub loads: PerWorker<AtomicUsize>,
    snapshot: Arc<ArcSwap<Snapshot>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Phase {
    Starting,
    Ready,
    Stopping,
}

#[derive(Default, Serialize)]
pub(crate) struct Reloads {
    pub successes: u64,
    pub failures: u64,
    /// `None` before the first reload.
    pub last: Option<Reload>,
}

#[derive(Serialize)]
pub(crate) struct Reload {
    pub successful: bool,
    time: f64,
    error: Option<String>,
}

impl Process {
    pub(crate) fn new(snapshot: Arc<ArcSwap<Snapshot>>, loads: PerWorker<AtomicUsize>) -> Self {
        // The first call starts the count.
        clock::uptime();
        Self {
            phase: Cell::new(Phase::Starting),
            sources: Rc::default(),
            counter_registry: Rc::new(CounterRegistry::new(loads.iter().count())),
            reloads: RefCell::default(),
            replica: Rc::new(Replica::new(fastrand::u64(..)).into()),
            drains_changed: Notify::new(),
            drains_in_force: watch::Sender::new(0),
            loads,
            snapshot,
        }
    }

    pub(crate) fn workers(&self) -> usize {
        self.counter_registry.workers
    }

    pub(crate) fn note_reload(&self, error: Option<String>) {
        let mut reloads = self.reloads.borrow_mut();
        let successful = error.is_none();
        reloads.successes += u64::from(successful);
        reloads.failures += u64::from(!successful);
        reloads.last = Some(Reload { successful, time: clock::unix_time(), error });
    }

    /// What all replicas have at an upstream.
    pub(crate) fn usage(&self, group: &str, upstream: &str) -> Usage {
        self.replica.borrow().usage(group, upstream, clock::micros_now())
    }

    pub(crate) fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.load_full()
    }
}
