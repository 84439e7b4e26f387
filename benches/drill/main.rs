//! Changes and faults under load, beside nginx and HAProxy: `cargo bench --bench drill`.
//! It prints Markdown, and fails if Ringway misses a goal. `-- --short` is for CI.

mod discovery;
mod faults;
mod kubernetes;
mod leaks;
mod other_proxy;
mod proxy;
mod reloads;
mod scale_out;
mod stickiness;

use std::process::ExitCode;

use clap::Parser;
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
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    match args.role {
        Some(role) => runtime.block_on(role.serve()),
        None if args.kubernetes => runtime.block_on(only_kubernetes()),
        None => runtime.block_on(drill(if args.short { 5 } else { 1 }, args.stickiness)),
    }
}

async fn only_kubernetes() -> ExitCode {
    let mut report = Report::default();
    kubernetes::run(&mut report).await;
    report.verdict()
}

async fn drill(divisor: usize, only_stickiness: bool) -> ExitCode {
    let mut report = Report::default();
    stickiness::run(&mut report, 200 / divisor).await;
    if only_stickiness {
        return report.verdict();
    }
    reloads::run(&mut report, 100 / divisor).await;
    faults::run(&mut report).await;
    scale_out::run(&mut report, 1000 / divisor).await;
    discovery::run(&mut report).await;
    kubernetes::run(&mut report).await;
    leaks::run(&mut report, 1000 / divisor).await;
    report.verdict()
}
