//! Why a process could not start, or had to stop.

use std::io;

use crate::config::Problems;
use crate::state::StateDirError;

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error("{0}")]
    Config(Problems),
    #[error("{0}")]
    Listen(String),
    #[error("{0}")]
    StateDir(#[from] StateDirError),
    #[error("no upstream was found for pool {0}, which the old process still serves")]
    EmptyPool(String),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
    #[error("stopped, since a part that the process needs has died: {0}")]
    Lost(&'static str),
}
