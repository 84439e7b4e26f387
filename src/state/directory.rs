//! `state_dir`: its lock, and the control socket in it.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use socket2::{Domain, SockAddr, Socket, Type};
use tracing::warn;

const SOCKET_NAME: &str = "control.sock";
const BACKLOG: i32 = 128;

#[derive(Debug, thiserror::Error)]
pub(crate) enum StateDirError {
    #[error("another Ringway is using the state_dir {}; give each its own, or replace that one with `ringway upgrade`", .0.display())]
    InUse(PathBuf),
    #[error("cannot use the state_dir {}: {}; it has to be a directory that this user can write to", .0.display(), .1)]
    Unusable(PathBuf, io::Error),
}

/// A directory that no other Ringway can use until this, and every copy of its lock, is closed.
pub(crate) struct StateDir {
    pub path: PathBuf,
    /// The directory itself is locked, since a lock file could be deleted.
    lock: File,
    /// `None` if the disk had no room for it.
    pub socket: Option<UnixListener>,
}

impl StateDir {
    /// `lock` and `socket` come from the process that this one replaces. They are used if they
    /// belong to the same directory.
    pub(crate) fn open(
        path: &Path,
        lock: Option<OwnedFd>,
        socket: Option<OwnedFd>,
    ) -> Result<Self, StateDirError> {
        let unusable = |error| StateDirError::Unusable(path.to_owned(), error);
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(unusable)?;
        let directory = File::open(path).map_err(unusable)?;
        let lock = lock.map(File::from).filter(|lock| is_same_file(lock, &directory));
        let socket = socket.filter(|_| lock.is_some() && path.join(SOCKET_NAME).exists());
        let lock = lock.unwrap_or(directory);
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StateDirError::InUse(path.to_owned()),
            TryLockError::Error(error) => unusable(error),
        })?;
        let socket = match socket.map_or_else(|| listen(path), |socket| Ok(socket.into())) {
            Ok(socket) => Some(socket),
            Err(error) if is_disk_full(&error) => {
                let path = path.display();
                warn!(%path, "cannot make the control socket, so commands will not work: {error}");
                None
            }
            Err(error) => return Err(unusable(error)),
        };
        Ok(Self { path: path.to_owned(), lock, socket })
    }

    pub(crate) fn lock(&self) -> BorrowedFd<'_> {
        self.lock.as_fd()
    }
}

fn is_same_file(one: &File, other: &File) -> bool {
    let identity = |file: &File| file.metadata().ok().map(|it| (it.dev(), it.ino()));
    identity(one).is_some_and(|it| Some(it) == identity(other))
}

fn is_disk_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// The caller has the lock, so any socket that is there was left by a process that has ended.
fn listen(directory: &Path) -> io::Result<UnixListener> {
    let SocketPath { path, _directory } = SocketPath::in_directory(directory)?;
    let _ = fs::remove_file(&path);
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(&path)?)?;
    // Nobody can connect before `listen`, so there is no moment at which others could.
    fs::set_permissions(&path, Permissions::from_mode(0o600))?;
    socket.listen(BACKLOG)?;
    socket.set_nonblocking(true)?;
    Ok(OwnedFd::from(socket).into())
}

/// A name for the control socket that fits in the 108 bytes of a Unix address.
pub(crate) struct SocketPath {
    pub path: PathBuf,
    /// A long name goes through this descriptor, so it has to stay open.
    _directory: Option<File>,
}

impl SocketPath {
    pub(crate) fn in_directory(directory: &Path) -> io::Result<Self> {
        let path = directory.join(SOCKET_NAME);
        if SockAddr::unix(&path).is_ok() {
            return Ok(Self { path, _directory: None });
        }
        let directory = File::open(directory)?;
        let path = format!("/proc/self/fd/{}/{SOCKET_NAME}", directory.as_raw_fd());
        Ok(Self { path: path.into(), _directory: Some(directory) })
    }
}
