//! What a job costs, and whether that is too much.

use std::fs;
use std::time::Duration;

use testkit::report::Report;

/// Ten times the work may take this many times as long. Caches miss more often in a larger table,
/// and a quadratic cost would be a hundred.
const MAX_TIME_GROWTH: f64 = 20.0;
/// Hash tables double, so two sizes may fill theirs differently.
const MAX_MEMORY_GROWTH: f64 = 12.0;
/// A shorter time is mostly noise, so growth is counted from this.
const MIN_SECONDS: f64 = 0.1;

pub struct Cost {
    name: String,
    value: f64,
    /// For the full size.
    cap: f64,
    /// The most that ten times the work may cost.
    tenfold: f64,
}

impl Cost {
    pub fn time(name: &str, time: Duration, cap: Duration) -> Self {
        let (value, cap) = (time.as_secs_f64(), cap.as_secs_f64());
        let tenfold = value.max(MIN_SECONDS) * MAX_TIME_GROWTH;
        Self { name: format!("{name}, s"), value, cap, tenfold }
    }

    /// For a time that depends on what happens to be under way, and not on the size alone.
    pub fn only_capped(self) -> Self {
        Self { tenfold: f64::INFINITY, ..self }
    }

    pub fn memory(mib: f64, cap_mib: usize) -> Self {
        let name = "Peak memory of a process, MiB".to_owned();
        Self { name, value: mib, cap: cap_mib as f64, tenfold: mib * MAX_MEMORY_GROWTH }
    }
}

/// Runs `job` at a tenth of `size` and then in full.
pub async fn compare(
    report: &mut Report,
    title: &str,
    size: usize,
    job: impl AsyncFn(&mut Report, usize) -> Vec<Cost>,
) {
    let (tenth, full) = (job(report, size / 10).await, job(report, size).await);
    report.table(title, &["Cost", &(size / 10).to_string(), &size.to_string(), "Cap"]);
    for (tenth, Cost { name, value, cap, .. }) in tenth.iter().zip(&full) {
        report.row(&[name, &format!("{:.2}", tenth.value), &format!("{value:.2}"), cap]);
        report.require(value <= cap, &format!("{title}: \"{name}\" is within its cap"));
        report.require(*value <= tenth.tenfold, &format!("{title}: \"{name}\" grows linearly"));
    }
}

pub fn peak_mib(pid: u32) -> f64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<f64>().unwrap() / 1024.0
}

pub fn cpu_time(pid: u32) -> Duration {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap();
    let nanoseconds = threads.map(|thread| {
        let statistics = fs::read_to_string(thread.unwrap().path().join("schedstat")).unwrap();
        statistics.split(' ').next().unwrap().parse::<u64>().unwrap()
    });
    Duration::from_nanos(nanoseconds.sum())
}
