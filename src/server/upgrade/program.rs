//! The path at which an upgrade looks for the new binary.

use std::env;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{self, PathBuf};
use std::process::{Child, Command};

use super::message::{VARIABLE, VERSION};

pub(crate) struct Program {
    pub path: PathBuf,
}

impl Program {
    /// The path by which this process was started, with its symbolic links unresolved, since a
    /// deploy may point them at another release. Call it before the file can have been replaced.
    pub(crate) fn of_this_process() -> Self {
        let name = PathBuf::from(env::args_os().next().unwrap_or_default());
        let candidates: Vec<PathBuf> = match env::var_os("PATH") {
            Some(directories) if name.components().count() == 1 => {
                env::split_paths(&directories).map(|directory| directory.join(&name)).collect()
            }
            _ => vec![name.clone()],
        };
        // Whoever starts a process can give it any name, so the name has to lead to this binary.
        let real = env::current_exe().ok();
        let found =
            candidates.into_iter().find(|it| real.is_some() && it.canonicalize().ok() == real);
        Self { path: found.and_then(|it| path::absolute(it).ok()).or(real).unwrap_or(name) }
    }

    /// Starts it with this process's arguments, and returns this end of its standard input.
    pub(super) fn start(&self) -> io::Result<(Child, UnixStream)> {
        let (near, far) = UnixStream::pair()?;
        near.set_nonblocking(true)?;
        let mut command = Command::new(&self.path);
        command.args(env::args_os().skip(1)).env(VARIABLE, VERSION).stdin(OwnedFd::from(far));
        // systemd meant these for this process alone.
        for name in ["WATCHDOG_PID", "LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES"] {
            command.env_remove(name);
        }
        Ok((command.spawn()?, near))
    }
}
