//! A process from its start until it is stopped or replaced.

use std::future::pending;
use std::rc::Rc;

use futures_util::future::LocalBoxFuture;
use tokio::sync::{mpsc, watch};
use tracing::{error, info, warn};

use super::error::StartError;
use super::file_watch::FileWatch;
use super::signals::Signals;
use super::supervisor::Supervisor;
use super::systemd;
use super::upgrade::{Handover, Link, Links, Predecessor, Program, Step, Successor};
use super::workers::Workers;
use crate::control::{Control, UpgradeRequest};
use crate::net::Task;
use crate::pool::Reason;
use crate::process::{Phase, Process};
use crate::state::{self, Journal, StateDir, Tables};

const UPGRADE_UNDER_WAY: &str = "an upgrade is already under way";

pub(crate) struct Running {
    pub supervisor: Supervisor,
    pub workers: Workers,
    pub process: Rc<Process>,
    pub signals: Signals,
    pub member_changes: MemberChanges,
    pub state_dir: Option<StateDir>,
    pub journal: Option<Rc<Journal>>,
    /// Serves the control socket.
    pub control: Option<Task>,
    /// The process that this one has replaced, if any. It may have ended.
    pub older: Option<Link>,
    links: Rc<Links>,
}

/// An upgrade that is under way.
struct Attempt<'a> {
    result: LocalBoxFuture<'a, Result<Successor, String>>,
    request: Option<UpgradeRequest>,
}

/// An upgrade whose new process is serving.
pub(crate) struct Replacement {
    pub successor: Successor,
    /// `None` if a signal asked for it.
    pub request: Option<UpgradeRequest>,
}

impl Running {
    pub(crate) fn new(
        supervisor: Supervisor,
        workers: Workers,
        process: Rc<Process>,
        signals: Signals,
        state_dir: Option<StateDir>,
    ) -> Self {
        let sources = process.sources.changes();
        Self {
            member_changes: MemberChanges { process: process.clone(), sources },
            links: Links::new(process.clone()),
            supervisor,
            workers,
            process,
            signals,
            state_dir,
            journal: None,
            control: None,
            older: None,
        }
    }

    /// No request is accepted before the held keys and drains are in place. `predecessor` is left
    /// there if the start fails, so that it can be told why.
    pub(crate) async fn start(
        &mut self,
        predecessor: &mut Option<Predecessor>,
        upgrades: mpsc::Sender<UpgradeRequest>,
    ) -> Result<(), StartError> {
        let sockets = self.supervisor.start(predecessor.is_some()).await?;
        if let Some(predecessor) = predecessor.take() {
            self.older = Some(predecessor.copy_state(&self.links).await?);
            Tables::of(&self.process.snapshot()).sort();
        } else if let Some(state_dir) = &self.state_dir {
            state::restore(&state_dir.path, &self.process).await;
        }
        let changes = self.state_dir.as_ref().map(|_| Journal::follow(&self.process));
        self.supervisor.finish_start().await;
        self.supervisor.listeners.switch(sockets).await;
        self.process.phase.set(Phase::Ready);
        if let Some(older) = &mut self.older {
            Predecessor::take_over(older).await;
            systemd::set_main_process(true);
        }
        if let Some((state_dir, changes)) = self.state_dir.as_ref().zip(changes) {
            let journal = Rc::new(Journal::start(&state_dir.path, self.process.clone(), changes));
            self.journal = Some(journal.clone());
            let control = Control { process: self.process.clone(), journal, upgrades };
            self.control = state_dir.socket.as_ref().map(|it| control.serve(it)).transpose()?;
        }
        systemd::ready("Serving");
        info!(version = env!("CARGO_PKG_VERSION"), workers = self.workers.count(), "ready");
        Ok(())
    }

    /// Follows changes until a new process serves. `program` is what an upgrade starts, or why
    /// there can be none.
    ///
    /// Reloads and upgrades take turns. Any number of signals during either cause one more reload,
    /// which reads the newest files.
    pub(crate) async fn serve(
        &mut self,
        program: Result<&Program, &str>,
        mut upgrades: mpsc::Receiver<UpgradeRequest>,
        mut files: Option<FileWatch>,
    ) -> Replacement {
        let mut attempt: Option<Attempt> = None;
        loop {
            let is_upgrading = attempt.is_some();
            let files_changed = async {
                let Some(files) = &mut files else { return pending().await };
                let Supervisor { config, files_are_valid, .. } = &self.supervisor;
                files.changed(config.tls_files(), *files_are_valid).await;
            };
            let attempt_ended = async {
                let Some(attempt) = &mut attempt else { return pending().await };
                (&mut attempt.result).await
            };
            tokio::select! {
                _ = self.signals.reload.recv(), if !is_upgrading => self.reload(&mut files).await,
                () = files_changed, if !is_upgrading => self.reload(&mut files).await,
                reason = self.member_changes.next() => self.supervisor.update_members(reason).await,
                _ = self.signals.upgrade.recv() => self.begin_upgrade(program, &mut attempt, None),
                Some(request) = upgrades.recv() => {
                    self.begin_upgrade(program, &mut attempt, Some(request));
                }
                result = attempt_ended => {
                    let request = attempt.take().and_then(|attempt| attempt.request);
                    match result {
                        Ok(successor) => return Replacement { successor, request },
                        Err(cause) => report_failed_upgrade(&cause, request),
                    }
                }
            }
        }
    }

    async fn reload(&mut self, files: &mut Option<FileWatch>) {
        systemd::reloading();
        if let Some(files) = files {
            files.note_reading().await;
        }
        if self.supervisor.reload().await {
            self.tell_older(Step::Reloaded);
            systemd::ready("Serving");
        } else {
            systemd::ready("Serving the old configuration: the last reload failed");
        }
    }

    pub(crate) fn tell_older(&self, step: Step) {
        if let Some(older) = &self.older {
            older.send(step);
        }
    }

    fn begin_upgrade<'a>(
        &self,
        program: Result<&'a Program, &str>,
        attempt: &mut Option<Attempt<'a>>,
        request: Option<UpgradeRequest>,
    ) {
        if attempt.is_some() {
            warn!("{UPGRADE_UNDER_WAY}");
            request.into_iter().for_each(|it| _ = it.send(Err(UPGRADE_UNDER_WAY.to_owned())));
            return;
        }
        let program = match program {
            Ok(program) => program,
            Err(cause) => return report_failed_upgrade(cause, request),
        };
        let snapshot = self.process.snapshot();
        match Handover::new(&self.supervisor.listeners, self.state_dir.as_ref(), &snapshot) {
            Ok(handover) => {
                let result = Box::pin(Successor::start(program, handover, self.links.clone()));
                *attempt = Some(Attempt { result, request });
            }
            Err(error) => report_failed_upgrade(&format!("cannot copy a socket: {error}"), request),
        }
    }
}

fn report_failed_upgrade(cause: &str, request: Option<UpgradeRequest>) {
    let message = format!("upgrade failed, and the old process serves on: {cause}");
    error!("{message}");
    if let Some(request) = request {
        let _ = request.send(Err(message));
    }
}

/// What changes the pools' members between reloads: their sources, and drains.
pub(crate) struct MemberChanges {
    process: Rc<Process>,
    sources: watch::Receiver<Reason>,
}

impl MemberChanges {
    pub(crate) async fn next(&mut self) -> Reason {
        tokio::select! {
            Ok(()) = self.sources.changed() => *self.sources.borrow_and_update(),
            () = self.process.drains_changed.notified() => Reason::Drain,
        }
    }
}
