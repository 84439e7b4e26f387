//! The running proxy: its start, its signals and its stop.

mod access_log;
mod connection;
mod error;
mod file_watch;
#[cfg(fuzzing)]
#[path = "../fuzz/server.rs"]
pub(crate) mod fuzz;
#[cfg(test)]
mod generated_changes;
mod housekeeping;
mod listeners;
mod publisher;
mod running;
mod sessions;
mod signals;
mod sockets;
mod stop;
mod supervisor;
mod systemd;
mod upgrade;
mod workers;

use std::rc::Rc;
use std::sync::Arc;

use arc_swap::ArcSwap;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::sync::mpsc;
use tracing::{debug, info};

pub(crate) use error::StartError;
pub(crate) use listeners::BoundAddresses;
pub(crate) use sockets::explain_bind_error;

use crate::config::Source;
use crate::net::Offload;
use crate::process::Process;
use crate::runtime::supervision;
use crate::state::StateDir;
use file_watch::FileWatch;
use listeners::Listeners;
use publisher::Publisher;
use running::Running;
use signals::{Signals, StopSignals};
use stop::Stop;
use supervisor::Supervisor;
use upgrade::{Inheritance, Predecessor, Program};
use workers::Workers;

/// Files are opened and read on this thread, because a file system can hang.
static FILES: Offload = Offload::new("files");

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum RunMode {
    Run,
    /// A change of the files reloads, as SIGHUP does.
    RunAndWatch,
    /// The process also has the backends, so no other can take its place.
    Demo,
}

/// Serves until a signal stops it or a new process replaces it. It has to run in a
/// [`net::runtime`](crate::net::runtime).
pub(crate) async fn run(
    source: Source,
    mode: RunMode,
    on_ready: impl FnOnce(BoundAddresses),
) -> Result<(), StartError> {
    // Signals come first, since each of these ends a process that has no handler for it.
    let signals = (Signals::new()?, StopSignals::new()?);
    let (mut predecessor, inheritance) = Predecessor::meet().await?.unzip();
    systemd::set_main_process(predecessor.is_none());
    let result = serve(source, mode, signals, &mut predecessor, inheritance, on_ready).await;
    if let (Err(error), Some(predecessor)) = (&result, predecessor) {
        predecessor.report_failure(error.to_string()).await;
    }
    result
}

async fn serve(
    source: Source,
    mode: RunMode,
    (signals, mut stop_signals): (Signals, StopSignals),
    predecessor: &mut Option<Predecessor>,
    inheritance: Option<Inheritance>,
    on_ready: impl FnOnce(BoundAddresses),
) -> Result<(), StartError> {
    let program = Program::of_this_process();
    let program = match mode {
        RunMode::Demo => Err("the demo cannot be upgraded; try it with `ringway run`"),
        _ if std::process::id() == 1 => Err("a container ends with its process 1; replace it"),
        _ => Ok(&program),
    };
    let Inheritance { listeners, mut from_systemd, state_lock, control_socket, health } =
        inheritance.unwrap_or_default();
    from_systemd.extend(sockets::inherit().map_err(StartError::Listen)?);
    raise_file_limit();
    let files = match &source {
        Source::Files(path) if mode == RunMode::RunAndWatch => {
            Some(FileWatch::new(path.clone()).await)
        }
        _ => None,
    };
    let config = source.load().map_err(StartError::Config)?;
    let state_dir = config.server.state_dir.as_ref();
    let state_dir =
        state_dir.map(|it| StateDir::open(it, state_lock, control_socket)).transpose()?;

    let snapshot = Arc::new(ArcSwap::default());
    let available = || std::thread::available_parallelism().map_or(1, usize::from);
    let workers = Workers::start(config.server.workers.unwrap_or_else(available), &snapshot)?;
    let process = Rc::new(Process::new(snapshot.clone(), workers.loads.clone()));
    let listeners = Listeners::new(workers.clone(), process.clone(), from_systemd, listeners);
    let (publisher, _publishing) = Publisher::start(snapshot, workers.clone());
    let mut supervisor = Supervisor::new(source, config, process.clone(), listeners, publisher);
    supervisor.inherit_health(health);
    let _watchdog = systemd::feed_watchdog(workers.clone());
    let _housekeeping = housekeeping::start(process.clone());
    let mut running = Running::new(supervisor, workers, process, signals, state_dir);

    let serving = async {
        let (upgrades, upgrade_requests) = mpsc::channel(1);
        running.start(predecessor, upgrades).await?;
        on_ready(running.supervisor.listeners.addresses());
        Ok::<_, StartError>(running.serve(program, upgrade_requests, files).await)
    };
    let (stop, successor) = match until_stopped(serving, &mut stop_signals).await {
        Err(stop) => (stop, None),
        Ok(replacement) => {
            let mut replacement = replacement?;
            running.hand_over(&replacement.successor).await;
            let remaining = running.serve_remaining_streams(&mut replacement);
            let (Ok(stop) | Err(stop)) = until_stopped(remaining, &mut stop_signals).await;
            (stop, Some(replacement.successor))
        }
    };
    running.stop(stop, &mut stop_signals, successor).await;
    if let Some(part) = supervision::lost() {
        return Err(StartError::Lost(part));
    }
    info!("stopped");
    Ok(())
}

async fn until_stopped<T>(
    work: impl Future<Output = T>,
    signals: &mut StopSignals,
) -> Result<T, Stop> {
    tokio::select! {
        biased;
        () = signals.next() => Err(Stop::Graceful),
        () = supervision::loss() => Err(Stop::AfterLoss),
        result = work => Ok(result),
    }
}

/// The usual soft limit of 1,024 only protects programs that use `select`, and Ringway does not.
fn raise_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        debug!("cannot raise the limit on open files: {error}");
    }
}
