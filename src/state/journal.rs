//! Keeps the state file in step with the process. Changes are appended, and the file is replaced
//! whenever that has doubled its size. Requests never wait for any of it.

use std::cell::Cell;
use std::io;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout};
use tracing::{info, warn};

use super::changes::{Export, Feeds, Tables};
use super::file::StateFile;
use super::format::{self, ReadError};
use super::record::{Now, Record};
use crate::net::{Offload, Task};
use crate::process::Process;
use crate::runtime::throttle::Throttle;

const WRITE_INTERVAL: Duration = Duration::from_millis(200);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// How long a command or a stop waits for the disk.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(10);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);
/// However small the file is, this much may be appended before it is replaced.
const MIN_APPENDED_BYTES: u64 = 1 << 20;

/// It has a thread of its own, so that a disk that hangs does not hold up reloads.
static DISK: Offload = Offload::new("state");

/// Takes in what the state file has. A file that is damaged or cannot be read costs a warning.
pub(crate) async fn restore(directory: &Path, process: &Process) {
    let file = StateFile::new(directory);
    let tables = Tables::of(&process.snapshot());
    let read = move || {
        let now = Now::read();
        let mut drains = Vec::new();
        let result = file.read(|record| match record {
            Record::Drain(drain) => drains.push(drain),
            key => tables.replay(key, now),
        });
        tables.sort();
        log_reading(&file, result, tables.key_count());
        drains
    };
    // Nothing is served until this is done, so it must not have the low priority of `DISK`.
    let (done, result) = oneshot::channel();
    let read_on_thread = read.clone();
    let thread = std::thread::Builder::new().name("restore".into());
    let drains = match thread.spawn(move || drop(done.send(read_on_thread()))) {
        Ok(_) => result.await.expect("the reading does not panic"),
        Err(_) => read(),
    };
    drains.into_iter().for_each(|drain| process.replica.borrow_mut().merge_drain(drain));
}

fn log_reading(file: &StateFile, result: Result<u64, ReadError>, keys: usize) {
    let path = file.path().display().to_string();
    match result {
        Ok(0) => info!(path, keys, "state restored"),
        Ok(damaged) => warn!(path, keys, damaged, "the state file has damaged lines; skipped them"),
        Err(error) => {
            let moved_to = file.set_aside().ok().map(|path| path.display().to_string());
            warn!(path, keys, moved_to, "cannot read the state file: {error}");
        }
    }
}

/// With a store, the keys are kept there.
fn tables_to_keep(process: &Process) -> Tables {
    let snapshot = process.snapshot();
    if snapshot.store.is_some() { Tables::default() } else { Tables::of(&snapshot) }
}

pub(crate) struct Journal {
    file: StateFile,
    flushes: mpsc::Sender<oneshot::Sender<bool>>,
    task: Cell<Option<Task>>,
}

impl Journal {
    /// Begins to note changes. Call it before the first request: a key that is not noted reaches
    /// the disk only with the next whole file, which takes seconds for millions of keys.
    pub(crate) fn follow(process: &Process) -> Feeds {
        let mut feeds = Feeds::default();
        feeds.take(tables_to_keep(process), Now::read());
        feeds
    }

    pub(crate) fn start(directory: &Path, process: Rc<Process>, feeds: Feeds) -> Self {
        let (flushes, requests) = mpsc::channel(1);
        let file = StateFile::new(directory);
        let writer = JournalWriter {
            file: file.clone(),
            process,
            feeds,
            drains_version: None,
            is_complete: false,
            has_failed: false,
            may_end_in_mid_line: true,
            size: 0,
            size_when_replaced: 0,
            replacement: None,
            retry_at: Instant::now(),
            log_throttle: Throttle::new(),
        };
        Self { file, flushes, task: Some(Task::spawn(writer.run(requests))).into() }
    }

    /// Writes what is left, and nothing after that.
    pub(crate) async fn close(&self) {
        if !self.flush().await {
            warn!("the state file is incomplete");
        }
        self.task.take();
        // This waits for a write that is under way, which must not land in the next process's file.
        let file = self.file.clone();
        let _ = timeout(CLOSE_TIMEOUT, DISK.run(move || file.discard_replacement())).await;
    }

    /// Returns whether everything up to now is on disk.
    pub(crate) async fn flush(&self) -> bool {
        let (done, result) = oneshot::channel();
        let flush = async {
            self.flushes.send(done).await.ok()?;
            result.await.ok()
        };
        timeout(FLUSH_TIMEOUT, flush).await == Ok(Some(true))
    }
}

struct JournalWriter {
    file: StateFile,
    process: Rc<Process>,
    feeds: Feeds,
    drains_version: Option<u64>,
    /// Whether the file has every change so far. If not, it has to be replaced.
    is_complete: bool,
    has_failed: bool,
    may_end_in_mid_line: bool,
    /// What this process has written to the present file.
    size: u64,
    size_when_replaced: u64,
    replacement: Option<NextFile>,
    retry_at: Instant,
    log_throttle: Throttle,
}

/// The next file, while it is being written. Changes go to both files meanwhile.
struct NextFile {
    export: Export,
    size: u64,
}

impl JournalWriter {
    async fn run(mut self, mut flushes: mpsc::Receiver<oneshot::Sender<bool>>) {
        let mut flush: Option<oneshot::Sender<bool>> = None;
        loop {
            if flush.is_some() {
                self.retry_at = Instant::now();
            }
            self.write(flush.is_some()).await;
            // A replacement that only makes the file smaller does not hold up a command or a stop.
            while self.replacement.is_some() && !self.is_complete {
                self.write(false).await;
            }
            if let Some(flush) = flush {
                let _ = flush.send(self.is_complete);
            }
            let pause = if self.replacement.is_some() { Duration::ZERO } else { WRITE_INTERVAL };
            flush = timeout(pause, flushes.recv()).await.ok().flatten();
        }
    }

    /// Appends the latest changes, and takes the replacement one step further if one is due.
    async fn write(&mut self, sync: bool) {
        let now = Now::read();
        let mut changes = self.feeds.take(tables_to_keep(&self.process), now);
        if !changes.are_complete {
            self.is_complete = false;
            self.replacement = None;
        }
        let version = Some(self.process.replica.borrow().drains_version());
        if std::mem::replace(&mut self.drains_version, version) != version {
            changes.records.extend(self.drains());
        }
        let lines = format::encode(&changes.records);
        if !lines.is_empty() || sync {
            self.append(lines.clone(), sync).await;
        }
        let is_due = !self.is_complete || self.size > self.size_limit();
        if self.replacement.is_some() || (is_due && Instant::now() >= self.retry_at) {
            self.continue_replacement(lines, now).await;
        }
    }

    fn drains(&self) -> Vec<Record> {
        self.process.replica.borrow().drains().cloned().map(Record::Drain).collect()
    }

    fn size_limit(&self) -> u64 {
        2 * self.size_when_replaced + MIN_APPENDED_BYTES
    }

    async fn append(&mut self, mut lines: Vec<u8>, sync: bool) {
        // A file that cannot be replaced must not grow without end.
        if self.has_failed && self.size > 2 * self.size_limit() {
            self.is_complete = false;
            return;
        }
        if self.may_end_in_mid_line {
            lines.insert(0, b'\n');
        }
        self.size += lines.len() as u64;
        let file = self.file.clone();
        let result = DISK.run(move || file.append(&lines, sync)).await;
        self.may_end_in_mid_line = result.is_err();
        // The replacement that follows reports the error, if it lasts.
        self.is_complete &= result.is_ok();
    }

    async fn continue_replacement(&mut self, mut lines: Vec<u8>, now: Now) {
        let is_first = self.replacement.is_none();
        let mut replacement = self.replacement.take().unwrap_or_else(|| {
            lines = format::encode(&self.drains());
            NextFile { export: self.feeds.export(), size: 0 }
        });
        lines.extend(format::encode(&replacement.export.next_batch(now)));
        replacement.size += lines.len() as u64;
        let is_last = replacement.export.is_finished();
        let file = self.file.clone();
        let write = move || {
            let result = (if is_first { file.begin_replacement() } else { Ok(()) })
                .and_then(|()| file.append_to_replacement(&lines))
                .and_then(|()| if is_last { file.finish_replacement() } else { Ok(()) });
            result.inspect_err(|_| file.discard_replacement())
        };
        match DISK.run(write).await {
            Ok(()) if is_last => self.note_replaced(replacement.size),
            Ok(()) => self.replacement = Some(replacement),
            Err(error) => self.note_failure(&error),
        }
    }

    fn note_replaced(&mut self, size: u64) {
        self.size = size;
        self.size_when_replaced = size;
        self.is_complete = true;
        self.may_end_in_mid_line = false;
        if std::mem::take(&mut self.has_failed) {
            info!(path = %self.file.path().display(), "the state file is being written again");
        }
    }

    fn note_failure(&mut self, error: &io::Error) {
        self.has_failed = true;
        self.retry_at = Instant::now() + RETRY_INTERVAL;
        if self.log_throttle.admit().is_some() {
            warn!(
                path = %self.file.path().display(),
                "cannot write the state file, so a restart may lose held keys and drains: {error}"
            );
        }
    }
}
