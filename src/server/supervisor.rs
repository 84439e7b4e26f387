//! Applies configurations: the first, each reload, and each change that DNS brings.

use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::join_all;
use tokio::sync::Notify;
use tracing::{error, info, warn};

use super::listeners::{Layout, Listeners};
use super::publisher::{DesiredState, Publisher};
use super::{FILES, access_log};
use crate::admin::Process;
use crate::config::{AccessLog, Config, Server, Source};
use crate::dns::Query;
use crate::hold::Keeper;
use crate::pool::{CheckedMembers, Reason};
use crate::route::Router;
use crate::runtime::line_writer::LineWriter;
use crate::worker::Snapshot;

pub struct Supervisor {
    pub config: Arc<Config>,
    pub listeners: Listeners,
    pub dns_changed: Rc<Notify>,
    /// Whether the files could be loaded when they were last read.
    pub files_are_valid: bool,
    /// The `workers` that the process started with.
    workers: Option<usize>,
    source: Source,
    process: Rc<Process>,
    publisher: Publisher,
    /// One for each of the configuration's pools.
    staff: Vec<CheckedMembers>,
    store: Option<Keeper>,
    /// All that is published but the pools.
    frame: Snapshot,
}

impl Supervisor {
    pub fn new(
        source: Source,
        config: Config,
        process: Rc<Process>,
        listeners: Listeners,
        publisher: Publisher,
    ) -> Self {
        let (dns_changed, staff, store, frame) = Default::default();
        Self {
            files_are_valid: true,
            workers: config.server.workers,
            config: config.into(),
            listeners,
            dns_changed,
            source,
            process,
            publisher,
            staff,
            store,
            frame,
        }
    }

    pub async fn start(&mut self) -> Result<(), String> {
        let layout = self.listeners.prepare(&self.config)?;
        self.frame.access_log = self.open_access_log(&self.config).await?;
        // Probes and scrapes get answers while the first checks run.
        self.listeners.switch_admin(&layout);
        self.commit(layout).await;
        Ok(())
    }

    /// All or nothing: every step that can fail comes before the first that changes anything.
    pub async fn reload(&mut self) -> bool {
        let result = match self.prepare().await {
            Ok((config, layout, access_log)) => {
                let running = self.process.workers();
                if ![self.workers, Some(running)].contains(&config.server.workers) {
                    warn!("a change of `workers` needs a restart; {running} stay in use");
                }
                (self.config, self.frame.access_log) = (config.into(), access_log);
                self.commit(layout).await;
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

    pub async fn follow_dns(&mut self) {
        self.assemble(|staff| Query::all_of(&staff.members.config).next().is_none()).await;
        self.publish(Reason::Dns).await;
    }

    /// Blocks until the access log is written, or for a second.
    pub fn drain_access_log(&self) {
        self.frame.access_log.iter().for_each(LineWriter::drain);
    }

    async fn prepare(&mut self) -> Result<(Config, Layout, Option<LineWriter>), Vec<String>> {
        let source = self.source.clone();
        let loaded = FILES.run(move || source.load()).await;
        self.files_are_valid = loaded.is_ok();
        let config = loaded.map_err(|problems| {
            problems.0.iter().map(|problem| problem.summary()).collect::<Vec<_>>()
        })?;
        let access_log = self.open_access_log(&config).await.map_err(|error| vec![error])?;
        // Last, since a new socket queues clients at once, and dropping it would reset them.
        let layout = self.listeners.prepare(&config).map_err(|error| vec![error])?;
        Ok((config, layout, access_log))
    }

    async fn commit(&mut self, layout: Layout) {
        self.config.warnings.iter().for_each(|warning| warn!("{}", warning.summary()));
        let watches = self.process.watches().succeed(&self.config, &self.dns_changed).await;
        self.process.set_watches(watches);
        self.assemble(|_| false).await;
        self.keep_store().await;
        self.frame.listeners = layout.listeners();
        self.frame.router = Arc::new(Router::new(&self.config));
        self.publish(Reason::Reload).await;
        self.listeners.switch(layout).await;
    }

    async fn keep_store(&mut self) {
        let Server { store, dns, .. } = &self.config.server;
        let wanted = store.clone().map(|store| (store, dns.clone()));
        let tables = self.staff.iter().filter_map(|staff| staff.members.held.clone()).collect();
        self.store.take_if(|keeper| Some(&keeper.settings) != wanted.as_ref());
        match (&self.store, wanted) {
            (Some(keeper), _) => keeper.set_tables(tables),
            (None, Some(settings)) => self.store = Some(Keeper::start(settings, tables).await),
            (None, None) => {}
        }
        self.frame.store = self.store.as_ref().map(|keeper| keeper.store.clone());
    }

    /// Gives each pool a new members, unless its old one `stays`.
    async fn assemble(&mut self, stays: impl Fn(&CheckedMembers) -> bool) {
        let answers = self.process.watches().answers();
        let (workers, changed) = (self.process.workers(), &self.publisher.health_changed);
        let pools = self.config.pools.iter().map(|pool| async {
            let found =
                self.staff.binary_search_by(|staff| staff.members.config.name.cmp(&pool.name));
            match found.ok().map(|index| &self.staff[index]) {
                Some(staff) if stays(staff) => staff.clone(),
                old => {
                    CheckedMembers::assemble(
                        pool.clone(),
                        &answers,
                        old,
                        &self.process.counter_registry,
                        workers,
                        changed,
                    )
                    .await
                }
            }
        });
        self.staff = join_all(pools).await;
        self.process.counter_registry.prune();
    }

    async fn publish(&self, reason: Reason) {
        let pools = self.staff.iter().map(|staff| staff.members.clone()).collect();
        self.publisher.publish(DesiredState { snapshot: self.frame.clone(), pools }, reason).await;
    }

    /// Log rotation sends SIGHUP too, and must work while the files are broken.
    async fn reopen_access_log(&mut self) {
        match self.open_access_log(&self.config).await {
            Ok(access_log) => {
                self.frame.access_log = access_log;
                self.publish(Reason::Reload).await;
            }
            Err(cause) => error!("{cause}"),
        }
    }

    async fn open_access_log(&self, config: &Config) -> Result<Option<LineWriter>, String> {
        let wanted = &config.server.access_log;
        // Standard output cannot be rotated, and a second thread on it could only wait.
        if *wanted == AccessLog::Stdout
            && self.config.server.access_log == *wanted
            && self.frame.access_log.is_some()
        {
            return Ok(self.frame.access_log.clone());
        }
        access_log::open(wanted).await
    }
}
