//! The state of one worker thread.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use arc_swap::{ArcSwap, Cache};
use tokio::time::Instant;

use super::listener::LocalListener;
use super::snapshot::{ListenerSnapshot, Snapshot};
use super::streams::LongStreams;
use super::view::SnapshotView;
use crate::counters::PerWorker;

type SnapshotCache = Cache<Arc<ArcSwap<Snapshot>>, Arc<Snapshot>>;

pub(crate) struct Worker {
    pub index: usize,
    /// The client connections of every worker.
    pub loads: PerWorker<AtomicUsize>,
    pub(super) streams: LongStreams,
    latest: RefCell<SnapshotCache>,
    view: RefCell<Rc<SnapshotView>>,
    listeners: RefCell<Vec<Rc<LocalListener>>>,
    is_replaced: Cell<bool>,
    stopping: Cell<bool>,
}

impl Worker {
    pub(crate) fn new(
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

    /// Returns this worker's own view of the pools, and rebuilds it if they have changed.
    pub(crate) fn view(&self) -> Rc<SnapshotView> {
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
    pub(crate) fn listener(&self, listener: &ListenerSnapshot) -> Rc<LocalListener> {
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
    pub(crate) fn close_after_next_request(&self) {
        self.is_replaced.set(true);
        self.listeners.borrow().iter().for_each(|local| local.close_after_next_request());
    }

    /// Has every connection close once its work is done.
    pub(crate) fn stop(&self) {
        self.stopping.set(true);
        self.listeners.borrow().iter().for_each(|local| local.close());
    }

    pub(crate) fn has_stopped(&self) -> bool {
        self.stopping.get() && !std::thread::panicking()
    }

    /// Closes expired idle connections, and frees spare memory and closed listeners.
    pub(crate) fn sweep(&self) {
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
