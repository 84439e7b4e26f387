//! The proxy on the calling thread, for connections that come from a socket pair.

use std::net::Ipv4Addr;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;

use super::connection::{self, Accepted};
use super::{Listeners, Process, Publisher, Source, Supervisor, Workers};
use crate::worker::{Snapshot, Worker};

pub(crate) struct Proxy {
    pub snapshot: Arc<ArcSwap<Snapshot>>,
    worker: Rc<Worker>,
    _supervisor: Supervisor,
    _publishing: crate::net::Task,
}

impl Proxy {
    pub(crate) async fn start(text: String) -> Self {
        let source = Source::Text { name: "fuzz.toml".into(), text };
        let (config, snapshot) = (source.load().unwrap(), Arc::new(ArcSwap::default()));
        // Its thread stays idle, so that an input takes the same path each time.
        let workers = Workers::start(1, &snapshot).unwrap();
        let worker = Rc::new(Worker::new(0, workers.loads.clone(), snapshot.clone()));
        let process = Rc::new(Process::new(snapshot.clone(), workers.loads.clone()));
        let listeners = Listeners::new(workers.clone(), process.clone(), Vec::new(), Vec::new());
        let (publisher, _publishing) = Publisher::start(snapshot.clone(), workers);
        let mut supervisor = Supervisor::new(source, config, process, listeners, publisher);
        supervisor.start(false).await.unwrap();
        Self { snapshot, worker, _supervisor: supervisor, _publishing }
    }

    /// Gives the client's end, and the task that serves the other.
    pub(crate) fn connect(&self) -> (tokio::net::UnixStream, tokio::task::JoinHandle<()>) {
        let (client, server) = UnixStream::pair().unwrap();
        [&client, &server].iter().for_each(|end| end.set_nonblocking(true).unwrap());
        let listener = self.snapshot.load().listeners[0].clone();
        listener.state.connections.fetch_add(1, Relaxed);
        self.worker.loads.of(0).fetch_add(1, Relaxed);
        let (socket, peer) = (OwnedFd::from(server).into(), Ipv4Addr::LOCALHOST.into());
        let accepted = Accepted { socket, peer, surplus: false };
        let serving = connection::serve(self.worker.clone(), &listener, accepted);
        (tokio::net::UnixStream::from_std(client).unwrap(), tokio::task::spawn_local(serving))
    }
}
