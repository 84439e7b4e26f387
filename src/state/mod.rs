//! What outlasts a process: held keys and drains, kept in `state_dir` or copied to a successor.

mod changes;
mod directory;
mod file;
pub(crate) mod format;
mod journal;
mod record;
mod uses;

pub(crate) use changes::{Export, Feeds, Tables};
pub(crate) use directory::{SocketPath, StateDir, StateDirError};
pub(crate) use journal::{Journal, restore};
pub(crate) use record::{Now, Record};
pub(crate) use uses::{KeptUses, SentUses, UseChange};
