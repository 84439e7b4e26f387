//! `ringway upgrade`.

use std::io::{self, Write};

use super::common::Error;
use super::running;
use crate::control::{Command, Upgraded};

const HELP: &str = "\
The new process takes the listeners, held keys, drains and health. The old one keeps its open
streams until they end or upgrade_timeout has passed. SIGUSR2 does the same.

Exit status: 0 once the new process serves; 1 if it could not start, and the old one serves on.

Example:
  ringway upgrade --config /etc/ringway";

/// Replace the running proxy with the binary that is now at its path
#[derive(clap::Args)]
#[command(after_help = HELP)]
pub(crate) struct Args {
    #[command(flatten)]
    proxy: running::Args,
}

impl Args {
    pub(super) fn run(self) -> Result<(), Error> {
        let Upgraded { pid, version } = self.proxy.find()?.ask(&Command::Upgrade)?;
        Ok(writeln!(io::stdout(), "Ringway {version} is serving, as process {pid}.")?)
    }
}
