//! The client of the store, Redis or Valkey, through which replicas share held keys and reports.
//!
//! Each replica keeps the whole table in memory and answers requests from there. Only a request
//! that places, moves or learns a key waits for the store.

mod catch_up;
mod connect;
mod connection;
pub(crate) mod format;
mod sync;
#[cfg(test)]
mod tests;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Acquire, Relaxed, Release},
};
use std::task::Wake;
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};
use tracing::{info, warn};

use super::pauses::{MAX_CATCHING_UP, Pauses};
use super::{Digest, Lease, Replica, Table, Time};
use crate::config::{Dns, StoreSettings};
use crate::net::Task;
use crate::runtime::clock::micros_now;
use connect::{Connector, StoreError};
use connection::StoreConnection;
use format::RedisKeyNames;
use sync::Synchronizer;

/// The longest that a request waits for the store. A store that is silent for longer is down.
const MAX_WAIT: Duration = Duration::from_secs(1);
/// How long a start or a reload waits for the store's entries. The rest are loaded while it serves.
const MAX_WAIT_AT_START: Duration = Duration::from_secs(2);
/// How long a stop waits for the store to take the last report.
const MAX_WAIT_AT_STOP: Duration = Duration::from_millis(250);
const FIRST_RETRY: Duration = Duration::from_millis(25);
const LAST_RETRY: Duration = Duration::from_millis(500);

/// The store as workers see it.
#[derive(Default)]
pub(crate) struct StoreSignals {
    is_up: AtomicBool,
    /// Requests wait for a store that is neither up nor down: one that is being connected to.
    is_down: AtomicBool,
    refuses_writes: AtomicBool,
    /// After this time the process has had a pause, and has yet to catch up with the store.
    current_until: AtomicU64,
    woke_at: AtomicU64,
    has_work: Notify,
    has_answered: Notify,
    has_caught_up: Notify,
}

impl StoreSignals {
    /// Whether it answers, and takes writes.
    pub(crate) fn is_up(&self) -> bool {
        self.is_up.load(Relaxed) && !self.refuses_writes.load(Relaxed)
    }

    /// Whether the process has had a pause, so that its keys and standings may be out of date.
    pub(crate) fn is_behind(&self) -> bool {
        micros_now() > self.current_until.load(Acquire)
    }

    /// Waits until it is not behind, or that has taken too long.
    pub(crate) async fn catch_up(&self) {
        let caught_up = self.has_caught_up.notified();
        if self.is_behind() {
            let _ = timeout(Duration::from_micros(MAX_CATCHING_UP), caught_up).await;
        }
    }

    fn set_pauses(&self, pauses: Pauses, is_loading: bool) {
        self.woke_at.store(pauses.woke_at, Relaxed);
        if pauses.is_catching_up(is_loading, micros_now()) && !self.is_down.load(Relaxed) {
            self.current_until.store(0, Release);
        } else {
            self.current_until.store(pauses.running_until(), Release);
            self.has_caught_up.notify_waiters();
        }
    }

    /// How much longer the store may take with what it was asked at `asked_at`. A pause of this
    /// process is no delay of the store's.
    fn patience(&self, asked_at: Time) -> Duration {
        let waited = micros_now().saturating_sub(asked_at.max(self.woke_at.load(Relaxed)));
        MAX_WAIT.saturating_sub(Duration::from_micros(waited))
    }

    /// Waits until the store has agreed on the lease's key, or has taken too long. The lease then
    /// names the key's upstream, which may be one that another replica chose first.
    pub(crate) async fn confirm(&self, lease: &mut Lease) {
        let began = micros_now();
        while lease.is_unconfirmed {
            let answered = self.has_answered.notified();
            lease.refresh(micros_now());
            if self.is_down.load(Relaxed) {
                lease.stop_waiting(micros_now());
            } else if lease.is_unconfirmed && timeout(self.patience(began), answered).await.is_err()
            {
                // The time may have run out in a pause that has yet to be noticed.
                self.catch_up().await;
                if self.patience(began).is_zero() {
                    self.set_down("it answers too slowly");
                }
            }
        }
    }

    fn set_up(&self) {
        self.is_down.store(false, Relaxed);
        if !self.is_up.swap(true, Relaxed) {
            info!("the store is up");
        }
    }

    /// Returns whether it was up.
    fn set_down(&self, cause: &str) -> bool {
        self.is_down.store(true, Relaxed);
        self.has_answered.notify_waiters();
        let was_up = self.is_up.swap(false, Relaxed);
        if was_up {
            warn!(cause, "the store is down; keys are held in memory alone");
        }
        was_up
    }

    fn set_writable(&self, state: Result<(), &str>) {
        match (self.refuses_writes.swap(state.is_err(), Relaxed), state) {
            (false, Err(cause)) => warn!(cause, "the store refuses writes; it is still read"),
            (true, Ok(())) => info!("the store takes writes again"),
            _ => {}
        }
    }
}

impl Wake for StoreSignals {
    fn wake(self: Arc<Self>) {
        self.has_work.notify_one();
    }
}

/// What the client's task shares with its owner.
struct Shared {
    store: Arc<StoreSignals>,
    replica: Rc<RefCell<Replica>>,
    observe_if_any_gone: Box<dyn Fn()>,
    /// Marks this process's writes, so that it can skip their announcements.
    writer: String,
    tables: RefCell<Vec<Arc<Table>>>,
    must_load: Notify,
    is_loading: Cell<bool>,
    /// The store's entries are loaded, or it cannot be reached.
    has_settled: Notify,
    has_sent_last_report: Notify,
}

impl Shared {
    /// Notices a pause, and tells workers whether to wait.
    fn note_running(&self) {
        let pauses = self.replica.borrow_mut().note_running(micros_now());
        self.store.set_pauses(pauses, self.is_loading.get());
    }

    fn table_of(&self, names: &RedisKeyNames, key: &str) -> Option<(Arc<Table>, Digest)> {
        let (group, digest) = names.parse_key(key)?;
        Some((self.tables.borrow().iter().find(|table| table.group == group)?.clone(), digest))
    }
}

type Settings = (StoreSettings, Dns);

/// Keeps the tables and the store alike, across reloads.
pub(crate) struct StoreClient {
    shared: Rc<Shared>,
    running: Option<(watch::Sender<Settings>, Task)>,
}

impl StoreClient {
    /// `observe_if_any_gone` brings the replica up to date before claims are sent.
    pub(crate) fn new(replica: Rc<RefCell<Replica>>, observe_if_any_gone: Box<dyn Fn()>) -> Self {
        let shared = Shared {
            store: Arc::default(),
            replica,
            observe_if_any_gone,
            writer: format!("{:x}", fastrand::u64(..)),
            tables: RefCell::default(),
            must_load: Notify::new(),
            is_loading: false.into(),
            has_settled: Notify::new(),
            has_sent_last_report: Notify::new(),
        };
        Self { shared: Rc::new(shared), running: None }
    }

    pub(crate) fn store(&self) -> Option<Arc<StoreSignals>> {
        self.running.as_ref().map(|_| self.shared.store.clone())
    }

    /// Call this after each tick of the replica, so that its reports and the renewals are sent, and
    /// workers know that it runs.
    pub(crate) fn after_tick(&self) -> impl Fn() + use<> {
        let shared = self.shared.clone();
        move || {
            shared.note_running();
            shared.store.has_work.notify_one();
        }
    }

    /// Tells the other replicas that this one has stopped.
    pub(crate) async fn stop(&self) {
        let shared = &self.shared;
        if self.running.is_some() && !shared.store.is_down.load(Relaxed) {
            shared.replica.borrow_mut().stop();
            shared.store.has_work.notify_one();
            let _ = timeout(MAX_WAIT_AT_STOP, shared.has_sent_last_report.notified()).await;
        }
    }

    /// Takes up a configuration. A store that is new gets a moment to be loaded.
    pub(crate) async fn configure(&mut self, settings: Option<Settings>, tables: Vec<Arc<Table>>) {
        let shared = &self.shared;
        for table in &tables {
            table.writer.get_or_init(|| shared.store.clone().into());
            table.set_has_store(settings.is_some(), micros_now());
        }
        let old_tables = shared.tables.replace(tables.clone());
        let is_new = |table| !old_tables.iter().any(|old| Arc::ptr_eq(old, table));
        match (settings, &self.running) {
            (Some(settings), Some((current, _))) => {
                if *current.borrow() != settings {
                    current.send_replace(settings);
                }
                if tables.iter().any(is_new) {
                    shared.must_load.notify_one();
                }
            }
            (Some(settings), None) => {
                let (sender, receiver) = watch::channel(settings);
                shared.store.is_down.store(false, Relaxed);
                shared.replica.borrow_mut().join_store();
                self.running = Some((sender, Task::spawn(run(receiver, shared.clone()))));
                let _ = timeout(MAX_WAIT_AT_START, shared.has_settled.notified()).await;
            }
            (None, _) => {
                self.running = None;
                shared.store.is_up.store(false, Relaxed);
                shared.store.set_down("a reload has removed it");
                shared.replica.borrow_mut().leave_store();
            }
        }
    }
}

/// Keeps a connection. A new one is made before the old one is dropped, where the old one works.
async fn run(settings: watch::Receiver<Settings>, shared: Rc<Shared>) {
    let mut source = ConnectionSource::new(settings);
    let mut connection = source.connect(Some(&shared)).await;
    let mut was_brief = false;
    loop {
        let began = Instant::now();
        let replacement = tokio::select! {
            error = work(&connection, &shared) => Err(error),
            replacement = source.replacement() => Ok(replacement),
        };
        connection = match replacement {
            Ok(replacement) => replacement,
            Err(error) => {
                // A store that takes connections and fails every command must not be hammered.
                let is_brief = began.elapsed() < LAST_RETRY;
                if std::mem::replace(&mut was_brief, is_brief) && is_brief {
                    source.report_failure(&error, Some(&shared));
                    sleep(LAST_RETRY).await;
                }
                source.connect(Some(&shared)).await
            }
        };
    }
}

async fn work(connection: &StoreConnection, shared: &Shared) -> StoreError {
    shared.tables.borrow().iter().for_each(|table| table.resend_writes(micros_now()));
    shared.replica.borrow_mut().report_at_once();
    let Err(error) = tokio::try_join!(
        biased;
        Synchronizer::new(connection, shared).run(),
        catch_up::keep_loaded(connection, shared),
        catch_up::keep_whole(connection, shared),
    );
    error
}

/// Makes connections, by the newest settings.
struct ConnectionSource {
    settings: watch::Receiver<Settings>,
    connector: Connector,
    last_warning: Option<String>,
}

impl ConnectionSource {
    fn new(settings: watch::Receiver<Settings>) -> Self {
        let (store, dns) = settings.borrow().clone();
        Self { settings, connector: Connector::new(store, dns), last_warning: None }
    }

    /// A new connection, once the settings have changed or the store has moved.
    async fn replacement(&mut self) -> StoreConnection {
        tokio::select! {
            Ok(()) = self.settings.changed() => {}
            () = self.connector.wait_for_move() => info!("the store has moved to another server"),
        }
        self.connect(None).await
    }

    /// Tries until it succeeds. `without_one` is given if there is no other connection meanwhile.
    async fn connect(&mut self, without_one: Option<&Shared>) -> StoreConnection {
        let began = Instant::now();
        let mut pause = FIRST_RETRY;
        loop {
            let (store, dns) = self.settings.borrow_and_update().clone();
            if store != self.connector.settings || dns != self.connector.dns {
                self.connector = Connector::new(store, dns);
            }
            match self.connector.connect().await {
                Ok(connection) => return connection,
                Err(error) => {
                    // A store that was up gets a moment to come back before requests go on alone.
                    let was_up = without_one.is_some_and(|it| it.store.is_up.load(Relaxed));
                    if !was_up || began.elapsed() >= MAX_WAIT {
                        self.report_failure(&error, without_one);
                    }
                }
            }
            sleep(pause).await;
            let is_awaited = began.elapsed() < MAX_WAIT;
            pause = (2 * pause).min(if is_awaited { 4 * FIRST_RETRY } else { LAST_RETRY });
        }
    }

    fn report_failure(&mut self, error: &StoreError, without_one: Option<&Shared>) {
        let cause = self.connector.settings.without_passwords(&error.0);
        let is_new = self.last_warning.replace(cause.clone()).as_ref() != Some(&cause);
        let Some(shared) = without_one else {
            if is_new {
                warn!(
                    cause,
                    "cannot use the store's new address or settings; the old connection stays"
                );
            }
            return;
        };
        if !shared.store.set_down(&cause) && is_new {
            warn!(cause, "cannot use the store; keys are held in memory alone");
        }
        shared.has_settled.notify_waiters();
    }
}
