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

/// What tells one content of a file from the next. Symbolic links are followed, because Kubernetes
/// updates a ConfigMap by swapping one.
#[derive(Clone, Copy, PartialEq)]
struct FileVersion {
    inode: u64,
    size: u64,
    /// In seconds since 1970. This is the ctime: unlike the mtime, `cp -p` cannot set it back.
    changed: f64,
}

/// `None` for a file that is not there.
type FileVersions = BTreeMap<PathBuf, Option<FileVersion>>;

#[derive(Clone, Default, PartialEq)]
struct WatchedFiles {
    configuration: FileVersions,
    /// Certificates, keys and roots.
    tls_files: FileVersions,
}

pub(crate) struct FileWatch {
    path: PathBuf,
    loaded: WatchedFiles,
    loaded_at: f64,
    polled: WatchedFiles,
    next_poll: Instant,
    next_try: Instant,
}

impl FileWatch {
    /// It has to be made before the files are read, so that no change falls in between.
    pub(crate) async fn new(path: PathBuf) -> Self {
        let (loaded, loaded_at, polled) = Default::default();
        let now = Instant::now();
        let mut watch = Self { path, loaded, loaded_at, polled, next_poll: now, next_try: now };
        watch.note_reading().await;
        watch
    }

    /// Records the versions of the files. Call it just before they are read.
    pub(crate) async fn note_reading(&mut self) {
        self.loaded_at = clock::unix_time();
        self.loaded = self.read_versions(self.loaded.tls_files.keys().cloned().collect()).await;
        self.next_try = Instant::now() + TRY_INVALID_EVERY;
    }

    /// Returns when the files or `tls_files` have changed and then stood still, so that half a save
    /// is not read. Cancelling it loses no progress.
    pub(crate) async fn changed(&mut self, tls_files: Vec<PathBuf>, were_valid: bool) {
        loop {
            sleep_until(self.next_poll).await;
            let now = self.read_versions(tls_files.clone()).await;
            self.next_poll = Instant::now() + POLL_EVERY;
            self.follow(&now.tls_files);
            let stood_still = std::mem::replace(&mut self.polled, now) == self.polled;
            if stood_still
                && (self.polled != self.loaded || (!were_valid && self.has_become_valid().await))
            {
                return;
            }
        }
    }

    /// A TLS file that the last reload named for the first time has no earlier version to compare
    /// with. It counts as unchanged if its ctime is before that reload.
    fn follow(&mut self, tls_files: &FileVersions) {
        self.loaded.tls_files.retain(|path, _| tls_files.contains_key(path));
        for (path, version) in tls_files {
            let as_read = version.filter(|version| version.changed < self.loaded_at);
            self.loaded.tls_files.entry(path.clone()).or_insert(as_read);
        }
    }

    /// An invalid configuration may only lack a certificate that has yet to be written. That file
    /// is not watched, so loading is tried again now and then.
    async fn has_become_valid(&mut self) -> bool {
        if Instant::now() < self.next_try {
            return false;
        }
        let source = Source::Files(self.path.clone());
        let is_valid = FILES.run(move || source.load().is_ok()).await;
        self.next_try = Instant::now() + TRY_INVALID_EVERY;
        is_valid
    }

    async fn read_versions(&self, tls_files: Vec<PathBuf>) -> WatchedFiles {
        let path = self.path.clone();
        let read_versions = move || WatchedFiles {
            configuration: versions(config::list_files(&path).unwrap_or_default()),
            tls_files: versions(tls_files),
        };
        FILES.run(read_versions).await
    }
}

fn versions(paths: Vec<PathBuf>) -> FileVersions {
    paths.into_iter().map(|path| (path.clone(), version(&path))).collect()
}

fn version(path: &Path) -> Option<FileVersion> {
    let file = fs::metadata(path).ok()?;
    let changed = file.ctime() as f64 + file.ctime_nsec() as f64 / 1e9;
    Some(FileVersion { inode: file.ino(), size: file.len(), changed })
}
