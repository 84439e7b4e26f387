//! A client's connection, as its requests share it.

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
use crate::upstream::{Connections, LocalUpstream};

/// Of upstreams that one client connection can be logged in to.
const MAX_OWN_CONNECTIONS: usize = 64;

/// Its fields are narrow, since every idle connection has one.
pub struct ClientConnection {
    pub worker: Rc<Worker>,
    pub listener: Rc<LocalListener>,
    pub peer: IpAddr,
    pub peer_text: HeaderValue,
    pub tls: bool,
    /// Of its certificate.
    pub subject: Option<Rc<String>>,
    pub quota: Quota,
    reader_patience_millis: Cell<u32>,
    /// Upstream connections that it has logged in on. They serve nobody else, and close with it.
    own: OnceCell<Box<RefCell<Vec<Rc<Connections>>>>>,
    slot: u32,
}

impl ClientConnection {
    /// Takes over the connection's count in its listener and its worker, and ends it when dropped.
    pub fn new(worker: Rc<Worker>, listener: Rc<LocalListener>, peer: IpAddr, task: Waker) -> Self {
        let slot = listener.tasks.borrow_mut().insert(task) as u32;
        let peer = peer.to_canonical();
        let (peer_text, (quota, reader_patience_millis, own)) = (ip_text(peer), Default::default());
        Self {
            worker,
            listener,
            peer,
            peer_text,
            tls: false,
            subject: None,
            quota,
            reader_patience_millis,
            own,
            slot,
        }
    }

    pub fn set_peer(&mut self, peer: IpAddr) {
        self.peer = peer.to_canonical();
        self.peer_text = ip_text(self.peer);
    }

    /// How long it may leave the end of a response unread: the last `stream_idle_timeout`.
    pub fn reader_patience(&self) -> Duration {
        Duration::from_millis(self.reader_patience_millis.get().into())
    }

    pub fn set_reader_patience(&self, patience: Duration) {
        self.reader_patience_millis.set(patience.as_millis().try_into().unwrap_or(u32::MAX));
    }

    /// Wakes the connection's task.
    pub fn wake(&self) {
        self.listener.tasks.borrow()[self.slot as usize].wake_by_ref();
    }

    /// Its own connections to `upstream`, if it has logged in there or `logs_in` now.
    pub fn own_connections(
        &self,
        upstream: &LocalUpstream,
        logs_in: bool,
    ) -> Option<Rc<Connections>> {
        let own = if logs_in { self.own.get_or_init(Box::default) } else { self.own.get()? };
        let mut own = own.borrow_mut();
        let found = own.iter().find(|own| Arc::ptr_eq(&own.upstream, &upstream.shared));
        if found.is_some() || !logs_in {
            return found.cloned();
        }
        if own.len() == MAX_OWN_CONNECTIONS {
            own.remove(0);
        }
        own.push(Connections::new(upstream.shared.clone()));
        own.last().cloned()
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
