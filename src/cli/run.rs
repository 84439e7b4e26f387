//! `ringway run`.

use super::common::{ConfigPath, Error, block_on};
use crate::server;

const HELP: &str = "\
Signals:
  SIGHUP           Reload the configuration and reopen the access log
  SIGTERM, SIGINT  Stop gracefully; a second one stops at once

Examples:
  ringway run /etc/ringway
  ringway run --watch --log-format json proxy.toml";

/// Serve
#[derive(clap::Args)]
#[command(after_help = HELP)]
pub struct Args {
    #[command(flatten)]
    config: ConfigPath,
    /// Also reload when the files or their certificates change
    #[arg(long)]
    watch: bool,
}

impl Args {
    pub(super) fn run(self) -> Result<(), Error> {
        block_on(async { Ok(server::run(self.config.source(), self.watch, drop).await?) })
    }
}
