//! The listeners that are being served, and the change from one set to the next.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use tracing::{info, warn};

use super::sockets::{self, ListenerSocket, SocketUse};
use super::workers::{Accepting, Workers};
use crate::admin;
use crate::config::Config;
use crate::net::Task;
use crate::process::Process;
use crate::worker::{ListenerSnapshot, ListenerState};

pub(crate) struct Listeners {
    workers: Workers,
    process: Rc<Process>,
    inherited: Vec<ListenerSocket>,
    /// The sockets of the process that this one replaces, until it serves.
    handed_over: Vec<(SocketUse, ListenerSocket)>,
    serving: Vec<Serving>,
    admin: Option<(ListenerSocket, Task)>,
}

struct Serving {
    bound: ListenerSocket,
    state: Arc<ListenerState>,
    accepting: Accepting,
}

/// The sockets of a configuration, bound and not yet served.
pub(crate) struct BoundSockets {
    proxies: Vec<(ListenerSocket, ListenerSnapshot)>,
    admin: Option<ListenerSocket>,
}

pub(crate) struct BoundAddresses {
    pub listeners: Vec<SocketAddr>,
    pub admin: Option<SocketAddr>,
}

impl BoundSockets {
    pub(crate) fn listeners(&self) -> Vec<ListenerSnapshot> {
        self.proxies.iter().map(|(_, listener)| listener.clone()).collect()
    }
}

impl Listeners {
    pub(crate) fn new(
        workers: Workers,
        process: Rc<Process>,
        inherited: Vec<ListenerSocket>,
        handed_over: Vec<(SocketUse, ListenerSocket)>,
    ) -> Self {
        Self { workers, process, inherited, handed_over, serving: Vec::new(), admin: None }
    }

    fn in_use(&self) -> impl Iterator<Item = (SocketUse, &ListenerSocket)> {
        let proxies = self.serving.iter().map(|it| (SocketUse::Proxy, &it.bound));
        proxies.chain(self.admin.iter().map(|(bound, _)| (SocketUse::Admin, bound)))
    }

    /// Every socket, with its use. One from systemd may have none.
    pub(crate) fn sockets(&self) -> impl Iterator<Item = (Option<SocketUse>, &ListenerSocket)> {
        let unused = self.inherited.iter().filter(|it| !self.in_use().any(|(_, used)| used.is(it)));
        let in_use = self.in_use().map(|(usage, bound)| (Some(usage), bound));
        in_use.chain(unused.map(|bound| (None, bound)))
    }

    /// Binds the sockets that `config` needs. Nothing that is being served changes yet.
    pub(crate) fn prepare(&self, config: &Config) -> Result<BoundSockets, String> {
        let listeners =
            config.listeners.iter().map(|listener| (SocketUse::Proxy, listener.address));
        let wanted: Vec<_> =
            listeners.chain(config.admin.map(|at| (SocketUse::Admin, at))).collect();
        let open = self.in_use().map(|(usage, bound)| (usage, bound.clone()));
        let open = open.chain(self.handed_over.iter().cloned());
        let mut bound = sockets::bind_all(&wanted, open.collect(), &self.inherited)?;
        for unused in self.inherited.iter().filter(|socket| !bound.iter().any(|b| b.is(socket))) {
            warn!(address = %unused.address, "no listener has the address of this socket from systemd");
        }
        let admin = config.admin.and_then(|_| bound.pop());
        let proxies = bound.into_iter().zip(&config.listeners).map(|(bound, config)| {
            let state = match self.serving.iter().find(|old| old.bound.is(&bound)) {
                Some(old) => old.state.clone(),
                None => Arc::new(ListenerState::new(bound.address, self.workers.count())),
            };
            (bound, ListenerSnapshot { state, config: config.clone() })
        });
        Ok(BoundSockets { proxies: proxies.collect(), admin })
    }

    pub(crate) fn switch_admin(&mut self, sockets: &BoundSockets) {
        if self
            .admin
            .as_ref()
            .zip(sockets.admin.as_ref())
            .is_some_and(|((old, _), new)| old.is(new))
        {
            return;
        }
        self.admin = sockets.admin.clone().map(|bound| {
            info!(address = %bound.address, "admin listening");
            let task = Task::spawn(admin::serve(bound.socket.clone(), self.process.clone()));
            (bound, task)
        });
    }

    /// Serves `sockets`, once the snapshot that has its listeners is published.
    pub(crate) async fn switch(&mut self, sockets: BoundSockets) {
        self.stop_accepting(|old| !sockets.proxies.iter().any(|(new, _)| new.is(old))).await;
        self.switch_admin(&sockets);
        self.handed_over.clear();
        let mut kept = std::mem::take(&mut self.serving);
        for (nth, (bound, listener)) in sockets.proxies.into_iter().enumerate() {
            let state = listener.state.clone();
            let accepting = match kept.iter().position(|old| old.bound.is(&bound)) {
                Some(index) => kept.swap_remove(index).accepting,
                None => {
                    info!(address = %bound.address, tls = listener.config.tls.is_some(), "listening");
                    self.workers.accept(listener, bound.socket.clone(), nth)
                }
            };
            self.serving.push(Serving { bound, state, accepting });
        }
    }

    pub(crate) fn addresses(&self) -> BoundAddresses {
        BoundAddresses {
            listeners: self.serving.iter().map(|it| it.bound.address).collect(),
            admin: self.admin.as_ref().map(|(bound, _)| bound.address),
        }
    }

    pub(crate) async fn close_all(&mut self) {
        self.admin = None;
        self.stop_accepting(|_| true).await;
        self.inherited.clear();
    }

    pub(crate) async fn stop_accepting(&mut self, which: impl Fn(&ListenerSocket) -> bool) {
        let leaving: Vec<_> = self.serving.extract_if(.., |it| which(&it.bound)).collect();
        for Serving { bound, accepting, .. } in leaving {
            let ListenerSocket { address, inherited, socket, .. } = bound;
            // With this reference gone, the socket closes right after its last accept.
            drop(socket);
            accepting.stop(!inherited).await;
            info!(%address, "no longer listening");
        }
    }
}
