//! Applies configurations: the first, each reload, and each change that a source of
//! upstreams reports.

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use tracing::{error, info, warn};

use super::error::StartError;
use super::listeners::{BoundSockets, Listeners};
use super::publisher::{DesiredState, Publisher, PublisherEvent};
use super::sessions::Sessions;
use super::{FILES, access_log};
use crate::config::{AccessLog, Config, Problems, Source, UpstreamSource};
use crate::diff;
use crate::pool::{InheritedHealth, Members, Membership, Reason};
use crate::process::Process;
use crate::route::Router;
use crate::runtime::clock;
use crate::runtime::line_writer::LineWriter;
use crate::worker::{ListenerSnapshot, Snapshot};

pub(crate) struct Supervisor {
    pub config: Arc<Config>,
    pub listeners: Listeners,
    /// Whether the files could be loaded when they were last read.
    pub files_are_valid: bool,
    /// The `workers` that the process started with.
    workers: Option<usize>,
    /// The `state_dir` that the process started with.
    state_dir: Option<PathBuf>,
    source: Source,
    process: Rc<Process>,
    publisher: Publisher,
    membership: Membership,
    pub sessions: Sessions,
    /// The next snapshot, without its pools.
    base: Snapshot,
}

/// The results of every step of a reload that can fail.
struct PreparedReload {
    config: Config,
    sockets: BoundSockets,
    access_log: Option<LineWriter>,
}

impl Supervisor {
    pub(crate) fn new(
        source: Source,
        config: Config,
        process: Rc<Process>,
        listeners: Listeners,
        publisher: Publisher,
    ) -> Self {
        let membership = Membership::new(
            process.sources.clone(),
            process.counter_registry.clone(),
            Rc::new(|upstream, settings| Box::pin(upstream.probe(settings))),
            publisher.on_health_change(),
        );
        Self {
            sessions: Sessions::start(&process),
            files_are_valid: true,
            workers: config.server.workers,
            state_dir: config.server.state_dir.clone(),
            config: config.into(),
            listeners,
            source,
            process,
            publisher,
            membership,
            base: Snapshot::default(),
        }
    }

    pub(crate) fn inherit_health(&mut self, health: Vec<InheritedHealth>) {
        self.membership.inherited_health = health.into_iter().collect();
    }

    /// Publishes the first snapshot, and returns the sockets, which are not served yet.
    pub(crate) async fn start(&mut self, is_upgrade: bool) -> Result<BoundSockets, StartError> {
        let sockets = self.listeners.prepare(&self.config).map_err(StartError::Listen)?;
        self.base.access_log =
            self.open_access_log(&self.config).await.map_err(StartError::Listen)?;
        // Probes and scrapes get answers while the first checks run. In an upgrade the old process
        // gives them, and is ready.
        if !is_upgrade {
            self.listeners.switch_admin(&sockets);
        }
        self.config.warnings.iter().for_each(|warning| warn!("{}", warning.summary()));
        self.apply_config(sockets.listeners()).await;
        // While DNS or Kubernetes does not answer, only the old process knows the upstreams.
        let inherited = &self.membership.inherited_health;
        let is_lost =
            |pool: &&Arc<Members>| pool.is_empty() && inherited.has_any_up(&pool.config.name);
        match self.membership.pools().iter().find(is_lost) {
            Some(pool) => Err(StartError::EmptyPool(pool.config.name.clone())),
            None => Ok(sockets),
        }
    }

    /// Takes up the keys and drains that have been restored or handed over.
    pub(crate) async fn finish_start(&mut self) {
        let inherited = std::mem::take(&mut self.membership.inherited_health);
        let pools = self.membership.pools();
        let is_fixed = |pool: &Arc<Members>| {
            pool.config.upstreams.iter().all(|it| matches!(it.source, UpstreamSource::One { .. }))
        };
        for pool in &pools {
            // An upstream that may yet be discovered, or that only other replicas have, is not
            // gone.
            let group = &pool.group;
            if !pools.iter().filter(|other| other.group.name == group.name).all(is_fixed) {
                continue;
            }
            for holder in group.holders.all() {
                if self.base.store.is_none() || inherited.has(&pool.config.name, &holder.name) {
                    let mut replica = self.process.replica.borrow_mut();
                    replica.note_formerly_listed(&group.name, &holder.name, clock::micros_now());
                }
            }
        }
        self.update_members(Reason::Drain).await;
    }

    /// A reload for a process that has been replaced, and so has no sockets to bind.
    pub(crate) async fn follow_successor(&mut self) -> Result<(), Problems> {
        let source = self.source.clone();
        let config = FILES.run(move || source.load()).await?;
        if let Ok(access_log) = self.open_access_log(&config).await {
            self.base.access_log = access_log;
        }
        let mut unmatched = config.listeners.clone();
        let mut listeners = self.base.listeners.clone();
        for listener in &mut listeners {
            if let Some(index) =
                unmatched.iter().position(|it| it.address == listener.config.address)
            {
                listener.config = unmatched.remove(index);
            }
        }
        self.config = config.into();
        self.apply_config(listeners).await;
        Ok(())
    }

    /// All or nothing: every step that can fail comes before the first that changes anything.
    pub(crate) async fn reload(&mut self) -> bool {
        let result = match self.prepare().await {
            Ok(PreparedReload { config, sockets, access_log }) => {
                let running = self.process.workers();
                if ![self.workers, Some(running)].contains(&config.server.workers) {
                    warn!("a change of `workers` needs a restart; {running} stay in use");
                }
                if config.server.state_dir != self.state_dir {
                    warn!("a change of `state_dir` needs a restart or an upgrade");
                }
                let changes = diff::routing_changes(&self.config, &config);
                self.config = config.into();
                self.base.access_log = access_log;
                self.config.warnings.iter().for_each(|warning| warn!("{}", warning.summary()));
                self.apply_config(sockets.listeners()).await;
                self.listeners.switch(sockets).await;
                changes.iter().for_each(|change| info!("{change}"));
                Ok(())
            }
            Err(errors) => {
                self.reopen_access_log().await;
                Err(errors)
            }
        };
        self.process.note_reload(result.as_ref().err().map(|errors| errors.join("\n")));
        match &result {
            Ok(()) => info!("configuration reloaded"),
            Err(errors) => {
                errors.iter().for_each(|cause| error!("{cause}"));
                error!("reload failed; the old configuration keeps serving");
            }
        }
        result.is_ok()
    }

    /// Takes up what the sources of upstreams now say, and the drains that commands have ordered.
    pub(crate) async fn update_members(&mut self, reason: Reason) {
        let version = self.process.replica.borrow().drains_version();
        self.membership.set_drains(self.process.replica.borrow().drains());
        self.membership.update(&self.config).await;
        self.publish(reason).await;
        self.process.drains_in_force.send_replace(version);
    }

    /// Blocks until the access log is written, or for a second.
    pub(crate) fn drain_access_log(&self) {
        self.base.access_log.iter().for_each(LineWriter::drain);
    }

    async fn prepare(&mut self) -> Result<PreparedReload, Vec<String>> {
        let source = self.source.clone();
        let loaded = FILES.run(move || source.load()).await;
        self.files_are_valid = loaded.is_ok();
        let config = loaded.map_err(|problems| {
            problems.0.iter().map(|problem| problem.summary()).collect::<Vec<_>>()
        })?;
        let access_log = self.open_access_log(&config).await.map_err(|error| vec![error])?;
        // Binding comes last. A new socket queues clients at once, and a later failure would reset
        // them.
        let sockets = self.listeners.prepare(&config).map_err(|error| vec![error])?;
        Ok(PreparedReload { config, sockets, access_log })
    }

    async fn apply_config(&mut self, listeners: Vec<ListenerSnapshot>) {
        self.process.sources.follow(&self.config).await;
        self.membership.update(&self.config).await;
        self.base.store = self.sessions.configure(&self.config, &self.membership.pools()).await;
        self.base.listeners = listeners;
        self.base.router = Arc::new(Router::new(&self.config));
        self.publish(Reason::Reload).await;
    }

    async fn publish(&self, reason: Reason) {
        let desired = DesiredState { snapshot: self.base.clone(), pools: self.membership.pools() };
        self.publisher.publish(PublisherEvent::Desired(desired, reason)).await;
        self.sessions.tick_now();
    }

    /// Log rotation sends SIGHUP too, and must work while the files are broken.
    async fn reopen_access_log(&mut self) {
        match self.open_access_log(&self.config).await {
            Ok(access_log) => {
                self.base.access_log = access_log;
                self.publish(Reason::Reload).await;
            }
            Err(cause) => error!("{cause}"),
        }
    }

    async fn open_access_log(&self, config: &Config) -> Result<Option<LineWriter>, String> {
        let wanted = &config.server.access_log;
        // Standard output is not rotated, so its writer is kept rather than opened again.
        if *wanted == AccessLog::Stdout
            && self.config.server.access_log == *wanted
            && self.base.access_log.is_some()
        {
            return Ok(self.base.access_log.clone());
        }
        access_log::open(wanted).await
    }
}
