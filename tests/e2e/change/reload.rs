//! Reloads of pools, routes and limits.

use rustix::process::Signal;
use testkit::keys::{fingerprint, owners};
use testkit::load::Load;
use testkit::{Backend, Connection, Ringway, config, eventually, raw};

use super::fixtures::{HELD_CHECKS, InFlight, SlowBackend, pool, serving, wait_until_served_by};

#[tokio::test]
async fn reloads_good_and_broken_cost_no_post_and_no_connection() {
    let backends = Backend::several(["a", "b", "c"]);
    let ringway = Ringway::start(&config("", &pool(&backends, ""))).await;
    let load = Load::start(ringway.address(), "POST", 8).await;
    for round in 0..12 {
        ringway.reload(&config("", &pool(&backends[round % 3..], ""))).await;
        assert!(!ringway.try_reload("[pool").await);
        load.wait_for_more(10).await;
    }
    let totals = load.finish().await;
    assert_eq!((totals.lost, totals.closed), (0, 0));
    assert_eq!(backends.iter().map(|b| b.seen().len() as u64).sum::<u64>(), totals.answered);
    let counted = ("ringway_upstream_requests_total", [("upstream", "c")]);
    ringway.wait_for_metric(counted.0, &counted.1, backends[2].seen().len() as f64).await;
}

#[tokio::test]
async fn the_work_of_a_removed_upstream_and_pool_finishes() {
    let (a, b) = (SlowBackend::start("a"), Backend::start("b"));
    let ringway = Ringway::start(&serving(&a.backend)).await;
    let work = InFlight::begin(&ringway, &a).await;
    let mut idle = [ringway.connect().await, Connection::http2(ringway.address()).await];
    for connection in &mut idle {
        assert_eq!(connection.get("/", &[]).await.text(), "a");
    }
    ringway.reload(&serving(&b).replace("pool.web", "pool.next")).await;
    for connection in &mut idle {
        assert_eq!(connection.get("/", &[]).await.text(), "b");
    }
    assert_eq!(work.finish(&a).await.header("connection"), None);
    let is_gone = async || !ringway.metrics().await.0.contains("pool=\"web\"");
    eventually("the end of the removed pool's series", is_gone).await;
}

#[tokio::test]
async fn routes_change_under_an_open_connection() {
    let [a, b] = Backend::several(["a", "b"]);
    let with_route = |prefix: &str| {
        let route = format!("[[route]]\npath_prefix = \"{prefix}\"\npool = \"api\"");
        config("pool = \"web\"", &pool([&a], &format!("[pool.api]\n{}", pool([&b], &route))))
    };
    let ringway = Ringway::start(&serving(&a)).await;
    let mut connection = ringway.connect().await;
    for (next, expected) in
        [(with_route("/v1"), "ba"), (with_route("/v2"), "ab"), (serving(&a), "aa")]
    {
        ringway.reload(&next).await;
        let replies = [connection.get("/v1", &[]).await, connection.get("/v2", &[]).await];
        assert_eq!([replies[0].text(), replies[1].text()].concat(), expected);
    }
}

#[tokio::test]
async fn new_limits_hold_on_connections_that_were_open() {
    let a = Backend::start("a");
    let ringway = Ringway::start(&serving(&a)).await;
    let (mut first, mut second) = (ringway.connect().await, ringway.connect().await);
    let large = "x".repeat(2000);
    assert_eq!(first.send("POST", "/", &[], large.clone()).await.status, 200);
    assert_eq!(second.get("/", &[("x-large", &large)]).await.status, 200);

    let limits = "max_header_size = \"1KiB\"\nmax_connections = 1";
    ringway.reload(&config(limits, &pool([&a], "max_body_size = \"1KiB\""))).await;
    assert!(raw(ringway.address(), "").await.starts_with("HTTP/1.1 503"));
    assert_eq!(first.send("POST", "/", &[], large.clone()).await.status, 413);
    assert_eq!(second.get("/", &[("x-large", &large)]).await.status, 431);
    ringway.reload(&serving(&a)).await;
    assert_eq!(ringway.get("/", &[("x-large", &large)]).await.status, 200);
}

#[tokio::test]
async fn a_shorter_idle_timeout_reaches_idle_connections() {
    let a = Backend::start("a");
    let ringway = Ringway::start(&serving(&a)).await;
    let mut idle = ringway.connect().await;
    assert_eq!(idle.get("/", &[]).await.status, 200);
    ringway.reload(&config("idle_timeout = \"50ms\"", &pool([&a], ""))).await;
    ringway.wait_for_metric("ringway_listener_connections", &[], 0.0).await;
}

#[tokio::test]
async fn a_burst_of_signals_ends_on_the_newest_files() {
    let [a, b, newest] = Backend::several(["a", "b", "newest"]);
    let ringway = Ringway::start(&serving(&a)).await;
    for backend in [&a, &b].repeat(25).into_iter().chain([&newest]) {
        ringway.write_config(&serving(backend));
        ringway.signal(Signal::HUP);
        tokio::task::yield_now().await;
    }
    wait_until_served_by(&ringway, "newest").await;
    assert!(ringway.logged("reload failed").is_empty());
}

#[tokio::test]
async fn a_signal_during_a_reload_makes_another() {
    let (a, slow, newest) =
        (Backend::start("a"), SlowBackend::start("slow"), Backend::start("newest"));
    let ringway = Ringway::start(&serving(&a)).await;
    ringway.write_config(&config("", &pool([&slow.backend], HELD_CHECKS)));
    ringway.signal(Signal::HUP);
    eventually("the first check", async || slow.backend.connections() > 0).await;
    assert_eq!(ringway.get("/", &[]).await.text(), "a");

    ringway.write_config(&serving(&newest));
    ringway.signal(Signal::HUP);
    slow.release();
    wait_until_served_by(&ringway, "newest").await;
}

#[tokio::test]
async fn workers_stay_and_each_reload_that_wants_others_warns() {
    let [a, b] = Backend::several(["a", "b"]);
    let ringway = Ringway::start(&serving(&a)).await;
    for (workers, warnings) in [(3, 1), (3, 2), (2, 2)] {
        ringway.reload(&serving(&b).replace("workers = 2", &format!("workers = {workers}"))).await;
        assert_eq!(ringway.logged("needs a restart").len(), warnings);
        assert_eq!(ringway.status().await["workers"], 2);
        assert_eq!(ringway.get("/", &[]).await.text(), "b");
    }
}

#[tokio::test]
async fn an_upstream_that_changes_its_address_keeps_its_keys() {
    let [a, b, mut moved] = Backend::several(["a", "b", "b elsewhere"]);
    moved.name = b.name.clone();
    let ringway = Ringway::start(&config("", &pool([&a, &b], "slow_start = \"1h\""))).await;
    let (before, print) = (owners(ringway.address(), 60).await, fingerprint(&ringway).await);
    ringway.reload(&config("", &pool([&moved, &a], "slow_start = \"1h\""))).await;
    let expected: Vec<_> = before.iter().map(|owner| owner.replace('b', "b elsewhere")).collect();
    assert_eq!(owners(ringway.address(), 60).await, expected);
    assert_eq!(fingerprint(&ringway).await, print);
}
