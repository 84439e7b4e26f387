//! Active health checks.

use std::time::Duration;

use ringway::ring::Ring;
use tempfile::TempDir;
use tokio::process::Command;

use super::*;

/// Checks that the test answers through [`Calls`].
fn scripted(more: &str) -> String {
    format!("[pool.web.health]\npath = \"/ready?deep=1\"\ntimeout = \"60s\"\n{more}")
}

fn spawn(text: &str) -> Ringway {
    Ringway::spawn(TempDir::new().unwrap(), text, Command::new(binary()))
}

#[tokio::test]
async fn only_a_dead_upstreams_keys_move_and_they_come_back() {
    let checks = r#"health = { interval = "10ms", timeout = "60s" }"#;
    for (name, placement) in PLACEMENTS {
        let mut backends = Backend::several(["a", "b", "c", "d"]);
        let settings = format!("placement = \"{name}\"");
        let ringway =
            Ringway::start(&keyed(&[&settings, checks, &Backend::upstreams(&backends)])).await;
        let before = served(&ringway, 100).await;

        backends[1].stop().await;
        ringway.wait_for_health("b", false).await;
        let during = served(&ringway, 100).await;
        assert!(before.iter().zip(&during).all(|(old, new)| (old == "b") == (old != new)));
        let survivors = Ring::new(placement, 160, [("a", 1), ("c", 1), ("d", 1)]).unwrap();
        assert_eq!(during, owners(&survivors, 100));
        assert_eq!(ringway.metric("upstream_errors_total", &[]).await, 0.0);

        backends[1].restart();
        ringway.wait_for_health("b", true).await;
        assert_eq!(served(&ringway, 100).await, before);
    }
}

#[tokio::test]
async fn without_a_path_a_check_sends_no_request() {
    let a = Backend::start("a");
    a.set_healthy(false);
    let checks = r#"health = { interval = "10ms", timeout = "60s" }"#;
    let ringway = Ringway::start(&keyed(&[checks, &Backend::upstreams([&a])])).await;
    eventually("several checks", async || a.connections() > 4).await;
    assert!(is_healthy(&ringway, "a").await);
    assert!(a.seen().is_empty());
}

#[tokio::test]
async fn a_check_gets_the_path_from_the_upstreams_address_or_from_host() {
    for host in [None, Some("app.internal")] {
        let ([a], mut checks) = Calls::to(["a"]);
        let setting = host.map_or(String::new(), |host| format!("host = \"{host}\""));
        let _ringway = spawn(&keyed(&[&Backend::upstreams([&a]), &scripted(&setting)]));
        let head = checks.next().await.head;
        assert_eq!(format!("{} {}", head.method, head.uri), "GET /ready?deep=1");
        assert_eq!(head.headers["host"], host.map_or(a.address.to_string(), str::to_owned));
    }
}

#[tokio::test]
async fn the_first_check_decides_alone_and_only_2xx_and_3xx_pass() {
    let (backends, mut checks) = Calls::to(["200", "204", "302", "404", "500"]);
    let settings = scripted("interval = \"400d\"\nfall = 5\nrise = 5");
    let ringway = spawn(&keyed(&[&Backend::upstreams(&backends), &settings]));
    for _ in &backends {
        let check = checks.next().await;
        let status = check.backend.parse().unwrap();
        check.answer(status);
    }
    ringway.ready().await;
    assert_eq!(
        ringway.metrics().await.values("ringway_upstream_healthy", &[]),
        [1., 1., 1., 0., 0.]
    );
    let down = ringway.logged("down at its first check");
    assert_eq!(down[0]["cause"], "GET /ready?deep=1 answered 404 Not Found");
}

#[tokio::test]
async fn fall_and_rise_count_checks_in_a_row() {
    let ([a], mut checks) = Calls::to(["a"]);
    let settings = scripted("interval = \"1ms\"\nfall = 3\nrise = 2");
    let text = keyed(&[&Backend::upstreams([&a]), &settings]);
    let ringway = spawn(&text);
    checks.next().await.answer(200);
    ringway.ready().await;

    let statuses = [500, 500, 200, 500, 500, 500, 200, 500, 200, 200];
    let (mut check, mut health) = (checks.next().await, String::new());
    for status in statuses {
        check.answer(status);
        // The last result is recorded once the next check arrives. A reload publishes it.
        check = checks.next().await;
        ringway.reload(&text).await;
        health.push(if is_healthy(&ringway, "a").await { '+' } else { '-' });
    }
    assert_eq!(health, "+++++----+");
}

#[tokio::test]
async fn the_answers_before_a_hang_buy_it_no_extra_check() {
    let ([a], mut calls) = Calls::to(["a"]);
    let health = |timeout| {
        let health =
            format!("path = '/ready', interval = '1ms', timeout = '{timeout}', rise = 1000");
        keyed(&[&format!("health = {{ {health}, fall = 2 }}"), &Backend::upstreams([&a])])
    };
    let ringway = spawn(&health("60s"));
    calls.next().await.answer(200);
    ringway.ready().await;

    let _waiting = calls.next().await;
    let mut client = ringway.connect().await;
    let (reply, ()) = tokio::join!(ask(&mut client, "key"), async { drop(calls.next().await) });
    assert_eq!(reply.status, 200);
    ringway.reload(&health("100ms")).await;
    let _hung = [calls.next().await, calls.next().await];
    // Every later check passes.
    drop(calls);
    let down = ringway.wait_for_log("upstream is down").await;
    assert!(down["cause"].as_str().unwrap().contains("timed out"), "{down}");
}

#[tokio::test]
async fn a_check_without_an_answer_times_out() {
    let ([a], _unanswered) = Calls::to(["a"]);
    let checks = r#"health = { path = "/ready", timeout = "50ms", interval = "400d" }"#;
    let ringway = Ringway::start(&keyed(&[checks, &Backend::upstreams([&a])])).await;
    let down = ringway.wait_for_log("upstream is down").await;
    assert!(down["cause"].as_str().unwrap().contains("timed out"), "{down}");
}

#[tokio::test]
async fn checks_are_spread_over_the_interval() {
    let backends: Vec<Backend> = (0..40).map(|n| Backend::start(&format!("u{n}"))).collect();
    let checks = r#"health = { interval = "20s", timeout = "60s" }"#;
    let _ringway = Ringway::start(&keyed(&[checks, &Backend::upstreams(&backends)])).await;
    let checked_again = || backends.iter().filter(|backend| backend.connections() > 1).count();
    eventually("a second check", async || checked_again() > 0).await;
    assert!(checked_again() < backends.len());
}

#[tokio::test]
async fn the_start_waits_for_the_first_checks() {
    let (([a], mut calls), port) = (Calls::to(["a"]), Port::reserve());
    let text = keyed(&[&Backend::upstreams([&a]), &scripted("interval = \"400d\"")]).replace(
        "[[listener]]\naddress = \"127.0.0.1:0\"",
        &format!("[[listener]]\naddress = \"{}\"", port.address),
    );
    let ringway = spawn(&text);
    let check = calls.next().await;
    ringway.wait_for_log("admin listening").await;
    assert_eq!(get(ringway.admin(), "/readyz", &[]).await.status, 503);
    assert_eq!(get(ringway.admin(), "/healthz", &[]).await.status, 200);

    let mut early = tokio::spawn(get(port.address, "/", &[]));
    assert!(tokio::time::timeout(Duration::from_millis(50), &mut early).await.is_err());
    check.answer(200);
    calls.next().await.answer(200);
    assert_eq!(early.await.unwrap().text(), "a");
    ringway.ready().await;
    assert_eq!(get(ringway.admin(), "/readyz", &[]).await.status, 200);
}

#[tokio::test]
async fn a_reload_that_replaces_every_upstream_serves_from_the_old_until_the_new_are_checked() {
    let ([old, mut dead], ([new], mut calls)) =
        (Backend::several(["old", "dead"]), Calls::to(["new"]));
    let settings = scripted("interval = \"400d\"");
    let ringway = Ringway::start(&keyed(&[&Backend::upstreams([&old]), &settings])).await;
    dead.stop().await;

    let next = keyed(&[&Backend::upstreams([&new, &dead]), &settings]);
    tokio::join!(ringway.reload(&next), async {
        let check = calls.next().await;
        assert_eq!(served(&ringway, 20).await, ["old"; 20]);
        check.answer(200);
    });
    drop(calls);
    assert_eq!(served(&ringway, 20).await, ["new"; 20]);
    assert_eq!(ringway.metric("upstream_errors_total", &[]).await, 0.0);
}

#[tokio::test]
async fn with_none_healthy_the_answer_is_503_without_an_attempt() {
    let a = Backend::start("a");
    a.set_healthy(false);
    let ringway = Ringway::start(&keyed(&[QUICK_CHECKS, &Backend::upstreams([&a])])).await;
    assert_eq!(ringway.get("/", &[]).await.status, 503);
    assert!(a.seen().is_empty());
    let labels = [("code", "503"), ("cause", "no_upstream")];
    assert_eq!(ringway.metric("local_responses_total", &labels).await, 1.0);

    a.set_healthy(true);
    ringway.wait_for_health("a", true).await;
    assert_eq!(served(&ringway, 1).await, ["a"]);
}

#[tokio::test]
async fn with_29_of_30_down_the_last_serves_every_key() {
    let mut backends: Vec<Backend> = (0..30).map(|n| Backend::start(&format!("u{n}"))).collect();
    let checks = r#"health = { interval = "100ms", timeout = "60s", fall = 1 }"#;
    let text = keyed(&["attempts = 1", checks, &Backend::upstreams(&backends)]);
    let ringway = Ringway::start(&text).await;
    for backend in &mut backends[1..] {
        backend.stop().await;
    }
    ringway.wait_for_metric("ringway_upstream_healthy", &[], 1.0).await;
    assert_eq!(served(&ringway, 200).await, ["u0"; 200]);
    assert_eq!(key_share(&ringway, "u0").await, 1.0);
}
