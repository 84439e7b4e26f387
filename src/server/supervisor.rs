//! Applies configurations: the first, each reload, and each change that a source of
//! upstreams reports.

use std::rc::Rc;
use std::sync::Arc;

use tracing::{error, info, warn};

use super::listeners::{BoundSockets, Listeners};
use super::publisher::{DesiredState, Event, Publisher};
use super::sessions::Sessions;
use super::{FILES, access_log};
use crate::config::{AccessLog, Config, Source};
use crate::diff;
use crate::pool::{Membership, Reason};
use crate::process::Process;
use crate::route::Router;
use crate::runtime::line_writer::LineWriter;
use crate::worker::Snapshot;

pub struct Supervisor {
    pub config: Arc<Config>,
    pub listeners: Listeners,
    /// Whether the files could be loaded when they were last read.
    pub files_are_valid: bool,
    /// The `workers` that the process started with.
    workers: Option<usize>,
    source: Source,
    process: Rc<Process>,
    publisher: Publisher,
    membership: Membership,
    sessions: Sessions,
    /// The next snapshot, but for its pools.
    base: Snapshot,
}

/// The results of every step of a reload that can fail.
struct PreparedReload {
    config: Config,
    sockets: BoundSockets,
    access_log: Option<LineWriter>,
}

impl Supervisor {
    pub fn new(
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
            config: config.into(),
            listeners,
            source,
            process,
            publisher,
            membership,
            base: Snapshot::default(),
        }
    }

    pub async fn start(&mut self) -> Result<(), String> {
        let sockets = self.listeners.prepare(&self.config)?;
        self.base.access_log = self.open_access_log(&self.config).await?;
        // Probes and scrapes get answers while the first checks run.
        self.listeners.switch_admin(&sockets);
        self.commit(sockets).await;
        Ok(())
    }

    /// All or nothing: every step that can fail comes before the first that changes anything.
    pub async fn reload(&mut self) -> bool {
        let result = match self.prepare().await {
            Ok(PreparedReload { config, sockets, access_log }) => {
                let running = self.process.workers();
                if ![self.workers, Some(running)].contains(&config.server.workers) {
                    warn!("a change of `workers` needs a restart; {running} stay in use");
                }
                let changes = diff::routing_changes(&self.config, &config);
                self.config = config.into();
                self.base.access_log = access_log;
                self.commit(sockets).await;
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

    /// Takes up what the sources of upstreams now say.
    pub async fn update_members(&mut self, reason: Reason) {
        self.membership.update(&self.config).await;
        self.publish(reason).await;
    }

    /// Blocks until the access log is written, or for a second.
    pub fn drain_access_log(&self) {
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
        // Binding comes last. A new socket queues clients at once, and a later failure would reset them.
        let sockets = self.listeners.prepare(&config).map_err(|error| vec![error])?;
        Ok(PreparedReload { config, sockets, access_log })
    }

    async fn commit(&mut self, sockets: BoundSockets) {
        self.config.warnings.iter().for_each(|warning| warn!("{}", warning.summary()));
        self.process.sources.follow(&self.config).await;
        self.membership.update(&self.config).await;
        self.base.store = self.sessions.configure(&self.config, &self.membership.pools()).await;
        self.base.listeners = sockets.listeners();
        self.base.router = Arc::new(Router::new(&self.config));
        self.publish(Reason::Reload).await;
        self.listeners.switch(sockets).await;
    }

    async fn publish(&self, reason: Reason) {
        let desired = DesiredState { snapshot: self.base.clone(), pools: self.membership.pools() };
        self.publisher.publish(Event::Desired(desired, reason)).await;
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
