//! The command line.

mod check;
mod common;
mod demo;
mod drain;
mod explain;
mod generate;
mod keys;
mod locate;
mod logging;
mod offline;
mod plan;
mod run;
mod running;
mod status;
mod table;
mod upgrade;

use std::io;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use common::Error;

const EXAMPLES: &str = "\
Examples:
  ringway demo                       Try it, with built-in backends
  ringway check conf                 Validate, and show each upstream's key share
  ringway run conf                   Serve; SIGHUP reloads
  ringway locate alice bob           Name each key's upstream
  ringway explain example.com/a      Show a request's route, key and headers
  ringway plan conf conf.new         Say which keys a change would move
  ringway status                     Show the running proxy's upstreams
  ringway drain app-1 --wait         Wait until an upstream has no session left
  ringway upgrade                    Hand over to a new binary

Exit status: 0 success, 1 failure, 2 wrong usage.";

/// A consistent-hash reverse proxy for sticky HTTP backends
#[derive(Parser)]
#[command(name = "ringway", version, after_help = EXAMPLES, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logging: logging::Args,
}

#[derive(Subcommand)]
enum Command {
    Run(run::Args),
    Demo(demo::Args),
    Check(check::Args),
    Locate(locate::Args),
    Explain(explain::Args),
    Plan(plan::Args),
    Status(status::Args),
    Drain(drain::Drain),
    Undrain(drain::Undrain),
    Upgrade(upgrade::Args),
    Completions(generate::Completions),
    Man(generate::Man),
}

/// Runs the `ringway` program.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let serves = matches!(cli.command, Command::Run(_) | Command::Demo(_));
    let log = logging::start(&cli.logging, serves);
    let result = match cli.command {
        Command::Run(args) => args.run(),
        Command::Demo(args) => args.run(),
        Command::Check(args) => args.run(),
        Command::Locate(args) => args.run(),
        Command::Explain(args) => args.run(),
        Command::Plan(args) => args.run(),
        Command::Status(args) => args.run(),
        Command::Drain(args) => args.run(),
        Command::Undrain(args) => args.run(),
        Command::Upgrade(args) => args.run(),
        Command::Completions(args) => args.run(Cli::command()),
        Command::Man(args) => args.run(Cli::command()),
    };
    let status = match &result {
        Ok(()) => 0,
        // The reader has all that it wanted, as with `| head`.
        Err(Error::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => 0,
        Err(error) => {
            log.report(error);
            if matches!(error, Error::Usage(_)) { 2 } else { 1 }
        }
    };
    log.drain();
    ExitCode::from(status)
}
