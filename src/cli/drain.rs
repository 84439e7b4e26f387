//! `ringway drain` and `ringway undrain`.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use super::common::{Error, print_diagnostic};
use super::running::{self, AskError, RunningProxy};
use crate::config::parse_duration;
use crate::control::{Command, DrainChanged, DrainProgress};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// This is short, so that a proxy that hangs does not keep a wait far beyond its `--timeout`.
const PROGRESS_TIMEOUT: Duration = Duration::from_secs(2);
/// A wait outlasts a restart of the proxy that takes up to this long.
const MAX_ABSENCE: Duration = Duration::from_secs(60);
/// The least time between two lines of progress in a log.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

const DRAIN_HELP: &str = "\
The drain outlasts reloads and restarts, and with a store it reaches every replica.

Examples:
  ringway drain app-1 --wait --timeout 30m   Wait for its sessions to end by themselves
  ringway drain app-1 --wait --within 5m     Move those that are left over five minutes";

#[derive(clap::Args)]
#[group(skip)]
struct DrainTarget {
    /// The upstream's name, as `ringway status` shows it
    upstream: String,
    /// Needed only where several pools have an upstream of this name
    #[arg(long)]
    pool: Option<String>,
    #[command(flatten)]
    proxy: running::Args,
}

/// Send no new sessions to an upstream of the running proxy
#[derive(clap::Args)]
#[command(after_help = DRAIN_HELP)]
pub(crate) struct Drain {
    #[command(flatten)]
    target: DrainTarget,
    /// Return only when no replica has a key, a stream or a request there
    #[arg(long)]
    wait: bool,
    /// Fail if the wait takes longer than this; the drain goes on
    #[arg(long, requires = "wait", value_name = "DURATION", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// Move its keys evenly over this time, unused ones first, and then end its pins
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    within: Option<Duration>,
}

/// End a drain that `ringway drain` began
#[derive(clap::Args)]
#[command(after_help = "Example:\n  ringway undrain app-1 --wait --config /etc/ringway")]
pub(crate) struct Undrain {
    #[command(flatten)]
    target: DrainTarget,
    /// Return only when it passes its health checks
    #[arg(long)]
    wait: bool,
    /// Fail if the wait takes longer than this
    #[arg(long, requires = "wait", value_name = "DURATION", value_parser = parse_duration)]
    timeout: Option<Duration>,
}

impl Undrain {
    pub(super) fn run(self) -> Result<(), Error> {
        let DrainTarget { upstream, pool, proxy } = self.target;
        let proxy = proxy.find()?;
        let group = change(&proxy, &Command::Undrain { pool, upstream: upstream.clone() })?;
        if self.wait {
            wait(&proxy, group, &upstream, self.timeout, Goal::Up)?;
        }
        Ok(writeln!(io::stdout(), "The drain of {upstream} has ended.")?)
    }
}

impl Drain {
    pub(super) fn run(self) -> Result<(), Error> {
        let DrainTarget { upstream, pool, proxy } = self.target;
        let proxy = proxy.find()?;
        let within_millis = self.within.map(|within| within.as_millis() as u64);
        let group =
            change(&proxy, &Command::Drain { pool, upstream: upstream.clone(), within_millis })?;
        if !self.wait {
            return Ok(writeln!(io::stdout(), "{upstream} is draining.")?);
        }
        wait(&proxy, group, &upstream, self.timeout, Goal::Drained)?;
        Ok(writeln!(io::stdout(), "{upstream} is drained.")?)
    }
}

/// Returns the group that the command applied to.
fn change(proxy: &RunningProxy, command: &Command) -> Result<String, Error> {
    let DrainChanged { group, warnings } = proxy.ask(command)?;
    warnings.iter().for_each(|warning| print_diagnostic("warning", warning));
    Ok(group)
}

#[derive(Clone, Copy)]
enum Goal {
    Drained,
    Up,
}

/// Each question has a connection of its own, so the wait carries on through an upgrade.
fn wait(
    proxy: &RunningProxy,
    group: String,
    upstream: &str,
    timeout: Option<Duration>,
    goal: Goal,
) -> Result<(), Error> {
    let question = Command::Progress { group, upstream: upstream.to_owned() };
    let mut line = ProgressLine::new();
    let began = Instant::now();
    let mut last_answer = began;
    loop {
        std::thread::sleep(POLL_INTERVAL);
        let answer = proxy.ask_within::<DrainProgress>(&question, PROGRESS_TIMEOUT);
        if answer.is_ok() {
            last_answer = Instant::now();
        }
        let state = match (answer, goal) {
            (Ok(progress), Goal::Up) if progress.is_up => return Ok(()),
            (Ok(_), Goal::Up) => format!("{upstream} has yet to pass a health check"),
            (Ok(progress), Goal::Drained) if !progress.is_draining => {
                return Err(Error::Failed(format!("the drain of {upstream} was ended meanwhile")));
            }
            (Ok(progress), Goal::Drained) if progress.is_quiet => return Ok(()),
            (Ok(progress), Goal::Drained) => {
                format!("{upstream} is still draining: {}", describe(&progress))
            }
            (Err(AskError::Unreachable(_)), _) if last_answer.elapsed() < MAX_ABSENCE => {
                "the proxy does not answer".to_owned()
            }
            (Err(error), _) => return Err(error.into()),
        };
        if timeout.is_some_and(|timeout| began.elapsed() >= timeout) {
            return Err(Error::Failed(format!("timed out; {state}")));
        }
        line.show(state);
    }
}

fn describe(progress: &DrainProgress) -> String {
    let count =
        |number: u64, noun| format!("{number} {noun}{}", if number == 1 { "" } else { "s" });
    let mut parts = vec![
        count(progress.keys, "key"),
        count(progress.streams, "stream"),
        count(progress.requests, "request"),
    ];
    if progress.replicas_not_draining > 0 {
        parts.push(count(progress.replicas_not_draining as u64, "replica") + " yet to follow");
    }
    if !progress.hears_all_replicas {
        parts.push("other replicas not heard".to_owned());
    }
    parts.join(", ")
}

/// On a terminal, one line that is rewritten and finally erased. Elsewhere, a line now and then.
struct ProgressLine {
    is_terminal: bool,
    text: String,
    shown_at: Option<Instant>,
}

impl ProgressLine {
    const ERASE: &str = "\r\x1b[K";

    fn new() -> Self {
        let is_terminal = io::stderr().is_terminal()
            && std::env::var_os("TERM").is_none_or(|terminal| terminal != "dumb");
        Self { is_terminal, text: String::new(), shown_at: None }
    }

    fn show(&mut self, text: String) {
        let is_due =
            self.is_terminal || self.shown_at.is_none_or(|at| at.elapsed() >= LOG_INTERVAL);
        if !is_due || text == self.text {
            return;
        }
        let _ = match self.is_terminal {
            true => write!(io::stderr(), "{}{text}", Self::ERASE),
            false => writeln!(io::stderr(), "{text}"),
        };
        self.text = text;
        self.shown_at = Some(Instant::now());
    }
}

impl Drop for ProgressLine {
    fn drop(&mut self) {
        if self.is_terminal && self.shown_at.is_some() {
            let _ = write!(io::stderr(), "{}", Self::ERASE);
        }
    }
}
