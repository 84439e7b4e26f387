//! The schedule of the soak, and its verdict.

use std::collections::HashSet;
use std::path::Path;
use std::time::{Duration, Instant};

use testkit::has_ended;
use testkit::report::{Footprint, Report};
use tokio::time::sleep;

use crate::clients::{Clients, NEW_CLIENTS, RETURNING_CLIENTS};
use crate::deployment::{Deployment, HOLD_FOR};

const RELOAD_EVERY: Duration = Duration::from_secs(3);
const RELOADS_PER_UPGRADE: usize = 4;
const BETWEEN_OUTAGES: Duration = Duration::from_secs(10);
const SAMPLE_EVERY: Duration = Duration::from_secs(5);
/// How much memory varies without a leak.
const MEMORY_MARGIN_MIB: f64 = 2.0;
const ZERO_AT_REST: [&str; 5] = [
    "ringway_listener_connections",
    "ringway_upstream_in_flight",
    "ringway_upstream_held_keys",
    "ringway_request_buffer_bytes",
    "ringway_panics_total",
];

pub async fn run(report: &mut Report, binary: &Path, length: Duration) {
    let (deployment, mut upstreams) = Deployment::start(binary).await;
    let before = Footprint::at_rest(&deployment.ringway).await.descriptors;
    let end = Instant::now() + length;
    // A new process would hide a leak, so the last one serves for most of the time.
    let last_upgrade = Instant::now() + length / 5;
    let (mut reloads, mut upgrades, mut kills, mut drains) = (0, 0, 0, 0);
    let mut memory = Vec::new();
    let (totals, ..) = tokio::join!(
        Clients::run(&deployment, end),
        repeat(RELOAD_EVERY, end, async || {
            reloads += 1;
            deployment.reload(reloads).await;
            if reloads % RELOADS_PER_UPGRADE == 0 && Instant::now() < last_upgrade {
                upgrades += 1;
                deployment.upgrade().await;
            }
        }),
        repeat(BETWEEN_OUTAGES, end, async || {
            if drains == kills {
                drains += 1;
                deployment.drain(upstreams.processes[(drains + 1) % 3].name).await;
            } else {
                kills += 1;
                deployment.crash(&mut upstreams, kills % 3).await;
            }
        }),
        repeat(SAMPLE_EVERY, end, async || {
            let bytes =
                deployment.ringway.metrics().await.sum("process_resident_memory_bytes", &[]);
            memory.push(bytes / f64::from(1 << 20));
        }),
    );
    sleep(HOLD_FOR + SAMPLE_EVERY).await;
    let after = Footprint::at_rest(&deployment.ringway).await.descriptors;
    let quarters: Vec<f64> = memory.chunks_mut(memory_quarter(length)).map(median).collect();
    let posts: Vec<String> = upstreams.processes.iter().flat_map(|it| it.posts()).collect();
    let distinct: HashSet<&String> = posts.iter().collect();

    let title = format!(
        "{} minutes, {reloads} reloads, {kills} kills, {drains} drains, {upgrades} upgrades",
        length.as_secs() / 60
    );
    report.table(&title, &["What", "Count"]);
    report.row(&[&"Requests", &totals.requests]);
    report.row(&[&"WebSocket messages", &totals.messages]);
    report.row(&[&"Requests in flight at a kill, and lost", &totals.requests_killed]);
    report.row(&[&"Connections that Ringway closed between requests", &totals.reconnections]);
    report.row(&[&"WebSockets closed by a kill or a drain", &totals.sockets_closed]);
    report.row(&[&"Held keys moved by a kill or a drain", &totals.keys_moved]);
    report.row(&[&"Other requests lost, WebSockets closed or held keys moved", &totals.faults]);
    report.row(&[&"Median resident MiB in each quarter", &format!("{quarters:.1?}")]);
    report.row(&[&"File descriptors at rest", &format!("{before} before, {after} after")]);

    report.require(totals.faults == 0, "nothing is lost but what a kill or a drain must cost");
    report.require(
        totals.reconnections <= upgrades * (RETURNING_CLIENTS + NEW_CLIENTS),
        "only an upgrade closes connections",
    );
    let mut replaced = deployment.ringway.pids();
    replaced.pop();
    report.require(replaced.into_iter().all(has_ended), "replaced processes end");
    report.require(distinct.len() == posts.len(), "no POST arrives twice");
    report.require(totals.posts.iter().all(|id| distinct.contains(id)), "answered POSTs arrived");
    let is_level =
        matches!(quarters[..], [_, early, .., last] if last <= early + MEMORY_MARGIN_MIB);
    report.require(is_level, "memory levels off");
    report.require(after <= before, "file descriptors return");
    let metrics = deployment.ringway.metrics().await;
    for name in ZERO_AT_REST {
        let values = metrics.values(name, &[]);
        let is_zero = !values.is_empty() && values.iter().all(|&value| value == 0.0);
        report.require(is_zero, &format!("{name} returns to 0, not {values:?}"));
    }
}

async fn repeat(pause: Duration, end: Instant, mut action: impl AsyncFnMut()) {
    while Instant::now() + pause < end {
        sleep(pause).await;
        action().await;
    }
}

fn memory_quarter(length: Duration) -> usize {
    (length.as_secs() / SAMPLE_EVERY.as_secs() / 4) as usize
}

fn median(samples: &mut [f64]) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}
