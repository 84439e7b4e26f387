//! Changes and faults under load, beside nginx and HAProxy: `cargo bench --bench drill`.
//! It prints Markdown, and fails if Ringway misses a goal. `-- --short` is for CI.

mod configs;
mod discovery;
mod faults;
mod kubernetes;
mod leaks;
mod on_move;
mod other_proxy;
mod proxy;
mod reloads;
mod scale_out;
mod stickiness;
mod users;

use std::process::ExitCode;

use clap::Parser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use testkit::backend_process::Role;
use testkit::report::Report;

#[derive(Parser)]
struct Args {
    /// A fifth of the reloads and clients
    #[arg(long)]
    short: bool,
    /// Only the table of split rooms and lost sessions
    #[arg(long)]
    stickiness: bool,
    /// Only the cost of a large Kubernetes Service
    #[arg(long)]
    kubernetes: bool,
    /// Cargo passes this
    #[arg(long = "bench", hide = true)]
    _bench: bool,
    #[command(subcommand)]
    role: Option<Role>,
}

fn main() -> ExitCode {
    let args = Args::parse();
    // Requests pile up at a paused upstream, past the usual soft limit of 1,024 open files.
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    match args.role {
        Some(role) => runtime.block_on(role.serve()),
        None if args.kubernetes => runtime.block_on(only_kubernetes()),
        None => runtime.block_on(drill(args.short, args.stickiness)),
    }
}

async fn only_kubernetes() -> ExitCode {
    let mut report = Report::default();
    kubernetes::run(&mut report).await;
    report.verdict()
}

async fn drill(is_short: bool, only_stickiness: bool) -> ExitCode {
    let divisor = if is_short { 5 } else { 1 };
    let mut report = Report::default();
    stickiness::run(&mut report, 200 / divisor, is_short).await;
    if only_stickiness {
        return report.verdict();
    }
    on_move::run(&mut report, 200 / divisor).await;
    reloads::run(&mut report, 100 / divisor).await;
    faults::run(&mut report, is_short).await;
    scale_out::run(&mut report, 1000 / divisor).await;
    discovery::run(&mut report, 500 / divisor).await;
    kubernetes::run(&mut report).await;
    leaks::run(&mut report, 1000 / divisor).await;
    report.verdict()
}
