//! A key or a pin moves only when its upstream is gone.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use serde_json::{Value, json};
use testkit::dns::{Entry, Nameserver};
use testkit::hold::*;
use testkit::keys::cookie_of;
use testkit::pods::Pods;
use testkit::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::watch;

const PIN: &str = "pin = {}";
const EMPTY_ANSWER: &[u8] = b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n";

async fn upstream_status(ringway: &Ringway, index: usize) -> Value {
    ringway.status().await["pools"][0]["upstreams"][index].take()
}

async fn wait_for_doubt(ringway: &Ringway, index: usize, seconds: f64) {
    let doubt = async || upstream_status(ringway, index).await["in_doubt_for"].as_f64();
    eventually("a doubt", async || doubt().await >= Some(seconds)).await;
}

async fn moved(ringway: &Ringway, reason: &str) -> f64 {
    ringway.metric("held_keys_moved_total", &[("reason", reason)]).await
}

async fn pin_to(ringway: &Ringway, upstream: &'static str) -> String {
    let [key] = some_keys_of(upstream);
    cookie_of(&ringway.get("/", &[("x-user", &key)]).await).unwrap()
}

/// Closes the connection on a request for `/throw`, as a server does whose handler throws.
fn throwing(name: &str) -> Backend {
    Backend::raw(name, |mut socket| async move {
        let mut request = [0; 4096];
        while let Ok(1..) = socket.read(&mut request).await {
            if request.starts_with(b"GET /throw") || socket.write_all(EMPTY_ANSWER).await.is_err() {
                break;
            }
        }
    })
}

#[tokio::test]
async fn a_request_that_its_handler_drops_moves_neither_its_key_nor_its_pin() {
    let backends = [throwing("a"), server("b")];
    let [key] = some_keys_of("a");
    let ringway = Ringway::start(&site_of(HOLD, &backends)).await;
    visit(&ringway, &key).await;
    assert_eq!(ringway.get("/throw", &[("x-user", &key)]).await.status, 502);
    assert_eq!(visit(&ringway, &key).await, "a");

    ringway.reload(&site_of(PIN, &backends)).await;
    let reply = ringway.get("/throw", &[("cookie", &pin_to(&ringway, "a").await)]).await;
    assert_eq!((reply.status, cookie_of(&reply)), (502, None));
}

#[tokio::test]
async fn an_upstream_that_stands_still_answers_its_sessions_when_it_wakes() {
    let (is_awake, awake) = watch::channel(true);
    let sleeper = Backend::raw("a", move |mut socket| {
        let mut awake = awake.clone();
        async move {
            while let Ok(1..) = socket.read(&mut [0; 4096]).await {
                let _ = awake.wait_for(|is_awake| *is_awake).await;
                let _ = socket.write_all(EMPTY_ANSWER).await;
            }
        }
    });
    let backends = [sleeper, server("b")];
    let ringway = Ringway::start(&site_of(HOLD, &backends).replace("\"60s\"", "\"2s\"")).await;
    ringway.wait_for_metric("ringway_upstream_healthy", &[], 2.0).await;
    let [key] = some_keys_of("a");
    assert_eq!(visit(&ringway, &key).await, "a");

    is_awake.send_replace(false);
    ringway.wait_for_health("a", false).await;
    let wake = async {
        ringway.wait_for_metric("ringway_upstream_in_flight", &[("upstream", "a")], 1.0).await;
        is_awake.send_replace(true);
    };
    tokio::join!(async { assert_eq!(visit(&ringway, &key).await, "a") }, wake);
}

#[tokio::test]
async fn retry_on_applies_only_to_the_request_that_first_places_a_key() {
    let backends = servers();
    let ringway = Ringway::start(&site_of(&format!("{HOLD}\nretry_on = [503]"), &backends)).await;
    let [room, new] = some_keys_of("a");
    let mut socket = join(&ringway, &room, "a").await;
    assert_eq!(ringway.get("/", &[("x-user", &room), ("x-fail", "a")]).await.status, 503);
    assert_eq!(visit(&ringway, &room).await, "a");
    assert!(socket.echoes().await);

    assert_eq!(visit_with(&ringway, &[("x-user", &new), ("x-fail", "a")]).await, "b");
    assert_eq!(visit(&ringway, &new).await, "b");
    assert_eq!(moved(&ringway, "gone").await + moved(&ringway, "conflict").await, 0.0);
}

#[tokio::test]
async fn one_503_does_not_pin_a_client_to_the_backup() {
    let [a, b] = servers();
    let text = site(&format!("{PIN}\nretry_on = [503]"), &[a.entry(""), b.entry("backup = true")]);
    let ringway = Ringway::start(&text).await;
    let pin = pin_to(&ringway, "a").await;
    let reply = ringway.get("/", &[("cookie", &pin), ("x-fail", "a")]).await;
    assert_eq!((reply.status, cookie_of(&reply)), (503, None));
}

#[tokio::test]
async fn an_upstream_in_doubt_keeps_its_keys_pins_and_streams_and_is_shown_with_the_time_left() {
    let backends = servers();
    let ringway = Ringway::start(&site_of(&format!("{HOLD}\n{PIN}"), &backends)).await;
    let pin = pin_to(&ringway, "a").await;
    let [_, room, new] = some_keys_of("a");
    let mut socket = join(&ringway, &room, "a").await;
    let status = upstream_status(&ringway, 0).await;
    assert_eq!(json!([status["in_doubt_for"], status["streams"]]), json!([null, 1]));

    backends[0].set_healthy(false);
    wait_for_doubt(&ringway, 0, 1.5).await;
    assert_eq!(visit(&ringway, &room).await, "a");
    assert_eq!(visit_with(&ringway, &[("cookie", &pin)]).await, "a");
    assert_eq!(visit(&ringway, &new).await, "b");
    assert!(socket.echoes().await);

    let status = upstream_status(&ringway, 0).await;
    let total = status["in_doubt_for"].as_f64().unwrap() + status["moves_in"].as_f64().unwrap();
    assert!((total - 30.0).abs() < 0.01, "{status}");
    assert!(ringway.wait_for_log("upstream is in doubt").await["seconds_left"].is_number());
    assert!(ringway.metric("upstream_in_doubt_seconds", &[("upstream", "a")]).await >= 1.5);
    backends[0].set_healthy(true);
    ringway.wait_for_log("upstream serves its keys and pins again").await;
}

#[tokio::test]
async fn after_move_after_a_key_moves_once_with_its_streams_and_that_is_counted_and_logged() {
    let backends = servers();
    let ringway = Ringway::start(&site_of(&format!("{HOLD}\nmove_after = '1s'"), &backends)).await;
    let [room] = some_keys_of("a");
    let mut socket = join(&ringway, &room, "a").await;
    let began = std::time::Instant::now();
    backends[0].set_healthy(false);
    assert_eq!(socket.closing_code().await, RESTART);
    assert!(began.elapsed().as_millis() >= 850);
    assert_eq!(holder(&ringway, &room).await.unwrap(), "b");
    assert_eq!(visit(&ringway, &room).await, "b");
    assert_eq!(moved(&ringway, "gone").await, 1.0);

    let line = ringway.wait_for_log("held keys moved").await;
    assert_eq!(json!([line["upstream"], line["reason"], line["keys"]]), json!(["a", "gone", 1]));
    let shown = ringway.status().await["pools"][0]["moves"][0].take();
    assert_eq!(json!([shown["from"], shown["reason"], shown["keys"]]), json!(["a", "gone", 1]));
}

#[tokio::test]
async fn nothing_moves_or_closes_while_every_upstream_fails_its_checks() {
    let backends = servers();
    let ringway = Ringway::start(&site_of(&format!("{HOLD}\nmove_after = '1s'"), &backends)).await;
    let [[at_a], [at_b]] = ["a", "b"].map(some_keys_of);
    let mut sockets = [join(&ringway, &at_a, "a").await, join(&ringway, &at_b, "b").await];
    backends.iter().for_each(|backend| backend.set_healthy(false));
    wait_for_doubt(&ringway, 0, 2.5).await;
    assert_eq!([visit(&ringway, &at_a).await, visit(&ringway, &at_b).await], ["a", "b"]);
    backends.iter().for_each(|backend| backend.set_healthy(true));
    ringway.wait_for_metric("ringway_upstream_healthy", &[], 2.0).await;
    assert!(sockets[0].echoes().await && sockets[1].echoes().await);
    assert_eq!(moved(&ringway, "gone").await, 0.0);
}

#[tokio::test]
async fn requests_wait_for_the_keys_of_a_killed_upstream_to_move_even_with_one_attempt() {
    let mut backends = servers();
    let text = site_of(&format!("{HOLD}\nattempts = 1"), &backends).replace("50ms", "1h");
    let ringway = Ringway::start(&text).await;
    let keys: [String; 10] = some_keys_of("a");
    for key in &keys {
        visit(&ringway, key).await;
    }
    backends[0].stop().await;
    assert_eq!(join_all(keys.iter().map(|key| visit(&ringway, key))).await, ["b"; 10]);
    assert_eq!(moved(&ringway, "gone").await, 10.0);
}

#[tokio::test]
async fn a_key_whose_only_upstream_is_dead_fails_and_stays() {
    let mut backends = [server("a")];
    let ringway = Ringway::start(&site_of(HOLD, &backends)).await;
    visit(&ringway, "room").await;
    backends[0].stop().await;
    assert_eq!(ringway.get("/", &[("x-user", "room")]).await.status, 502);
    assert_eq!(held_keys(&ringway).await, [1.0]);
}

#[tokio::test]
async fn with_wait_for_restart_an_upstream_that_refuses_connections_is_only_in_doubt() {
    let mut backends = servers();
    let text = site_of(&format!("{HOLD}\nwait_for_restart = true"), &backends);
    let ringway = Ringway::start(&text).await;
    let [key] = some_keys_of("a");
    visit(&ringway, &key).await;
    backends[0].stop().await;
    wait_for_doubt(&ringway, 0, 1.5).await;
    assert_eq!(ringway.get("/", &[("x-user", &key)]).await.status, 502);
    backends[0].restart();
    assert_eq!(visit(&ringway, &key).await, "a");
}

#[tokio::test]
async fn with_wait_for_restart_a_request_waits_through_a_short_restart() {
    let mut backends = servers();
    let text = site_of(&format!("{HOLD}\nwait_for_restart = true"), &backends);
    let ringway = Ringway::start(&text.replace("50ms", "1h")).await;
    let [key] = some_keys_of("a");
    visit(&ringway, &key).await;
    backends[0].stop().await;
    let restart = async {
        wait_for_doubt(&ringway, 0, 0.7).await;
        backends[0].restart();
    };
    tokio::join!(async { assert_eq!(visit(&ringway, &key).await, "a") }, restart);
}

#[tokio::test]
async fn an_upstream_that_passes_its_checks_keeps_its_keys_while_it_is_ejected_or_rising() {
    for is_ejected in [true, false] {
        let backends = servers();
        let text = site_of(&format!("{HOLD}\nmove_after = '2s'\neject_on = [503]"), &backends);
        let ringway = Ringway::start(&text.replace("rise = 1", "rise = 100")).await;
        let [key] = some_keys_of("a");
        let mut socket = join(&ringway, &key, "a").await;
        backends[0].set_healthy(is_ejected);
        for _ in 0..if is_ejected { 3 } else { 0 } {
            ringway.get("/", &[("x-user", &key), ("x-fail", "a")]).await;
        }
        ringway.wait_for_health("a", false).await;
        backends[0].set_healthy(true);
        ringway.wait_for_health("a", true).await;
        assert_eq!(visit(&ringway, &key).await, "a");
        assert!(socket.echoes().await);
    }
}

#[tokio::test]
async fn check_warns_of_a_pool_that_lacks_an_upstream_of_its_hold_group() {
    let backends = servers();
    let other =
        format!("[pool.ws]\n{HOLD}\nhold_group = 'web'\n{}", Backend::upstreams(&backends[..1]));
    let routes = "[[route]]\npath = '/socket'\npool = 'ws'\n[[route]]\npool = 'web'";
    let output =
        run_on(&format!("{}\n{other}\n{routes}", site_of(HOLD, &backends)), &["check"]).await;
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success() && said.contains("lacks its upstream b"), "{said}");
}

#[tokio::test]
async fn requests_with_one_dead_pin_meet_on_one_upstream() {
    let mut backends = ["a", "b", "c", "d"].map(server);
    let text = |backends: &[Backend]| {
        site_of(&format!("{PIN}\nmissing_key = 'round_robin'"), backends).replace("50ms", "1h")
    };
    let ringway = Ringway::start(&text(&backends[..1])).await;
    let pin = cookie_of(&ringway.get("/", &[]).await).unwrap();
    ringway.reload(&text(&backends)).await;
    backends[0].stop().await;
    let headers = [("cookie", pin.as_str())];
    let mut places = join_all([(); 6].map(|()| visit_with(&ringway, &headers))).await;
    for user in ["ann", "bob", "cy", "di"] {
        places.push(visit_with(&ringway, &[headers[0], ("x-user", user)]).await);
    }
    ringway.reload(&text(&backends[1..])).await;
    places.extend(join_all([(); 6].map(|()| visit_with(&ringway, &headers))).await);
    assert_eq!(places.iter().collect::<BTreeSet<_>>().len(), 1, "{places:?}");
}

#[tokio::test]
async fn an_upstream_that_is_missing_from_dns_serves_its_keys_until_move_after() {
    let (dns, pods) = (Nameserver::start().await, Pods::start(2).await);
    dns.set("app.test", Entry::pods([1]));
    let text = |move_after: &str| {
        let upstreams = pods.discover("app.test");
        dns.config(&[], &format!("{upstreams}\n{HOLD}\n{move_after}"))
    };
    let ringway = Ringway::start(&text("move_after = '1h'")).await;
    let visit = async |key| ringway.get("/", &[("x-user", key)]).await.text().to_owned();
    assert_eq!(visit("old").await, "127.0.1.1");

    dns.set("app.test", Entry::pods([2]));
    wait_for_doubt(&ringway, 0, 0.5).await;
    assert_eq!([visit("old").await, visit("new").await], ["127.0.1.1", "127.0.1.2"]);

    ringway.reload(&text("move_after = '100ms'")).await;
    testkit::keys::wait_for_upstreams(&ringway, 1).await;
    assert_eq!(visit("old").await, "127.0.1.2");
}

#[tokio::test]
async fn pools_with_one_hold_group_share_keys_and_a_renamed_pool_keeps_them() {
    let [a, b] = servers();
    let web = site(HOLD, &[a.entry(""), b.entry("weight = 0")]);
    let sockets =
        site(&format!("{HOLD}\nhold_group = 'web'"), &[a.entry("weight = 0"), b.entry("")]);
    let sockets_pool =
        sockets[sockets.find("[pool.web]").unwrap()..].replace("pool.web", "pool.ws");
    let routes = "[[route]]\npath = '/socket'\npool = 'ws'\n[[route]]\npool = 'web'";
    let ringway = Ringway::start(&format!("{web}\n{sockets_pool}\n{routes}")).await;
    assert_eq!(visit(&ringway, "first-by-http").await, "a");
    let mut socket = join(&ringway, "first-by-http", "a").await;
    join(&ringway, "first-by-socket", "b").await;
    assert_eq!(visit(&ringway, "first-by-socket").await, "b");

    ringway.reload(&sockets.replace("pool.web", "pool.renamed")).await;
    assert_eq!(visit(&ringway, "first-by-http").await, "a");
    assert!(socket.echoes().await);
}

#[tokio::test]
async fn made_up_ids_push_no_session_out_even_if_they_are_used_again_and_echoed() {
    let backends = servers();
    let ringway =
        Ringway::start(&site_of(&format!("{LEARN}\nmax_held_keys = 10"), &backends)).await;
    let mut sessions = Vec::new();
    for id in (0..10).map(|number| format!("session-{number}")) {
        sessions.push((visit_with(&ringway, &[("x-send", &format!("x-id={id}"))]).await, id));
    }
    for id in (0..60).map(|number| format!("made-up-{}", number / 2)) {
        visit_with(&ringway, &[("x-user", &id), ("x-send", &format!("x-id={id}"))]).await;
    }
    for (upstream, id) in sessions {
        assert_eq!(holder(&ringway, &id).await, Some(upstream), "{id}");
    }
}
