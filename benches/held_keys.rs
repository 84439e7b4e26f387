//! What held keys cost with a store: round trips, memory, and the time to load and to refill.
//!
//! `cargo bench --bench held_keys` needs redis-server and redis-cli.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use aws_lc_rs::digest::{SHA256, digest};
use clap::Parser;
use testkit::hold::{LEARN, servers, site, visit, visit_with};
use testkit::redis::Redis;
use testkit::relay::relay;
use testkit::report::Report;
use testkit::{Backend, Ringway, output_of, stdout, with_server};
use tokio::process::Command;
use tokio::time::sleep;

const ROUND_TRIP: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(600);
const LOOK_EVERY: Duration = Duration::from_millis(50);
const FILL_BATCH: usize = 100_000;

#[derive(Parser)]
struct Options {
    /// How many sessions the store has.
    #[arg(long, default_value_t = 1_000_000)]
    keys: usize,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

/// The ring gives every key to `b`, and every stored session is at `a`.
async fn replica([a, b]: &[Backend; 2], store: std::net::SocketAddr, max_keys: usize) -> Ringway {
    let settings = format!("{LEARN}\nhold_for = '1h'\nmax_held_keys = {max_keys}");
    let text = site(&settings, &[a.entry("weight = 0"), b.entry("")]);
    Ringway::start(&with_server(&text, &format!("store = 'redis://{store}'"))).await
}

fn id(number: usize) -> String {
    format!("session-{number}")
}

async fn fill(redis: &Redis, keys: usize) {
    for first in (0..keys).step_by(FILL_BATCH) {
        let mut commands = String::new();
        for number in first..keys.min(first + FILL_BATCH) {
            let hash = digest(&SHA256, id(number).as_bytes());
            let hash = u128::from_be_bytes(*hash.as_ref().first_chunk().unwrap());
            let key = format!("ringway:held:web:{hash:032x}");
            commands += &format!("SET {key} 1:a EX 3600\r\n");
            commands +=
                &format!("SET ringway:rank:{{{key}}} \"learned 1e964e1f 0 1:a\" EX 3600\r\n");
        }
        let mut client = Command::new("redis-cli");
        client.args(["-h", "127.0.0.1", "-p", &redis.port.address.port().to_string(), "--pipe"]);
        stdout(output_of(&mut client, commands.as_bytes()).await);
    }
}

async fn wait_until(mut is_done: impl AsyncFnMut() -> bool) {
    let began = Instant::now();
    while !is_done().await {
        assert!(began.elapsed() < LONGEST_WAIT, "the benchmark is stuck");
        sleep(LOOK_EVERY).await;
    }
}

async fn resident_bytes(ringway: &Ringway) -> f64 {
    ringway.metrics().await.sum("process_resident_memory_bytes", &[])
}

/// The median time of twenty requests, in round trips to the store.
async fn round_trips(request: impl AsyncFn(usize) -> String) -> f64 {
    let mut times = Vec::new();
    for number in 0..20 {
        let began = Instant::now();
        request(number).await;
        times.push(began.elapsed());
    }
    times.sort();
    times[times.len() / 2].div_duration_f64(ROUND_TRIP)
}

async fn measure_round_trips(report: &mut Report, backends: &[Backend; 2]) {
    let redis = Redis::running().await;
    let path = relay("store", redis.port.address, ROUND_TRIP);
    let ringway = replica(backends, path.address, 1000).await;
    let new = round_trips(async |number| visit(&ringway, &id(number)).await).await;
    let held = round_trips(async |number| visit(&ringway, &id(number)).await).await;
    let hand_out =
        async |number| visit_with(&ringway, &[("x-send", &format!("x-id={number}"))]).await;
    let learned = round_trips(hand_out).await;
    report
        .table("Round trips to a store 100 ms away", &["A held key", "A new key", "A learned key"]);
    report.row(&[&format!("{held:.1}"), &format!("{new:.1}"), &format!("{learned:.1}")]);
    report.require(held < 0.5, "a held key costs no round trip");
    report.require(new.max(learned) < 1.5, "a new key costs one round trip");
}

async fn measure_large_table(report: &mut Report, backends: &[Backend; 2], keys: usize) {
    let redis = Redis::running().await;
    let without_keys = resident_bytes(&replica(backends, redis.port.address, keys).await).await;
    fill(&redis, keys).await;

    let began = Instant::now();
    let ringway = replica(backends, redis.port.address, keys).await;
    let mut requests = 0;
    let mut astray = 0;
    wait_until(async || {
        for _ in 0..10 {
            requests += 1;
            astray += usize::from(visit(&ringway, &id(fastrand::usize(..keys))).await != "a");
        }
        ringway.metric("upstream_held_keys", &[]).await >= keys as f64
    })
    .await;
    let load = began.elapsed().as_secs_f64();
    sleep(Duration::from_secs(2)).await;
    let bytes = (resident_bytes(&ringway).await - without_keys) / keys as f64;

    redis.ask("FLUSHALL ASYNC").await;
    let began = Instant::now();
    wait_until(async || redis.ask("DBSIZE").await.parse() == Ok(2 * keys)).await;
    let refill = began.elapsed().as_secs_f64();

    let columns = ["Bytes a key", "Load, s", "Sent astray during the load", "Refill, s"];
    report.table(&format!("{keys} keys"), &columns);
    let astray_of_all = format!("{astray} of {requests}");
    report.row(&[
        &format!("{bytes:.0}"),
        &format!("{load:.1}"),
        &astray_of_all,
        &format!("{refill:.1}"),
    ]);
    report.require(bytes <= 120.0, "a key takes at most 120 bytes");
    report.require(astray == 0, "a new replica sends no session astray");
    report.require(load <= 5.0, "a new replica loads the table in 5 s");
    report.require(refill <= 15.0, "an emptied store is refilled in 15 s");
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let Options { keys, .. } = Options::parse();
    let backends = servers();
    let mut report = Report::default();
    measure_round_trips(&mut report, &backends).await;
    measure_large_table(&mut report, &backends, keys).await;
    report.verdict()
}
