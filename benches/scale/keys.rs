//! Held keys through a start, an upgrade and a restart, while new sessions begin.

use std::cell::Cell;
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant, UNIX_EPOCH};

use aws_lc_rs::digest::{SHA256, digest};
use rustix::process::Signal;
use tempfile::TempDir;
use testkit::hold::{HOLD, holder, server, site, visit};
use testkit::report::Report;
use testkit::{Ringway, has_ended, under_memory_cap, with_server};
use tokio::time::sleep;

use crate::cost::{Cost, compare, cpu_time, peak_mib};

const MEMORY_CAP_MIB: usize = 1536;
const STEP_CAP: Duration = Duration::from_secs(60);
const REQUEST_CAP: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(600);
const LOOK_EVERY: Duration = Duration::from_millis(10);
const HOLD_FOR: Duration = Duration::from_secs(3600);
const SAMPLES: usize = 1000;

pub async fn run(report: &mut Report, binary: &Path, keys: usize) {
    compare(report, "Held keys", keys, async |report, keys| measure(report, binary, keys).await)
        .await;
}

async fn measure(report: &mut Report, binary: &Path, keys: usize) -> Vec<Cost> {
    let ([a, b, new], state_dir) = (["a", "b", "new"].map(server), TempDir::new().unwrap());
    // The ring gives every key to `new`, so only a held key reaches another upstream.
    let entries = [a.entry("weight = 0"), b.entry("weight = 0"), new.entry("")];
    let settings = format!(
        "{HOLD}\nhold_for = '{}s'\nmax_held_keys = {}",
        HOLD_FOR.as_secs(),
        2 * keys + 100_000
    );
    let config =
        with_server(&site(&settings, &entries), &format!("state_dir = {:?}", state_dir.path()));
    let start = async || {
        // The limit is on address space, of which the allocator maps more than it uses.
        let command = under_memory_cap(binary, 2 * MEMORY_CAP_MIB);
        let ringway = Ringway::spawn(TempDir::new().unwrap(), &config, command);
        (time_until("the start", || !ringway.logged("ready").is_empty()).await, ringway)
    };
    let file = state_dir.path().join("state");
    write_state_file(&file, keys);
    let inode = || fs::metadata(&file).unwrap().ino();
    let first_inode = inode();

    let (start_time, ringway) = start().await;
    let rewrite_time = time_until("a new state file", || inode() != first_inode).await;
    count(report, &ringway, keys, "a start").await;

    let (old, is_upgraded) = (ringway.pid(), Cell::new(false));
    let upgrade = async {
        let cpu_before = cpu_time(old);
        ringway.signal(Signal::USR2);
        let time = time_until("the upgrade", || {
            assert_eq!(ringway.logged("upgrade failed").first(), None);
            ringway.pid() != old
        });
        let time = time.await;
        let result = (time, cpu_time(old) - cpu_before + cpu_time(ringway.pid()), peak_mib(old));
        time_until("the old process to end", || has_ended(old)).await;
        is_upgraded.set(true);
        result
    };
    let ((upgrade_time, upgrade_cpu, old_peak), (newcomers, slowest)) =
        tokio::join!(upgrade, begin_sessions(&ringway, &is_upgraded));
    count(report, &ringway, keys + newcomers.len(), "an upgrade").await;
    sample(report, &ringway, keys, "an upgrade").await;

    // The new process may still be writing its first state file, which is the worst time to stop.
    let new_peak = peak_mib(ringway.pid());
    ringway.signal(Signal::TERM);
    let stop_time = time_until("the stop", || has_ended(ringway.pid())).await;
    let (restart_time, ringway) = start().await;
    count(report, &ringway, keys + newcomers.len(), "a restart").await;
    sample(report, &ringway, keys, "a restart").await;
    let mut lost = 0;
    for key in &newcomers {
        lost += usize::from(holder(&ringway, key).await.is_none());
    }
    report.require(lost == 0, &format!("keys from during an upgrade are kept; {lost} were not"));

    vec![
        Cost::time("Start", start_time, STEP_CAP),
        Cost::time("Write the state file anew", rewrite_time, STEP_CAP),
        Cost::time("Upgrade", upgrade_time, STEP_CAP),
        Cost::time("CPU time of both processes in the upgrade", upgrade_cpu, 2 * STEP_CAP),
        Cost::time("Slowest request during the upgrade", slowest, REQUEST_CAP).only_capped(),
        Cost::time("Stop", stop_time, STEP_CAP).only_capped(),
        Cost::time("Start again", restart_time, STEP_CAP),
        Cost::memory(old_peak.max(new_peak).max(peak_mib(ringway.pid())), MEMORY_CAP_MIB),
    ]
}

/// A key of the state file, and its upstream.
fn session(number: usize) -> (String, &'static str) {
    (format!("session-{number}"), ["a", "b"][number % 2])
}

/// The keys expire in another order than the file has them in, as in a file that Ringway wrote.
fn write_state_file(path: &Path, keys: usize) {
    let mut file = BufWriter::new(File::create(path).unwrap());
    let mut add = |json: &str| writeln!(file, "{:08x} {json}", crc32fast::hash(json.as_bytes()));
    add(r#"{"format":1}"#).unwrap();
    let latest = (UNIX_EPOCH.elapsed().unwrap() + HOLD_FOR).as_millis();
    for (key, upstream) in (0..keys).map(session) {
        let hash = digest(&SHA256, key.as_bytes());
        let hash = u128::from_be_bytes(*hash.as_ref().first_chunk().unwrap());
        let until = latest - hash % (HOLD_FOR / 2).as_millis();
        add(&format!(
            r#"{{"key":{{"group":"web","digest":"{hash:032x}","upstream":"{upstream}","rank":"learned","origin":1,"moves":0,"until":{until}}}}}"#
        ))
        .unwrap();
    }
    file.flush().unwrap();
}

async fn time_until(what: &str, is_done: impl Fn() -> bool) -> Duration {
    let began = Instant::now();
    while !is_done() {
        assert!(began.elapsed() < LONGEST_WAIT, "timed out waiting for {what}");
        sleep(LOOK_EVERY).await;
    }
    began.elapsed()
}

/// Returns their keys, and the time of the slowest request.
async fn begin_sessions(ringway: &Ringway, is_over: &Cell<bool>) -> (Vec<String>, Duration) {
    let (mut keys, mut slowest) = (Vec::new(), Duration::ZERO);
    while !is_over.get() {
        let (key, began) = (format!("newcomer-{}", keys.len()), Instant::now());
        visit(ringway, &key).await;
        slowest = slowest.max(began.elapsed());
        keys.push(key);
        sleep(LOOK_EVERY).await;
    }
    (keys, slowest)
}

async fn count(report: &mut Report, ringway: &Ringway, keys: usize, event: &str) {
    let held = ringway.metric("upstream_held_keys", &[]).await as usize;
    report.require(held == keys, &format!("{keys} keys are held after {event}, not {held}"));
}

async fn sample(report: &mut Report, ringway: &Ringway, keys: usize, event: &str) {
    let mut moved = 0;
    for (key, upstream) in (0..SAMPLES).map(|_| session(fastrand::usize(..keys))) {
        moved += usize::from(visit(ringway, &key).await != upstream);
    }
    report.require(moved == 0, &format!("no key moves in {event}; {moved} of {SAMPLES} did"));
}
