//! How a command reaches the running proxy.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::common::Error;
use crate::config::Config;
use crate::control::{Command, Reply};
use crate::state::SocketPath;

/// Where the shipped systemd unit has its configuration and its `StateDirectory`.
const SERVICE_CONFIG: &str = "/etc/ringway";
const SERVICE_STATE_DIR: &str = "/var/lib/ringway";
const REPLY_TIMEOUT: Duration = Duration::from_secs(30);
/// The process gives up on its successor well before this.
const UPGRADE_TIMEOUT: Duration = Duration::from_secs(720);

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Args {
    /// The running proxy's configuration, whose state_dir has the control socket
    #[arg(long, env = "RINGWAY_CONFIG", default_value = "conf")]
    config: PathBuf,
}

pub(crate) struct RunningProxy {
    state_dir: PathBuf,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum AskError {
    /// The process gave no answer, and may be restarting.
    #[error("{0}")]
    Unreachable(String),
    #[error("{0}")]
    Refused(String),
}

impl From<AskError> for Error {
    fn from(error: AskError) -> Self {
        Self::Failed(error.to_string())
    }
}

impl Args {
    pub(super) fn find(&self) -> Result<RunningProxy, Error> {
        // An operator's shell does not have the $STATE_DIRECTORY that systemd gives the service.
        let of_service = || {
            let is_service = self.config.canonicalize().ok()?.starts_with(SERVICE_CONFIG);
            (is_service && Path::new(SERVICE_STATE_DIR).exists()).then(|| SERVICE_STATE_DIR.into())
        };
        let state_dir = match Config::state_dir_in(&self.config) {
            Ok(state_dir) => state_dir.or_else(of_service),
            Err(problems) => Some(of_service().ok_or(Error::Config(problems))?),
        };
        let state_dir = state_dir.ok_or_else(|| {
            Error::Failed(format!(
                "{} has no state_dir, so the proxy has no control socket; add state_dir = \
                 \"{SERVICE_STATE_DIR}\" to [server], then restart the proxy or send it SIGUSR2",
                self.config.display()
            ))
        })?;
        Ok(RunningProxy { state_dir })
    }
}

impl RunningProxy {
    pub(crate) fn ask<T: DeserializeOwned>(&self, command: &Command) -> Result<T, AskError> {
        self.ask_within(
            command,
            if *command == Command::Upgrade { UPGRADE_TIMEOUT } else { REPLY_TIMEOUT },
        )
    }

    pub(crate) fn ask_within<T: DeserializeOwned>(
        &self,
        command: &Command,
        limit: Duration,
    ) -> Result<T, AskError> {
        let line = self.exchange(command, limit).map_err(|error| self.explain(&error))?;
        match serde_json::from_str(&line) {
            Ok(Reply::Ok(result)) => Ok(result),
            Ok(Reply::Error(message)) => Err(AskError::Refused(message)),
            Err(error) => Err(AskError::Refused(format!("cannot read the proxy's reply: {error}"))),
        }
    }

    fn exchange(&self, command: &Command, limit: Duration) -> io::Result<String> {
        let socket = SocketPath::in_directory(&self.state_dir)?;
        let mut stream = UnixStream::connect(&socket.path)?;
        stream.set_read_timeout(Some(limit))?;
        stream.write_all((serde_json::to_string(command)? + "\n").as_bytes())?;
        let mut line = String::new();
        BufReader::new(stream).read_line(&mut line)?;
        if line.ends_with('\n') { Ok(line) } else { Err(ErrorKind::UnexpectedEof.into()) }
    }

    fn explain(&self, error: &io::Error) -> AskError {
        let directory = self.state_dir.display();
        AskError::Unreachable(match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => format!(
                "no Ringway is running with the state_dir {directory}; start one with `ringway \
                 run`, or send SIGUSR2 to one that was started with another state_dir or none"
            ),
            ErrorKind::PermissionDenied => format!(
                "cannot open the control socket in {directory}; run this as root, or as the user \
                 that the proxy runs as"
            ),
            ErrorKind::WouldBlock | ErrorKind::TimedOut => {
                "the proxy has not answered in time; see its log".to_owned()
            }
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => {
                "the proxy stopped before it answered; see its log".to_owned()
            }
            _ => format!("cannot use the control socket in {directory}: {error}"),
        })
    }
}
