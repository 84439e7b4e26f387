//! An upstream as one worker has it: that worker's counters and its own connections.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};
use tracing::debug;

use super::dial::DialError;
use super::http2::Http2;
use super::idle::Idle;
use super::{Link, Upstream};
use crate::config::Protocol;
use crate::counters::{Shard, UpstreamCounts};
use crate::failure::Failure;

const MAX_IDLE_CONNECTIONS: usize = 1024;

pub struct LocalUpstream {
    pub shared: Arc<Upstream>,
    pub counts: Shard<UpstreamCounts>,
    /// The most recently used last: it is the least likely to have been closed.
    idle: RefCell<Vec<Idle>>,
    multiplexed: RefCell<Vec<Rc<Http2>>>,
    /// Makes a burst of requests wait for one new HTTP/2 connection.
    dialing: Mutex<()>,
    retired: Cell<bool>,
}

impl LocalUpstream {
    pub fn new(shared: Arc<Upstream>, worker: usize) -> Self {
        let (idle, multiplexed, dialing, retired) = Default::default();
        Self { counts: shared.counts.shard(worker), shared, idle, multiplexed, dialing, retired }
    }

    /// A connection that is already open.
    pub fn reuse(self: &Rc<Self>, protocol: Protocol, now: Instant) -> Option<Link> {
        let epoch = self.shared.epoch();
        if protocol == Protocol::Http2 {
            let multiplexed = self.multiplexed.borrow();
            let open = multiplexed.iter().find(|c| c.is_usable(epoch, now) && c.has_room())?;
            return Some(Link::http2(open.open_stream()));
        }
        loop {
            let mut connection = self.idle.borrow_mut().pop()?;
            if connection.is_usable(epoch, now) {
                return Some(Link::http1(connection, self.clone()));
            }
        }
    }

    pub async fn connect(
        self: &Rc<Self>,
        protocol: Protocol,
        limit: Duration,
    ) -> Result<Link, Failure> {
        let result = timeout(limit, self.open(protocol, limit)).await;
        let result = result.unwrap_or_else(|_| Err(Failure::ConnectTimeout.into()));
        if !matches!(result, Err(DialError { failure: Failure::Exhausted, .. })) {
            self.shared.health.note_connect(result.is_ok());
        }
        result.map_err(|error| {
            debug!(upstream = self.shared.name, "{}", error.detail);
            error.failure
        })
    }

    async fn open(self: &Rc<Self>, protocol: Protocol, limit: Duration) -> Result<Link, DialError> {
        let epoch = self.shared.epoch();
        if protocol == Protocol::Http1 {
            let stream = self.shared.dial(protocol, limit).await?;
            return Ok(Link::http1(Idle::new(stream, epoch), self.clone()));
        }
        let _turn = self.dialing.lock().await;
        if let Some(link) = self.reuse(protocol, Instant::now()) {
            return Ok(link);
        }
        let connection = Http2::handshake(self.shared.dial(protocol, limit).await?, epoch).await?;
        if !self.retired.get() {
            self.multiplexed.borrow_mut().push(connection.clone());
        }
        Ok(Link::http2(connection.open_stream()))
    }

    pub(super) fn keep(&self, connection: Idle) {
        let has_room = self.idle.borrow().len() < MAX_IDLE_CONNECTIONS;
        if has_room && !self.retired.get() {
            self.idle.borrow_mut().push(connection);
        }
    }

    /// Closes the connections that have expired or that the upstream has closed.
    pub fn sweep(&self, now: Instant) {
        let epoch = self.shared.epoch();
        self.idle.borrow_mut().retain_mut(|connection| connection.is_usable(epoch, now));
        self.multiplexed.borrow_mut().retain(|connection| connection.is_usable(epoch, now));
    }

    /// For an upstream that has left its pool: its requests finish, and nothing is kept.
    pub fn retire(&self) {
        self.retired.set(true);
        self.idle.take();
        self.multiplexed.take();
    }
}
