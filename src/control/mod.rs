//! The control socket, through which `status`, `drain`, `undrain` and `upgrade` reach the process.

mod drain;
mod protocol;
mod serve;

pub use protocol::{Command, DrainChanged, DrainProgress, Reply, Upgraded};
pub use serve::{Control, UpgradeRequest};
