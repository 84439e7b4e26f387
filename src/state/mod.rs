//! What outlasts a process: held keys and drains, kept in `state_dir` or copied to a successor.

mod changes;
mod directory;
mod file;
pub mod format;
mod journal;
mod record;

pub use changes::{Export, Feeds, Tables};
pub use directory::{SocketPath, StateDir, StateDirError};
pub use journal::{Journal, restore};
pub use record::{Now, Record};
