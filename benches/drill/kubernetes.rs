//! What it costs to follow a large Service, and whether replaced pods leave anything behind.

use std::time::{Duration, Instant};

use tempfile::TempDir;
use testkit::keys::KEY;
use testkit::kubernetes::{MockApi, Phase, endpoint, outside_any_cluster, slice};
use testkit::report::{Footprint, Report};
use testkit::{Backend, Ringway, config, eventually, with_server};

/// As the EndpointSlice controller fills them.
const PODS_PER_SLICE: usize = 100;
const CHANGES: usize = 10;
const ROLLOUTS: usize = 5;
/// The caps for 1,000 pods. A debug build has to meet them too.
const MAX_CPU_PER_ROLLOUT: Duration = Duration::from_secs(20);
const MAX_MEMORY_MIB: f64 = 128.0;

pub async fn run(report: &mut Report) {
    report.table(
        "A Kubernetes Service whose pods are replaced, with held keys",
        &[
            "Pods",
            "Start",
            "CPU time for one change",
            "To replace all",
            "Memory",
            "After replacing all five times",
        ],
    );
    let small = measure(report, 200).await;
    let large = measure(report, 1000).await;
    // Five times the pods may cost twice that much, which is still far from quadratic.
    report
        .require(large.cpu_per_change <= 10.0 * small.cpu_per_change, "a change takes linear time");
    report.require(large.memory_mib <= 5.0 * small.memory_mib, "pods take linear memory");
    report.require(large.cpu_per_rollout <= MAX_CPU_PER_ROLLOUT, "a rollout is within its cap");
    report.require(large.memory_mib <= MAX_MEMORY_MIB, "the pods' memory is within its cap");
}

struct Cost {
    cpu_per_change: f64,
    cpu_per_rollout: Duration,
    memory_mib: f64,
}

async fn measure(report: &mut Report, pods: usize) -> Cost {
    let api = MockApi::start();
    let backend = Backend::start("pod");
    let put_slice = |number: usize, version: usize| {
        let names = (0..PODS_PER_SLICE).map(|pod| format!("app-{version}-{number}-{pod}"));
        let endpoints = names.map(|name| endpoint(&name, backend.address.ip(), Phase::Ready));
        api.put(slice(&format!("app-{number}"), backend.address.port(), endpoints));
    };
    let slices = pods / PODS_PER_SLICE;
    let put_all = |version| (0..slices).for_each(|number| put_slice(number, version));
    put_all(0);

    let pool = format!(
        "{KEY}\non_move = 'hold'\nhealth = {{ interval = '1h', timeout = '30s' }}\n\
         upstreams = [{{ discover_kubernetes = 'shop/app' }}]"
    );
    let config = with_server(&config("", &pool), &api.setting());
    let start = Instant::now();
    let ringway = Ringway::spawn(TempDir::new().unwrap(), &config, outside_any_cluster());
    ringway.ready().await;
    let start_time = start.elapsed();
    let before = Footprint::at_rest(&ringway).await;

    let cpu_before = cpu_time(&ringway);
    for change in 1..=CHANGES {
        let name = format!("extra-{change}");
        let pod = endpoint(&name, backend.address.ip(), Phase::Ready);
        api.put(slice("extra", backend.address.port(), [pod]));
        ringway.wait_for_log(&format!("{name} added")).await;
    }
    let cpu_per_change = (cpu_time(&ringway) - cpu_before).as_secs_f64() / CHANGES as f64;

    api.delete("extra");
    let cpu_before = cpu_time(&ringway);
    for version in 1..=ROLLOUTS {
        put_all(version);
        let last = format!("app-{version}-{}-0", slices - 1);
        eventually(&last, async || {
            tokio::time::sleep(Duration::from_millis(200)).await;
            ringway.metric("upstream_healthy", &[("upstream", &last)]).await == 1.0
        })
        .await;
    }
    let cpu_per_rollout = (cpu_time(&ringway) - cpu_before) / ROLLOUTS as u32;
    let after = Footprint::at_rest(&ringway).await;
    report.row(&[
        &pods,
        &format!("{:.2} s", start_time.as_secs_f64()),
        &format!("{:.0} ms", cpu_per_change * 1e3),
        &format!("{:.2} s", cpu_per_rollout.as_secs_f64()),
        &format!("{:.0} MiB", before.memory_mib),
        &format!("{:.0} MiB", after.memory_mib),
    ]);
    report.require(after.series == before.series, "replaced pods leave no metric series");
    Cost { cpu_per_change, cpu_per_rollout, memory_mib: after.memory_mib }
}

/// From the kernel, because a scrape of this many upstreams would itself count.
fn cpu_time(ringway: &Ringway) -> Duration {
    let threads = std::fs::read_dir(format!("/proc/{}/task", ringway.child.id().unwrap()));
    let nanoseconds = threads.unwrap().map(|thread| {
        let statistics = std::fs::read_to_string(thread.unwrap().path().join("schedstat")).unwrap();
        statistics.split(' ').next().unwrap().parse::<u64>().unwrap()
    });
    Duration::from_nanos(nanoseconds.sum())
}
