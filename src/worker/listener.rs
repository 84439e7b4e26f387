//! A listener as one worker has it. It lasts as long as the listener's connections do.

use std::cell::{Cell, Ref, RefCell};
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use slab::Slab;
use tokio::time::Instant;

use super::snapshot::{ListenerSnapshot, ListenerState, Snapshot};
use crate::config::Listener;

/// When a listener closes, how long an idle connection stays open for a request that may already
/// be on its way.
const CLOSING_GRACE: Duration = Duration::from_secs(1);

pub(crate) struct LocalListener {
    pub state: Arc<ListenerState>,
    config: RefCell<Arc<Listener>>,
    default_pool: Cell<Option<usize>>,
    is_closing: Cell<bool>,
    /// When the listener was removed, or the process began to stop.
    closed_at: Cell<Option<Instant>>,
    /// The waker of each connection's task, so that all can be told when the listener closes.
    pub(super) tasks: RefCell<Slab<Waker>>,
}

impl LocalListener {
    pub(super) fn new(listener: &ListenerSnapshot) -> Self {
        let (default_pool, is_closing, closed_at, tasks) = Default::default();
        let config = RefCell::new(listener.config.clone());
        Self { state: listener.state.clone(), config, default_pool, is_closing, closed_at, tasks }
    }

    /// Do not hold this across a call to `Worker::view`, which may replace it.
    pub(crate) fn config(&self) -> Ref<'_, Arc<Listener>> {
        self.config.borrow()
    }

    /// The index of the pool for requests that match no route.
    pub(crate) fn default_pool(&self) -> Option<usize> {
        self.default_pool.get()
    }

    /// Whether its connections are to close after their next response.
    pub(crate) fn is_closing(&self) -> bool {
        self.is_closing.get()
    }

    /// When to give up on a connection that has had no request `since`.
    pub(crate) fn patience(&self, since: Instant, limit: Duration) -> Instant {
        let grace = self.closed_at.get().map(|closed_at| closed_at.max(since) + CLOSING_GRACE);
        grace.map_or(since + limit, |grace| grace.min(since + limit))
    }

    pub(super) fn follow(&self, snapshot: &Snapshot) {
        match snapshot.listeners.iter().find(|listener| Arc::ptr_eq(&listener.state, &self.state)) {
            Some(ListenerSnapshot { config, .. }) => {
                if self.config.replace(config.clone()).idle_timeout != config.idle_timeout {
                    self.wake_all();
                }
            }
            None => self.close(),
        }
        let config = self.config();
        self.default_pool.set(config.pool.as_ref().and_then(|name| snapshot.pool_index(name)));
    }

    pub(super) fn close(&self) {
        if self.closed_at.get().is_none() {
            self.closed_at.set(Some(Instant::now()));
            self.close_after_next_request();
        }
    }

    pub(super) fn close_after_next_request(&self) {
        self.is_closing.set(true);
        self.wake_all();
    }

    fn wake_all(&self) {
        self.tasks.borrow().iter().for_each(|(_, task)| task.wake_by_ref());
    }
}
