//! What all the requests on one client connection share.

use std::cell::{Cell, OnceCell, RefCell};
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;
use std::time::Duration;

use http::HeaderValue;

use super::{LocalListener, Worker};
use crate::net::Quota;
use crate::request::ip_text;
use crate::upstream::{ConnectionPool, LocalUpstream, Upstream};

/// How many upstreams one client connection can be logged in to.
const MAX_PRIVATE_POOLS: usize = 64;

/// The fields are kept small, because every idle connection has one of these.
pub(crate) struct ClientConnection {
    pub worker: Rc<Worker>,
    pub listener: Rc<LocalListener>,
    pub peer: IpAddr,
    pub peer_text: HeaderValue,
    pub tls: bool,
    /// The subject of the client's certificate.
    pub subject: Option<Rc<String>>,
    pub quota: Quota,
    reader_timeout_millis: Cell<u32>,
    /// The upstream connections that the client has logged in on with NTLM or Negotiate. They serve
    /// nobody else, and close with the client's connection.
    private_pools: OnceCell<Box<RefCell<Vec<Rc<ConnectionPool>>>>>,
    slot: u32,
}

impl ClientConnection {
    /// The connection is already counted in its listener and its worker. Dropping this uncounts it.
    pub(crate) fn new(
        worker: Rc<Worker>,
        listener: Rc<LocalListener>,
        peer: IpAddr,
        task: Waker,
    ) -> Self {
        let slot = listener.tasks.borrow_mut().insert(task) as u32;
        let peer = peer.to_canonical();
        let (peer_text, (quota, reader_timeout_millis, private_pools)) =
            (ip_text(peer), Default::default());
        Self {
            worker,
            listener,
            peer,
            peer_text,
            tls: false,
            subject: None,
            quota,
            reader_timeout_millis,
            private_pools,
            slot,
        }
    }

    pub(crate) fn set_peer(&mut self, peer: IpAddr) {
        self.peer = peer.to_canonical();
        self.peer_text = ip_text(self.peer);
    }

    /// How long the client may leave the end of a response unread. This is the
    /// `stream_idle_timeout` of the pool that answered last.
    pub(crate) fn reader_timeout(&self) -> Duration {
        Duration::from_millis(self.reader_timeout_millis.get().into())
    }

    pub(crate) fn set_reader_timeout(&self, timeout: Duration) {
        self.reader_timeout_millis.set(timeout.as_millis().try_into().unwrap_or(u32::MAX));
    }

    /// Wakes the connection's task.
    pub(crate) fn wake(&self) {
        self.listener.tasks.borrow()[self.slot as usize].wake_by_ref();
    }

    /// Offers `accept` each upstream that the client has logged in to, the latest first.
    pub(crate) fn find_login<T>(
        &self,
        mut accept: impl FnMut(&Arc<Upstream>) -> Option<T>,
    ) -> Option<T> {
        self.private_pools.get()?.borrow().iter().rev().find_map(|pool| accept(&pool.upstream))
    }

    /// The client's private connections to `upstream`, if it has logged in there or `logs_in` now.
    pub(crate) fn private_connections(
        &self,
        upstream: &LocalUpstream,
        logs_in: bool,
    ) -> Option<Rc<ConnectionPool>> {
        let private_pools = if logs_in {
            self.private_pools.get_or_init(Box::default)
        } else {
            self.private_pools.get()?
        };
        let mut private_pools = private_pools.borrow_mut();
        let found = private_pools
            .iter()
            .find(|private_pools| Arc::ptr_eq(&private_pools.upstream, &upstream.shared));
        if found.is_some() || !logs_in {
            return found.cloned();
        }
        if private_pools.len() == MAX_PRIVATE_POOLS {
            private_pools.remove(0);
        }
        private_pools.push(ConnectionPool::new(upstream.shared.clone()));
        private_pools.last().cloned()
    }
}

impl Drop for ClientConnection {
    fn drop(&mut self) {
        let task = self.listener.tasks.borrow_mut().remove(self.slot as usize);
        drop(task);
        self.listener.state.connections.fetch_sub(1, Relaxed);
        self.worker.loads.of(self.worker.index).fetch_sub(1, Relaxed);
    }
}
