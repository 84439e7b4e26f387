//! Notices changed configuration files, for places where nobody can send SIGHUP.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::FILES;
use crate::config::{self, Source};
use crate::runtime::clock;

const POLL_EVERY: Duration = Duration::from_millis(500);
const TRY_INVALID_EVERY: Duration = Duration::from_secs(2);

/// Taken through symbolic links: a ConfigMap is updated by swapping one.
#[derive(Clone, Copy, PartialEq)]
struct Stamp {
    inode: u64,
    size: u64,
    /// In seconds since 1970. Unlike the time of modification, `cp -p` cannot set it back.
    changed: f64,
}

/// `None` for a file that is not there.
type Stamps = BTreeMap<PathBuf, Option<Stamp>>;

#[derive(Clone, Default, PartialEq)]
struct Files {
    configuration: Stamps,
    /// Certificates, keys and roots.
    others: Stamps,
}

pub struct FileWatch {
    path: PathBuf,
    loaded: Files,
    loaded_at: f64,
    polled: Files,
    next_poll: Instant,
    next_try: Instant,
}

impl FileWatch {
    /// To be made before the files are read, so that no change falls in between.
    pub async fn new(path: PathBuf) -> Self {
        let ((loaded, loaded_at, polled), now) = (Default::default(), Instant::now());
        let mut watch = Self { path, loaded, loaded_at, polled, next_poll: now, next_try: now };
        watch.note_reading().await;
        watch
    }

    /// To be called before the files are read again.
    pub async fn note_reading(&mut self) {
        self.loaded_at = clock::unix_time();
        self.loaded = self.look(self.loaded.others.keys().cloned().collect()).await;
        self.next_try = Instant::now() + TRY_INVALID_EVERY;
    }

    /// Returns when the files or `others` have changed and then stood still, so that half a save
    /// is not read. Cancelling it loses no progress.
    pub async fn changed(&mut self, others: Vec<PathBuf>, were_valid: bool) {
        loop {
            sleep_until(self.next_poll).await;
            let now = self.look(others.clone()).await;
            self.next_poll = Instant::now() + POLL_EVERY;
            self.follow(&now.others);
            let stood_still = std::mem::replace(&mut self.polled, now) == self.polled;
            if stood_still && (self.polled != self.loaded || (!were_valid && self.mended().await)) {
                return;
            }
        }
    }

    /// Only reading the configuration tells which other files it has, so a new one has no stamp
    /// from before. Its time of change tells whether it is still as it was read.
    fn follow(&mut self, others: &Stamps) {
        self.loaded.others.retain(|path, _| others.contains_key(path));
        for (path, stamp) in others {
            let as_read = stamp.filter(|stamp| stamp.changed < self.loaded_at);
            self.loaded.others.entry(path.clone()).or_insert(as_read);
        }
    }

    /// Invalid files may lack only a certificate that is yet to come, and that nothing watches.
    async fn mended(&mut self) -> bool {
        if Instant::now() < self.next_try {
            return false;
        }
        let source = Source::Files(self.path.clone());
        let is_valid = FILES.run(move || source.load().is_ok()).await;
        self.next_try = Instant::now() + TRY_INVALID_EVERY;
        is_valid
    }

    async fn look(&self, others: Vec<PathBuf>) -> Files {
        let path = self.path.clone();
        let look = move || Files {
            configuration: stamps(config::list_files(&path).unwrap_or_default()),
            others: stamps(others),
        };
        FILES.run(look).await
    }
}

fn stamps(paths: Vec<PathBuf>) -> Stamps {
    paths.into_iter().map(|path| (path.clone(), stamp(&path))).collect()
}

fn stamp(path: &Path) -> Option<Stamp> {
    let file = fs::metadata(path).ok()?;
    let changed = file.ctime() as f64 + file.ctime_nsec() as f64 / 1e9;
    Some(Stamp { inode: file.ino(), size: file.len(), changed })
}
