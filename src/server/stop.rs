//! The end of a process: after a stop signal, or after a new process has taken its place.

use std::future::pending;
use std::time::Duration;

use futures_util::FutureExt;
use rustix::process::Signal;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::{info, warn};

use super::running::{Replacement, Running};
use super::signals::StopSignals;
use super::systemd;
use super::upgrade::{Link, Step, Successor};
use super::workers::Workers;
use crate::control::Upgraded;
use crate::process::Phase;
use crate::runtime::{overlap, supervision};

const CONNECTIONS_POLL: Duration = Duration::from_millis(10);
/// When a critical task or the successor has died, a new process should start soon, so this one
/// waits less long for its work.
const MAX_WAIT_AFTER_LOSS: Duration = Duration::from_secs(5);
/// A replaced process stays at least this long, to answer what its admin listener and its control
/// socket have accepted, and to report the upstreams that the new configuration has removed.
const MIN_STAY: Duration = Duration::from_millis(1200);
/// Time for an older process to close its streams, beyond its own `shutdown_timeout`.
const OLDER_MARGIN: Duration = Duration::from_secs(3);
/// Time for the clients of streams that were ended to read that and close.
const CLOSE_WAIT: Duration = Duration::from_millis(250);

/// How a stop treats the work that is left.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Stop {
    /// Requests and streams get `shutdown_timeout`.
    Graceful,
    /// Streams are ended now, and requests get `shutdown_timeout`.
    EndStreams,
    AfterLoss,
    AtOnce,
}

impl Running {
    /// Lets go of everything that the successor now has. This must not be cancelled.
    pub(crate) async fn hand_over(&mut self, successor: &Successor) {
        systemd::hand_over_to(successor.pid);
        self.control = None;
        self.workers.close_after_next_request();
        self.supervisor.listeners.close_all().await;
        self.close_state_dir().await;
        successor.link.send(Step::Released);
        let Successor { pid, version, .. } = successor;
        let connections = self.workers.connections();
        info!(new_pid = pid, version, connections, "upgraded; this process ends with its streams");
    }

    /// Serves the streams that are left, and keeps to the successor's configuration meanwhile so
    /// that they close when their keys move. A process stays as long as an older one does, whose
    /// only way to the newest is through it.
    pub(crate) async fn serve_remaining_streams(&mut self, replacement: &mut Replacement) -> Stop {
        let replaced_at = Instant::now();
        let Replacement { successor, request } = replacement;
        let can_follow = self.follow_reload().await;
        if let Some(request) = request.take() {
            let upgraded = Upgraded { pid: successor.pid, version: successor.version.clone() };
            let _ = request.send(Ok(upgraded));
        }
        let earliest_end = Instant::now() + MIN_STAY;
        if !can_follow {
            return Stop::EndStreams;
        }
        loop {
            let deadline = replaced_at + self.supervisor.config.server.upgrade_timeout;
            let finished = async {
                sleep_until(earliest_end).await;
                ended(&mut self.older).await;
                connections_closed(&self.workers).await;
            };
            tokio::select! {
                () = finished => return Stop::Graceful,
                () = sleep_until(deadline.max(earliest_end)) => {
                    info!(connections = self.workers.connections(), "upgrade_timeout has passed");
                    return Stop::EndStreams;
                }
                reason = self.member_changes.next() => self.supervisor.update_members(reason).await,
                // The signal may have come during the upgrade, after the successor read its files.
                _ = self.signals.reload.recv() => successor.signal(Signal::HUP),
                _ = self.signals.upgrade.recv() => {
                    warn!(new_pid = successor.pid, "this process was replaced; signal the new one");
                }
                step = successor.link.next() => match step {
                    Some(Step::Reloaded) if !self.follow_reload().await => return Stop::EndStreams,
                    Some(Step::Stop) => return Stop::Graceful,
                    Some(Step::StopAtOnce) => return Stop::AtOnce,
                    Some(_) => {}
                    None => {
                        warn!(new_pid = successor.pid, "the new process has ended; stopping too");
                        return Stop::AfterLoss;
                    }
                },
            }
        }
    }

    async fn follow_reload(&mut self) -> bool {
        self.tell_older(Step::Reloaded);
        let result = self.supervisor.follow_successor().await;
        if let Err(problems) = &result {
            let cause = problems.0.first().map(|problem| problem.summary());
            warn!(
                cause,
                "this replaced process cannot read the new configuration, so its streams end"
            );
        }
        result.is_ok()
    }

    /// Older processes stop with this one.
    pub(crate) async fn stop(
        &mut self,
        stop: Stop,
        signals: &mut StopSignals,
        mut successor: Option<Successor>,
    ) {
        let limit = self.supervisor.config.server.shutdown_timeout;
        let limit = if stop == Stop::AfterLoss { limit.min(MAX_WAIT_AFTER_LOSS) } else { limit };
        // Probes that still reach a replaced process must not take the machine out of service.
        if successor.is_none() {
            self.process.phase.set(Phase::Stopping);
        }
        systemd::stopping(limit);
        let hurried_by_successor = async {
            let Some(Successor { link, .. }) = &mut successor else { return pending().await };
            while let Some(step) = link.next().await {
                if step == Step::StopAtOnce {
                    return;
                }
            }
            pending().await
        };
        let is_hurried = stop == Stop::AtOnce
            || tokio::select! {
                () = self.finish_work(stop, limit) => false,
                () = signals.next() => true,
                () = hurried_by_successor => true,
            };
        if is_hurried {
            warn!(connections = self.workers.connections(), "stopping at once");
            self.tell_older(Step::StopAtOnce);
        }
        let older = timeout(OLDER_MARGIN, ended(&mut self.older)).map(drop);
        tokio::join!(end_streams(&self.workers), older);
        self.workers.exit().await;
        overlap::wait_for_all().await;
        self.supervisor.sessions.stop().await;
        self.close_state_dir().await;
        self.supervisor.drain_access_log();
    }

    async fn finish_work(&mut self, stop: Stop, limit: Duration) {
        self.tell_older(Step::Stop);
        self.workers.stop();
        self.supervisor.listeners.stop_accepting(|_| true).await;
        info!(connections = self.workers.connections(), "stopping once the work in flight is done");
        if stop != Stop::Graceful && supervision::lost().is_none() {
            self.workers.end_streams().await;
        }
        let finished = async {
            connections_closed(&self.workers).await;
            ended(&mut self.older).await;
        };
        if timeout(limit, finished).await.is_err() {
            let connections = self.workers.connections();
            warn!(connections, "shutdown_timeout has passed; closing the rest");
        }
    }

    async fn close_state_dir(&mut self) {
        if let Some(journal) = self.journal.take() {
            journal.close().await;
        }
        self.control = None;
        self.state_dir = None;
    }
}

/// Closes the open streams as it does those whose keys have moved, so that their clients reconnect.
async fn end_streams(workers: &Workers) {
    if workers.end_streams().await {
        let _ = timeout(CLOSE_WAIT, connections_closed(workers)).await;
    }
}

async fn connections_closed(workers: &Workers) {
    while workers.connections() > 0 {
        sleep(CONNECTIONS_POLL).await;
    }
    workers.finish_uploads().await;
}

async fn ended(process: &mut Option<Link>) {
    if let Some(link) = process {
        while link.next().await.is_some() {}
    }
}
