//! What the commands share.

use std::io::{self, Write};
use std::path::PathBuf;

use crate::config::{Problems, Source};
use crate::server::StartError;

// The configuration of a command that takes no other argument.
#[derive(clap::Args)]
pub(crate) struct ConfigPath {
    /// A directory of *.toml, or one file
    #[arg(default_value = "conf")]
    config: PathBuf,
    /// The same as CONFIG
    #[arg(long = "config", value_name = "CONFIG", conflicts_with = "config")]
    named: Option<PathBuf>,
}

impl ConfigPath {
    pub(crate) fn source(self) -> Source {
        Source::Files(self.named.unwrap_or(self.config))
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("{0}")]
    Config(Problems),
    #[error("{0}")]
    Failed(String),
    #[error("{0}")]
    Usage(String),
    #[error("cannot write the result: {0}")]
    Output(#[from] io::Error),
}

impl From<StartError> for Error {
    fn from(error: StartError) -> Self {
        match error {
            StartError::Config(problems) => Self::Config(problems),
            other => Self::Failed(other.to_string()),
        }
    }
}

/// Runs `future` on this thread.
pub(crate) fn block_on<T>(future: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    let runtime = crate::net::runtime().map_err(StartError::from)?;
    let result = runtime.block_on(future);
    // A reload that is stuck reading a file must not hold up the exit.
    runtime.shutdown_background();
    result
}

/// Writes to standard error. A failure of that cannot be reported anywhere.
pub(crate) fn print_diagnostic(kind: &str, text: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{kind}: {text}");
}
