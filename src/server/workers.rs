//! The threads that serve requests, each with a runtime of its own.

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_local;

use super::connection::{self, Accepted};
use crate::counters::PerWorker;
use crate::net::{self, Acceptor, ListenSocket};
use crate::protocol::failure::Failure;
use crate::runtime::supervision::Critical;
use crate::worker::{ListenerSnapshot, Snapshot, Stranded, Worker};

const REPLY_TIMEOUT: Duration = Duration::from_secs(2);
const SWEEP_EVERY: Duration = Duration::from_secs(1);
/// How many connections past `max_connections` may be getting their 503 at once.
const MAX_SURPLUS: usize = 256;
/// The most queued connections that a closing listener accepts, so that a flood cannot keep it
/// open.
const MAX_QUEUED: usize = 65_536;

enum WorkerCommand {
    Accept(ListenerSnapshot, ListenSocket, oneshot::Receiver<StopAccepting>),
    Serve(ListenerSnapshot, Accepted),
    /// Announces a new snapshot, which an idle worker would otherwise not look at.
    Refresh(oneshot::Sender<Stranded>),
    /// Asks for a reply, to show that the worker is running.
    Ping(oneshot::Sender<()>),
    CloseAfterNextRequest,
    Stop,
    /// Answered once the streams have closed, with whether there were any.
    EndStreams(oneshot::Sender<bool>),
    /// Answered once the uploads that have outlasted their exchanges are sent.
    FinishUploads(oneshot::Sender<()>),
    /// Ends the worker, and with it every exchange, each of which still gets its log line.
    Exit(oneshot::Sender<()>),
}

struct StopAccepting {
    take_queued: bool,
    done: oneshot::Sender<()>,
}

#[derive(Clone)]
pub(crate) struct Workers {
    /// The channels are unbounded, but `max_connections` limits the connections that wait in them.
    inboxes: Arc<[mpsc::UnboundedSender<WorkerCommand>]>,
    /// Each worker's client connections.
    pub loads: PerWorker<AtomicUsize>,
}

/// A listener's accept loop.
pub(crate) struct Accepting(oneshot::Sender<StopAccepting>);

impl Accepting {
    /// Returns when the loop has let go of the socket. Closing a socket resets the connections in
    /// its queue, which `take_queued` serves instead.
    pub(crate) async fn stop(self, take_queued: bool) {
        let (done, stopped) = oneshot::channel();
        let _ = self.0.send(StopAccepting { take_queued, done });
        let _ = stopped.await;
    }
}

impl Workers {
    pub(crate) fn start(count: usize, snapshot: &Arc<ArcSwap<Snapshot>>) -> io::Result<Self> {
        let (inboxes, receivers): (Vec<_>, Vec<_>) =
            (0..count).map(|_| mpsc::unbounded_channel()).unzip();
        let workers = Self { inboxes: inboxes.into(), loads: PerWorker::new(count) };
        for (index, commands) in receivers.into_iter().enumerate() {
            let (all, snapshot) = (workers.clone(), snapshot.clone());
            let (report, started) = std::sync::mpsc::channel();
            thread::Builder::new().name(format!("worker-{index}")).spawn(
                move || match net::runtime() {
                    Ok(runtime) => {
                        let _critical = Critical("a worker");
                        let _ = report.send(Ok(()));
                        let worker = Worker::new(index, all.loads.clone(), snapshot);
                        let done = runtime.block_on(all.work(Rc::new(worker), commands));
                        drop(runtime);
                        drop(done);
                    }
                    Err(error) => drop(report.send(Err(error))),
                },
            )?;
            started.recv().map_err(io::Error::other)??;
        }
        Ok(workers)
    }

    pub(crate) fn count(&self) -> usize {
        self.inboxes.len()
    }

    pub(crate) fn connections(&self) -> usize {
        self.loads.iter().map(|load| load.load(Relaxed)).sum()
    }

    /// One worker accepts for a listener and hands the connections out. If all accepted, each
    /// connection would wake them all, and go to the quickest instead of the least busy.
    pub(crate) fn accept(
        &self,
        listener: ListenerSnapshot,
        socket: ListenSocket,
        nth: usize,
    ) -> Accepting {
        let (stop, stopped) = oneshot::channel();
        self.send(nth % self.count(), WorkerCommand::Accept(listener, socket, stopped));
        Accepting(stop)
    }

    /// Has every worker take up the newest snapshot, and waits until each has checked its open
    /// streams against it.
    pub(crate) async fn refresh(&self) -> Stranded {
        let ask = |worker| {
            let (done, answer) = oneshot::channel();
            self.send(worker, WorkerCommand::Refresh(done));
            tokio::time::timeout(REPLY_TIMEOUT, answer)
        };
        let mut all = Stranded::new();
        for answer in join_all((0..self.count()).map(ask)).await.into_iter().flatten().flatten() {
            answer.into_iter().for_each(|(pool, count)| *all.entry(pool).or_default() += count);
        }
        all
    }

    /// Returns once each worker has shown that it runs.
    pub(crate) async fn ping_all(&self) {
        for worker in 0..self.count() {
            let (pong, answer) = oneshot::channel();
            self.send(worker, WorkerCommand::Ping(pong));
            let _ = answer.await;
        }
    }

    /// As [`Self::stop`], but an idle connection is not closed early, since a request could be
    /// on its way at that very moment.
    pub(crate) fn close_after_next_request(&self) {
        (0..self.count())
            .for_each(|worker| self.send(worker, WorkerCommand::CloseAfterNextRequest));
    }

    /// Has every connection close once its work is done.
    pub(crate) fn stop(&self) {
        (0..self.count()).for_each(|worker| self.send(worker, WorkerCommand::Stop));
    }

    /// Closes every stream, now and from now on. Returns whether there were any.
    pub(crate) async fn end_streams(&self) -> bool {
        let ask = |worker| {
            let (done, answer) = oneshot::channel();
            self.send(worker, WorkerCommand::EndStreams(done));
            tokio::time::timeout(REPLY_TIMEOUT, answer)
        };
        join_all((0..self.count()).map(ask)).await.contains(&Ok(Ok(true)))
    }

    /// Waits for the uploads whose upstreams answered before they had read them.
    pub(crate) async fn finish_uploads(&self) {
        for worker in 0..self.count() {
            let (done, answer) = oneshot::channel();
            self.send(worker, WorkerCommand::FinishUploads(done));
            let _ = answer.await;
        }
    }

    /// Ends the workers, which cuts any exchange that is still running.
    pub(crate) async fn exit(&self) {
        for worker in 0..self.count() {
            let (done, exited) = oneshot::channel();
            self.send(worker, WorkerCommand::Exit(done));
            let _ = tokio::time::timeout(REPLY_TIMEOUT, exited).await;
        }
    }

    fn send(&self, worker: usize, command: WorkerCommand) {
        let _ = self.inboxes[worker].send(command);
    }

    async fn work(
        self,
        worker: Rc<Worker>,
        mut commands: mpsc::UnboundedReceiver<WorkerCommand>,
    ) -> Option<oneshot::Sender<()>> {
        let swept = worker.clone();
        net::spawn_critical(async move {
            loop {
                tokio::time::sleep(SWEEP_EVERY).await;
                swept.sweep();
                swept.review_streams_if_due().await;
            }
        });
        while let Some(command) = commands.recv().await {
            match command {
                WorkerCommand::Accept(listener, socket, stop) => {
                    let distributor = ConnectionDistributor {
                        all: self.clone(),
                        worker: worker.clone(),
                        listener,
                        last: 0,
                    };
                    net::spawn_critical(distributor.accept(socket, stop));
                }
                WorkerCommand::Serve(listener, accepted) => {
                    spawn_local(connection::serve(worker.clone(), &listener, accepted));
                }
                WorkerCommand::Refresh(done) => {
                    let worker = worker.clone();
                    net::spawn_critical(
                        async move { drop(done.send(worker.review_streams().await)) },
                    );
                }
                WorkerCommand::Ping(pong) => drop(pong.send(())),
                WorkerCommand::CloseAfterNextRequest => worker.close_after_next_request(),
                WorkerCommand::Stop => worker.stop(),
                WorkerCommand::EndStreams(done) => {
                    let worker = worker.clone();
                    net::spawn_critical(async move { _ = done.send(worker.end_streams().await) });
                }
                WorkerCommand::FinishUploads(done) => {
                    spawn_local(async move {
                        net::leftovers_sent().await;
                        let _ = done.send(());
                    });
                }
                WorkerCommand::Exit(done) => {
                    worker.stop();
                    return Some(done);
                }
            }
        }
        None
    }
}

/// Gives each of a listener's connections to the worker that has the fewest.
struct ConnectionDistributor {
    all: Workers,
    worker: Rc<Worker>,
    listener: ListenerSnapshot,
    /// The worker that got the last connection. Ties go to the one after it.
    last: usize,
}

impl ConnectionDistributor {
    async fn accept(mut self, socket: ListenSocket, mut stop: oneshot::Receiver<StopAccepting>) {
        let mut acceptor = Acceptor::new(socket);
        let stop = loop {
            tokio::select! {
                biased;
                stop = &mut stop => break stop,
                (socket, peer) = acceptor.accept() => self.distribute(socket, peer),
            }
        };
        let Ok(StopAccepting { take_queued, done }) = stop else { return };
        let queued = std::iter::from_fn(|| acceptor.accept_queued().ok());
        let most = if take_queued { MAX_QUEUED } else { 0 };
        queued.take(most).for_each(|(socket, peer)| self.distribute(socket, peer));
        drop(acceptor);
        let _ = done.send(());
    }

    fn distribute(&mut self, socket: TcpStream, peer: SocketAddr) {
        let state = &self.listener.state;
        let limit = self.worker.listener(&self.listener).config().max_connections;
        let open = state.connections.load(Relaxed);
        if open >= limit + MAX_SURPLUS {
            let failure = Failure::TooManyConnections;
            state.local_responses.of(self.worker.index).add(failure.cause(), failure.status());
            return;
        }
        let count = self.all.count();
        let candidates = (1..=count).map(|step| (self.last + step) % count);
        self.last = candidates.min_by_key(|&w| self.all.loads.of(w).load(Relaxed)).unwrap_or(0);
        state.connections.fetch_add(1, Relaxed);
        self.all.loads.of(self.last).fetch_add(1, Relaxed);

        let listener = &self.listener;
        let accepted = Accepted { socket, peer: peer.ip(), surplus: open >= limit };
        if self.last == self.worker.index {
            spawn_local(connection::serve(self.worker.clone(), listener, accepted));
        } else {
            self.all.send(self.last, WorkerCommand::Serve(listener.clone(), accepted));
        }
    }
}
