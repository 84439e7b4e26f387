//! `ringway run`.

use super::common::{ConfigPath, Error, block_on};
use crate::server::{self, RunMode};

const HELP: &str = "\
Signals:
  SIGHUP           Reload the configuration and reopen the access log
  SIGUSR2          Hand over to the binary that is now at this path
  SIGTERM, SIGINT  Stop gracefully; a second one stops at once

Examples:
  ringway run /etc/ringway
  ringway run --watch --log-format json proxy.toml";

/// Serve
#[derive(clap::Args)]
#[command(after_help = HELP)]
pub(crate) struct Args {
    #[command(flatten)]
    config: ConfigPath,
    /// Also reload when the files or their certificates change
    #[arg(long)]
    watch: bool,
}

impl Args {
    pub(super) fn run(self) -> Result<(), Error> {
        let mode = if self.watch { RunMode::RunAndWatch } else { RunMode::Run };
        block_on(async { Ok(server::run(self.config.source(), mode, drop).await?) })
    }
}
