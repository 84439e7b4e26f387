//! Reloads that keep renaming upstreams leave nothing behind.

use testkit::keys::{KEY, owners};
use testkit::report::{Footprint, Report};
use testkit::{Backend, Ringway};

const UPSTREAMS: usize = 10;
/// The reloads that it takes for the allocator and the bounded histories to stop growing.
const WARM_UP: usize = 100;
/// How much memory varies without a leak.
const MEMORY_MARGIN_MIB: f64 = 2.0;

pub async fn run(report: &mut Report, reloads: usize) {
    report.table(
        &format!("{reloads} reloads that each rename all {UPSTREAMS} upstreams"),
        &["After", "Resident memory", "File descriptors", "Metric series"],
    );
    let backend = Backend::start("a");
    let mut configs = (0..).map(|round| {
        let entry = |n| format!("{{ name = '{round}-{n}', address = '{}' }},", backend.address);
        let entries: String = (0..UPSTREAMS).map(entry).collect();
        testkit::config("", &format!("{KEY}\npin = {{}}\nupstreams = [{entries}]"))
            .replace("[server]", "[server]\naccess_log = 'access.log'")
    });
    let ringway = Ringway::start(&configs.next().unwrap()).await;
    let mut footprints = Vec::new();
    let stages = [(format!("{WARM_UP} to warm up"), WARM_UP), (format!("{reloads} more"), reloads)];
    for (stage, rounds) in stages {
        for config in configs.by_ref().take(rounds) {
            owners(ringway.address(), UPSTREAMS).await;
            ringway.reload(&config).await;
        }
        let now = Footprint::at_rest(&ringway).await;
        report.row(&[&stage, &format!("{:.1} MiB", now.memory_mib), &now.descriptors, &now.series]);
        footprints.push(now);
    }
    let (before, after) = (&footprints[0], &footprints[1]);
    report.require(after.memory_mib <= before.memory_mib + MEMORY_MARGIN_MIB, "memory is flat");
    report.require(after.descriptors <= before.descriptors, "file descriptors are flat");
    report.require(after.series == before.series, "metric series are flat");
}
