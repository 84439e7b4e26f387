//! Light traffic for a long time, through reloads, kills, drains and upgrades:
//! `cargo bench --bench soak`. It prints Markdown, and fails if anything leaks or is lost.

mod clients;
mod deployment;
mod limits;
mod soak;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use testkit::backend_process::Role;
use testkit::report::Report;

/// Past this an allocation fails, which ends the process.
const MEMORY_CAP_MIB: usize = 256;

#[derive(Parser)]
struct Args {
    /// The Ringway binary to test
    #[arg(long, default_value = testkit::binary())]
    binary: PathBuf,
    /// How long the traffic lasts; 0 only tries the limits
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u64).range(..=1440))]
    minutes: u64,
    /// Cargo passes this
    #[arg(long = "bench", hide = true)]
    _bench: bool,
    #[command(subcommand)]
    role: Option<Role>,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let args = Args::parse();
    if let Some(role) = args.role {
        return role.serve().await;
    }
    let mut report = Report::default();
    if args.minutes > 0 {
        soak::run(&mut report, &args.binary, Duration::from_secs(args.minutes * 60)).await;
    }
    limits::run(&mut report, &args.binary).await;
    report.verdict()
}
