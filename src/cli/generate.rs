//! `ringway completions` and `ringway man`.

use std::io::{self, Write};
use std::path::PathBuf;

use clap_complete::Shell;

use super::common::Error;

/// Print a shell's completion script
#[derive(clap::Args)]
#[command(after_help = "Example:\n  ringway completions bash > /etc/bash_completion.d/ringway")]
pub(crate) struct Completions {
    /// The shell to complete in
    shell: Shell,
}

impl Completions {
    pub(super) fn run(self, mut command: clap::Command) -> Result<(), Error> {
        // Into a buffer, since the generator panics on a closed pipe.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut command, "ringway", &mut script);
        Ok(io::stdout().write_all(&script)?)
    }
}

/// Print the man page
#[derive(clap::Args)]
#[command(after_help = "Example:\n  ringway man | man -l -")]
pub(crate) struct Man {
    /// Write it to DIR instead, with a page for each command
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
}

impl Man {
    pub(super) fn run(self, command: clap::Command) -> Result<(), Error> {
        let command = command.disable_help_subcommand(true);
        let Some(dir) = self.dir else {
            return Ok(clap_mangen::Man::new(command).render(&mut io::stdout())?);
        };
        std::fs::create_dir_all(&dir)
            .and_then(|()| clap_mangen::generate_to(command, &dir))
            .map_err(|error| Error::Failed(format!("cannot write to {}: {error}", dir.display())))
    }
}
