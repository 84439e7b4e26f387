//! Diagnostics on standard error.

use std::io::{self, IsTerminal};
use std::sync::Arc;

use clap::ValueEnum;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::prelude::*;

use super::common::{Error, print_diagnostic};
use crate::runtime::line_writer::{DIAGNOSTIC_LINES_DROPPED, LineWriter};

#[derive(clap::Args)]
#[command(next_help_heading = "Logging")]
#[group(skip)]
pub(crate) struct Args {
    /// The least severe messages to show
    #[arg(long, global = true, env = "RINGWAY_LOG_LEVEL", value_name = "LEVEL")]
    #[arg(default_value = "info", ignore_case = true)]
    log_level: Level,
    /// Text for people, or a JSON object a line
    #[arg(long, global = true, env = "RINGWAY_LOG_FORMAT", value_name = "FORMAT")]
    #[arg(default_value = "text", ignore_case = true)]
    log_format: Format,
}

#[derive(Clone, Copy, ValueEnum)]
enum Level {
    Error,
    Warn,
    Info,
    Debug,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Text,
    Json,
}

pub(crate) struct Log {
    format: Format,
    queue: Option<LineWriter>,
}

/// A process that `serves` logs through a queue, so that a blocked reader cannot stall it.
pub(crate) fn start(args: &Args, serves: bool) -> Log {
    let queue =
        serves.then(|| LineWriter::spawn(io::stderr(), &DIAGNOSTIC_LINES_DROPPED).ok()).flatten();
    let writer = match queue.clone() {
        Some(queue) => BoxMakeWriter::new(Arc::new(queue)),
        None => BoxMakeWriter::new(io::stderr),
    };
    let colour = io::stderr().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|terminal| terminal != "dumb");
    let layer = tracing_subscriber::fmt::layer().with_target(false).with_writer(writer);
    let layer = match args.log_format {
        Format::Text => layer.with_ansi(colour).boxed(),
        Format::Json => layer.json().flatten_event(true).boxed(),
    };
    let level = match args.log_level {
        Level::Error => LevelFilter::ERROR,
        Level::Warn => LevelFilter::WARN,
        Level::Info => LevelFilter::INFO,
        Level::Debug => LevelFilter::DEBUG,
    };
    tracing_subscriber::registry()
        .with(layer)
        .with(Targets::new().with_target("ringway", level))
        .init();
    if serves {
        crate::runtime::supervision::log_panics();
    }
    Log { format: args.log_format, queue }
}

impl Log {
    /// Tells why the command failed.
    pub(super) fn report(&self, error: &Error) {
        self.drain();
        match (self.format, error) {
            (Format::Json, Error::Config(problems)) => {
                problems.0.iter().for_each(|problem| tracing::error!("{}", problem.summary()));
            }
            (Format::Json, other) => tracing::error!("{other}"),
            (Format::Text, Error::Config(problems)) => {
                problems.0.iter().for_each(|problem| print_diagnostic("error", problem));
            }
            (Format::Text, other) => print_diagnostic("error", other),
        }
    }

    pub(crate) fn drain(&self) {
        self.queue.iter().for_each(LineWriter::drain);
    }
}
