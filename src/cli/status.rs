//! `ringway status`.

use std::io::{self, Write};
use std::time::Duration;

use serde::Deserialize;

use super::common::Error;
use super::{running, table};
use crate::control::Command;

/// Show each upstream of the running proxy: its state, key share, held keys and open streams
#[derive(clap::Args)]
#[command(after_help = "Example:\n  ringway status --config /etc/ringway")]
pub(crate) struct Args {
    #[command(flatten)]
    proxy: running::Args,
    /// Print what /api/status has
    #[arg(long)]
    json: bool,
}

#[derive(Deserialize)]
struct ProxyStatus {
    version: String,
    pid: u32,
    state: String,
    uptime_seconds: u64,
    store: Option<StoreStatus>,
    pools: Vec<PoolStatus>,
}

#[derive(Deserialize)]
struct StoreStatus {
    up: bool,
}

#[derive(Deserialize)]
struct PoolStatus {
    name: String,
    upstreams: Vec<UpstreamStatus>,
}

#[derive(Deserialize)]
struct UpstreamStatus {
    name: String,
    address: String,
    healthy: bool,
    drain: bool,
    backup: bool,
    in_doubt_for: Option<f64>,
    slow_start: Option<f64>,
    key_share: f64,
    held_keys: u64,
    streams: u64,
}

impl Args {
    pub(super) fn run(self) -> Result<(), Error> {
        let proxy = self.proxy.find()?;
        let mut out = io::stdout().lock();
        if self.json {
            let status: serde_json::Value = proxy.ask(&Command::Status)?;
            return Ok(writeln!(out, "{status}")?);
        }
        Ok(print(&mut out, &proxy.ask(&Command::Status)?)?)
    }
}

fn print(out: &mut impl Write, status: &ProxyStatus) -> io::Result<()> {
    let ProxyStatus { version, pid, state, .. } = status;
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_seconds));
    let store = match status.store {
        Some(StoreStatus { up: true }) => ", store up",
        Some(StoreStatus { up: false }) => ", store down",
        None => "",
    };
    writeln!(out, "Ringway {version}, process {pid}: {state}, running for {uptime}{store}")?;
    for pool in &status.pools {
        writeln!(out, "\npool {}", pool.name)?;
        let heading =
            table::row(["upstream", "address", "state", "key share", "held keys", "streams"]);
        let rows = pool.upstreams.iter().map(|upstream| {
            vec![
                upstream.name.clone(),
                upstream.address.clone(),
                upstream.state(),
                table::percent(upstream.key_share),
                upstream.held_keys.to_string(),
                upstream.streams.to_string(),
            ]
        });
        table::print(out, "<<<>>>", &[heading].into_iter().chain(rows).collect::<Vec<_>>())?;
    }
    Ok(())
}

impl UpstreamStatus {
    fn state(&self) -> String {
        let mut words = vec![match self.in_doubt_for {
            Some(seconds) => format!("in doubt for {seconds:.0}s"),
            None if self.healthy => "up".to_owned(),
            None => "down".to_owned(),
        }];
        words.extend(self.drain.then(|| "draining".to_owned()));
        words.extend(self.backup.then(|| "backup".to_owned()));
        words.extend(self.slow_start.map(|_| "slow start".to_owned()));
        words.join(", ")
    }
}
