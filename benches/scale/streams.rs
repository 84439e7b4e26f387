//! `drain --within` for an upstream with many WebSockets, each with a key of its own.

use std::path::Path;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use tempfile::TempDir;
use testkit::backend_process::BackendProcess;
use testkit::hold::{HOLD, RESTART, join};
use testkit::keys::KEY;
use testkit::report::Report;
use testkit::{Ringway, config, stdout, under_memory_cap, upstream_entry, upstreams, with_server};
use tokio::sync::Semaphore;

use crate::cost::{Cost, compare, cpu_time, peak_mib};

const MEMORY_CAP_MIB: usize = 256;
const WITHIN: Duration = Duration::from_secs(10);
const DRAIN_CAP: Duration = Duration::from_secs(12);
const CPU_CAP: Duration = Duration::from_secs(5);
/// Few enough for any listener's backlog.
const OPENED_AT_ONCE: usize = 64;

pub async fn run(report: &mut Report, binary: &Path, sockets: usize) {
    let job = async |report: &mut Report, sockets| measure(report, binary, sockets).await;
    compare(report, "A drain of WebSockets", sockets, job).await;
}

async fn measure(report: &mut Report, binary: &Path, sockets: usize) -> Vec<Cost> {
    let backends = BackendProcess::several(["a", "b"]).await;
    let site = |backends: &[BackendProcess]| {
        let entries = backends.iter().map(|it| upstream_entry(it.name, it.port.address, ""));
        let pool = format!("{KEY}\n{HOLD}\nconnect_timeout = '20s'\n{}", upstreams(entries));
        with_server(&config("", &pool), "state_dir = 'state'")
    };
    // The limit is on address space, of which the allocator maps more than it uses.
    let command = under_memory_cap(binary, 2 * MEMORY_CAP_MIB);
    let ringway = &Ringway::spawn(TempDir::new().unwrap(), &site(&backends[..1]), command);
    ringway.ready().await;
    let rooms = stream::iter(0..sockets).map(|number| async move {
        let room = format!("room-{number}");
        (join(ringway, &room, "a").await, room)
    });
    let rooms: Vec<_> = rooms.buffer_unordered(OPENED_AT_ONCE).collect().await;
    ringway.reload(&site(&backends)).await;
    ringway.wait_for_health("b", true).await;

    let (began, cpu_before) = (Instant::now(), cpu_time(ringway.pid()));
    let drain = async {
        let within = format!("{}s", WITHIN.as_secs());
        stdout(ringway.command(&["drain", "a", "--wait", "--within", &within]).await);
        began.elapsed()
    };
    let turns = &Semaphore::new(OPENED_AT_ONCE);
    let clients = rooms.into_iter().map(|(mut socket, room)| async move {
        assert_eq!(socket.closing_code().await, RESTART, "{room}");
        drop(socket);
        let closed_at = began.elapsed();
        let _turn = turns.acquire().await;
        (closed_at, join(ringway, &room, "b").await)
    });
    let (drain_time, moves) = tokio::join!(drain, join_all(clients));
    let cpu = cpu_time(ringway.pid()) - cpu_before;

    let early = moves.iter().filter(|(closed_at, _)| *closed_at < WITHIN / 2).count();
    report.require(
        (sockets / 3..=2 * sockets / 3).contains(&early),
        &format!("about half of {sockets} WebSockets move in half the time, not {early}"),
    );
    vec![
        Cost::time(&format!("A drain within {} s", WITHIN.as_secs()), drain_time, DRAIN_CAP),
        Cost::time("CPU time, with the clients' return", cpu, CPU_CAP),
        Cost::memory(peak_mib(ringway.pid()), MEMORY_CAP_MIB),
    ]
}
