//! The control socket, through which `status`, `drain`, `undrain` and `upgrade` reach the process.

mod drain;
mod protocol;
mod serve;

pub(crate) use protocol::{Command, DrainChanged, DrainProgress, Reply, Upgraded};
pub(crate) use serve::{Control, UpgradeRequest};
