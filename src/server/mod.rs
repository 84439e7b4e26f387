//! The running proxy: its start, its signals and its stop.

mod access_log;
mod connection;
mod file_watch;
#[cfg(fuzzing)]
#[path = "../fuzz/server.rs"]
pub mod fuzz;
#[cfg(test)]
mod generated_changes;
mod housekeeping;
mod listeners;
mod publisher;
mod sessions;
mod sockets;
mod supervisor;
mod systemd;
mod workers;

use std::future::pending;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;
use tracing::{debug, info, warn};

pub use listeners::BoundAddresses;
pub use sockets::explain_bind_error;

use crate::config::{Problems, Source};
use crate::net::Offload;
use crate::pool::Reason;
use crate::process::{Phase, Process};
use crate::runtime::supervision;
use file_watch::FileWatch;
use listeners::Listeners;
use publisher::Publisher;
use supervisor::Supervisor;
use workers::Workers;

const DRAINED_POLL: Duration = Duration::from_millis(10);
/// When a critical task has died the process should be replaced soon, so it drains for less long.
const MAX_DRAIN_AFTER_LOSS: Duration = Duration::from_secs(5);

/// Files are opened and read on this thread, because a file system can hang.
static FILES: Offload = Offload::new("files");

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("{0}")]
    Config(Problems),
    #[error("{0}")]
    Listen(String),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
    #[error("stopped, since a part that the process needs has died: {0}")]
    Lost(&'static str),
}

/// Serves until a signal stops it. With `watch`, a change of the files reloads as SIGHUP does.
/// It has to run in a [`net::runtime`](crate::net::runtime).
pub async fn run(
    source: Source,
    watch: bool,
    on_ready: impl FnOnce(BoundAddresses),
) -> Result<(), StartError> {
    // Signals come first, since each of these ends a process that has no handler for it.
    let mut hangup = signal(SignalKind::hangup())?;
    let mut stop = StopSignals::new()?;
    let inherited = sockets::inherit().map_err(StartError::Listen)?;
    raise_file_limit();
    let mut files = match &source {
        Source::Files(path) if watch => Some(FileWatch::new(path.clone()).await),
        _ => None,
    };
    let config = source.load().map_err(StartError::Config)?;

    let snapshot = Arc::new(ArcSwap::default());
    let available = || std::thread::available_parallelism().map_or(1, usize::from);
    let workers = Workers::start(config.server.workers.unwrap_or_else(available), &snapshot)?;
    let process = Rc::new(Process::new(snapshot.clone(), workers.loads.clone()));
    let listeners = Listeners::new(workers.clone(), process.clone(), inherited);
    let (publisher, _publishing) = Publisher::start(snapshot, workers.clone());
    let mut supervisor = Supervisor::new(source, config, process.clone(), listeners, publisher);

    let _watchdog = systemd::feed_watchdog(workers.clone());
    let _housekeeping = housekeeping::start(process.clone());

    let source_changes = process.sources.changes();
    let serving = async {
        supervisor.start().await.map_err(StartError::Listen)?;
        process.phase.set(Phase::Ready);
        systemd::ready("Serving");
        info!(version = env!("CARGO_PKG_VERSION"), workers = workers.count(), "ready");
        on_ready(supervisor.listeners.addresses());
        follow_changes(&mut supervisor, &mut hangup, source_changes, files.as_mut()).await;
        Ok::<_, StartError>(())
    };
    tokio::select! {
        result = serving => result?,
        () = stop.next() => {}
        () = supervision::loss() => {}
    }

    process.phase.set(Phase::Stopping);
    systemd::stopping(supervisor.config.server.shutdown_timeout);
    tokio::select! {
        () = drain(&mut supervisor, &workers) => {}
        () = stop.next() => warn!(connections = workers.connections(), "stopping at once"),
    }
    workers.exit().await;
    supervisor.drain_access_log();
    if let Some(part) = supervision::lost() {
        return Err(StartError::Lost(part));
    }
    info!("stopped");
    Ok(())
}

/// Never returns. Any number of signals during a reload cause one more, which reads the newest files.
async fn follow_changes(
    supervisor: &mut Supervisor,
    hangup: &mut Signal,
    mut source_changes: watch::Receiver<Reason>,
    mut files: Option<&mut FileWatch>,
) {
    loop {
        let files_changed = async {
            let Some(files) = &mut files else { return pending().await };
            files.changed(supervisor.config.tls_files(), supervisor.files_are_valid).await;
        };
        tokio::select! {
            _ = hangup.recv() => {}
            () = files_changed => {}
            Ok(()) = source_changes.changed() => {
                let reason = *source_changes.borrow_and_update();
                supervisor.update_members(reason).await;
                continue;
            }
        }
        systemd::reloading();
        if let Some(files) = &mut files {
            files.note_reading().await;
        }
        systemd::ready(match supervisor.reload().await {
            true => "Serving",
            false => "Serving the old configuration: the last reload failed",
        });
    }
}

async fn drain(supervisor: &mut Supervisor, workers: &Workers) {
    let limit = supervisor.config.server.shutdown_timeout;
    let limit = if supervision::lost().is_some() { limit.min(MAX_DRAIN_AFTER_LOSS) } else { limit };
    workers.stop();
    supervisor.listeners.stop_accepting(|_| true).await;
    info!(connections = workers.connections(), "stopping once the work in flight is done");
    let drained = async {
        while workers.connections() > 0 {
            tokio::time::sleep(DRAINED_POLL).await;
        }
    };
    if tokio::time::timeout(limit, drained).await.is_err() {
        warn!(connections = workers.connections(), "shutdown_timeout has passed; closing the rest");
    }
}

struct StopSignals([Signal; 2]);

impl StopSignals {
    fn new() -> io::Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

/// The usual soft limit of 1,024 only protects programs that use `select`, and Ringway does not.
fn raise_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        debug!("cannot raise the limit on open files: {error}");
    }
}
