//! What the running process shows of itself.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use arc_swap::ArcSwap;
use serde::Serialize;

use crate::counters::PerWorker;
use crate::dns::Watches;
use crate::pool::CounterRegistry;
use crate::runtime::clock;
use crate::worker::Snapshot;

pub struct Process {
    pub phase: Cell<Phase>,
    pub counter_registry: CounterRegistry,
    pub(super) reloads: RefCell<Reloads>,
    /// Each worker's client connections.
    pub(super) loads: PerWorker<AtomicUsize>,
    snapshot: Arc<ArcSwap<Snapshot>>,
    watches: RefCell<Rc<Watches>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    Starting,
    Ready,
    Stopping,
}

#[derive(Default, Serialize)]
pub(super) struct Reloads {
    pub successes: u64,
    pub failures: u64,
    /// `None` before the first reload.
    pub last: Option<Reload>,
}

#[derive(Serialize)]
pub(super) struct Reload {
    pub successful: bool,
    time: f64,
    error: Option<String>,
}

impl Process {
    pub fn new(snapshot: Arc<ArcSwap<Snapshot>>, loads: PerWorker<AtomicUsize>) -> Self {
        clock::uptime();
        let (reloads, watches, counter_registry) = Default::default();
        Self {
            phase: Cell::new(Phase::Starting),
            counter_registry,
            reloads,
            loads,
            snapshot,
            watches,
        }
    }

    pub fn workers(&self) -> usize {
        self.loads.iter().count()
    }

    pub fn watches(&self) -> Rc<Watches> {
        self.watches.borrow().clone()
    }

    pub fn set_watches(&self, watches: Watches) {
        self.watches.replace(Rc::new(watches));
    }

    pub fn note_reload(&self, error: Option<String>) {
        let mut reloads = self.reloads.borrow_mut();
        let successful = error.is_none();
        reloads.successes += u64::from(successful);
        reloads.failures += u64::from(!successful);
        reloads.last = Some(Reload { successful, time: clock::unix_time(), error });
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.load_full()
    }
}
