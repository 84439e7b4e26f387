//! Ten times the usual size: `cargo bench --bench scale`. It runs each job at a tenth of its size
//! and in full, prints Markdown, and fails if a cost passes its cap or grows faster than the work.

mod cost;
mod keys;
mod streams;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use testkit::backend_process::Role;
use testkit::raise_file_limit;
use testkit::report::Report;

#[derive(Parser)]
struct Args {
    /// The Ringway binary to test
    #[arg(long, default_value = testkit::binary())]
    binary: PathBuf,
    /// How many held keys go through an upgrade and a restart; 0 skips that
    #[arg(long, default_value_t = 10_000_000)]
    keys: usize,
    /// How many WebSockets are drained; 0 skips that
    #[arg(long, default_value_t = 9000)]
    websockets: usize,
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
    raise_file_limit();
    let mut report = Report::default();
    if args.keys > 0 {
        keys::run(&mut report, &args.binary, args.keys).await;
    }
    if args.websockets > 0 {
        streams::run(&mut report, &args.binary, args.websockets).await;
    }
    report.verdict()
}
