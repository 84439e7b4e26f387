//! `retry_on` and `eject_on`.

use std::time::{Duration, Instant};

use http::Response;

use super::*;

/// Answers with its name and the status in `x-status`, or 503. It never answers `/hang`.
fn faulty(name: &'static str) -> Backend {
    Backend::with(name, move |request| async move {
        if request.uri().path() == "/hang" {
            std::future::pending::<()>().await;
        }
        let status = request.headers().get("x-status").map_or("503", |it| it.to_str().unwrap());
        Response::builder().status(status).body(full(name)).unwrap()
    })
}

fn key_of_a() -> String {
    key_for(&ring_of(&["a", "b"]), &["a"])
}

#[tokio::test]
async fn a_listed_status_is_retried_with_its_body_but_never_for_a_post() {
    let (a, b, key) = (faulty("a"), Backend::start("b"), key_of_a());
    let text = keyed(&["retry_on = [502, 503]", &Backend::upstreams([&a, &b])]);
    let ringway = Ringway::start(&text).await;
    let mut client = ringway.connect().await;
    for (method, status, answer) in [
        ("GET", "503", (200, "b")),
        ("PUT", "502", (200, "b")),
        ("GET", "500", (500, "a")),
        ("POST", "503", (503, "a")),
        ("PATCH", "503", (503, "a")),
    ] {
        let body = if method == "GET" { "" } else { "body" };
        let reply = client.send(method, "/", &[("x-key", &key), ("x-status", status)], body).await;
        assert_eq!((reply.status, reply.text()), answer, "{method} {status}");
    }
    assert_eq!(b.seen().iter().map(|seen| &seen.body).collect::<Vec<_>>(), ["", "body"]);
    assert_eq!(ringway.metric("upstream_requests_total", &[("code", "5xx")]).await, 5.0);
    assert_eq!(ringway.metric("requests_diverted_total", &[("reason", "retry")]).await, 2.0);
}

#[tokio::test]
async fn the_client_gets_the_last_answer_when_attempts_or_upstreams_run_out() {
    let backends = ["a", "b", "c"].map(faulty);
    let key = key_for(&ring_of(&["a", "b", "c"]), &["a", "b", "c"]);
    for (attempts, last) in [("attempts = 1", "a"), ("attempts = 2", "b"), ("attempts = 9", "c")] {
        let text = keyed(&["retry_on = [503]", attempts, &Backend::upstreams(&backends)]);
        let reply = Ringway::start(&text).await.get("/", &[("x-key", &key)]).await;
        assert_eq!((reply.status, reply.text()), (503, last));
    }
}

#[tokio::test]
async fn a_timeout_is_retried_only_if_listed_and_never_for_a_post() {
    let (a, b, key) = (faulty("a"), Backend::start("b"), key_of_a());
    let run = async |(retry_on, method, status)| {
        let text = keyed(&[retry_on, "response_timeout = '1s'", &Backend::upstreams([&a, &b])]);
        let ringway = Ringway::start(&text).await;
        let reply = ringway.connect().await.send(method, "/hang", &[("x-key", &key)], "").await;
        assert_eq!(reply.status, status, "{retry_on} {method}");
        let line = ringway.wait_for_log("a request failed").await;
        assert_eq!([&line["upstream"], &line["cause"]], ["a", "response_timeout"]);
    };
    let listed = "retry_on = ['timeout']";
    let cases = [(listed, "GET", 200), (listed, "POST", 504), ("retry_on = [504]", "GET", 504)];
    futures_util::future::join_all(cases.map(run)).await;
    assert_eq!(b.seen().len(), 1);
}

#[tokio::test]
async fn three_faults_in_a_row_eject_for_a_pause_that_doubles_though_the_checks_pass() {
    let (a, b, key) = (faulty("a"), Backend::start("b"), key_of_a());
    let checks = "health = { interval = '200ms', timeout = '60s', rise = 1 }";
    let text = keyed(&["eject_on = [503]", checks, &Backend::upstreams([&a, &b])]);
    let ringway = Ringway::start(&text).await;
    let mut client = ringway.connect().await;
    for status in ["503", "503", "200", "503", "503", "500"] {
        assert_eq!(client.get("/", &[("x-key", &key), ("x-status", status)]).await.text(), "a");
    }
    ringway.reload(&text).await;
    assert!(ringway.logged("upstream is down").is_empty());

    for (round, seconds) in [(1, 1), (2, 2)] {
        let began = Instant::now();
        for _ in 0..3 {
            assert_eq!(ask(&mut client, &key).await.status, 503);
        }
        eventually("the return", async || ringway.logged("upstream is up").len() == round).await;
        assert!(began.elapsed() >= Duration::from_secs(seconds));
        let cause = format!("3 requests in a row met `eject_on`, so it stays out for {seconds}s");
        assert_eq!(ringway.wait_for_log("upstream is down").await["cause"], cause);
    }
}

#[tokio::test]
async fn timeouts_eject_a_hung_upstream() {
    let (a, b, key) = (faulty("a"), Backend::start("b"), key_of_a());
    let settings = "eject_on = ['timeout']\nresponse_timeout = '100ms'";
    let text = keyed(&[settings, FIRST_CHECK_ONLY, &Backend::upstreams([&a, &b])]);
    let ringway = Ringway::start(&text).await;
    for _ in 0..3 {
        assert_eq!(ringway.get("/hang", &[("x-key", &key)]).await.status, 504);
    }
    ringway.wait_for_health("a", false).await;
    assert_eq!(key_share(&ringway, "b").await, 1.0);
}

#[tokio::test]
async fn the_last_upstream_is_never_ejected() {
    let backends = ["a", "b"].map(faulty);
    let text = keyed(&["eject_on = [503]", FIRST_CHECK_ONLY, &Backend::upstreams(&backends)]);
    let ringway = Ringway::start(&text).await;
    let (mut client, key) = (ringway.connect().await, key_of_a());
    eventually("the ejection", async || ask(&mut client, &key).await.text() == "b").await;
    for _ in 0..2 {
        for _ in 0..5 {
            assert_eq!(ask(&mut client, &key).await.text(), "b");
        }
        ringway.reload(&text).await;
    }
    assert!(is_healthy(&ringway, "b").await);
}

/// Starts with `a` ejected for hours, although it passes its checks.
async fn with_a_ejected(checks: &str) -> (Ringway, String, [Backend; 2]) {
    let backends = [faulty("a"), Backend::start("b")];
    let text = keyed(&["eject_on = [503]", checks, &Backend::upstreams(&backends)]);
    let ringway = Ringway::start(&text.replace(checks, FIRST_CHECK_ONLY)).await;
    let (mut client, key) = (ringway.connect().await, key_of_a());
    eventually("the ejection", async || ask(&mut client, &key).await.text() == "b").await;
    ringway.reload(&text).await;
    (ringway, text, backends)
}

#[tokio::test]
async fn an_ejected_upstream_serves_as_soon_as_checks_or_requests_show_the_last_other_to_be_dead() {
    for checks in [QUICK_CHECKS, FIRST_CHECK_ONLY] {
        let (ringway, _, [_a, mut b]) = with_a_ejected(checks).await;
        b.stop().await;
        eventually("a to serve", async || {
            ringway.get("/", &[("x-status", "200")]).await.text() == "a"
        })
        .await;
        assert_eq!(ringway.metric("local_responses_total", &[("code", "503")]).await, 0.0);
    }
}

#[tokio::test]
async fn an_ejection_ends_with_the_setting_that_caused_it() {
    let (ringway, text, _backends) = with_a_ejected(FIRST_CHECK_ONLY).await;
    assert!(!is_healthy(&ringway, "a").await);
    ringway.reload(&text.replace("eject_on = [503]", "")).await;
    assert!(is_healthy(&ringway, "a").await);
}

#[tokio::test]
async fn old_failures_of_the_last_upstream_do_not_eject_it_when_another_joins() {
    let (a, b) = (faulty("a"), Backend::start("b"));
    let text = |list: String| keyed(&["eject_on = [503]", QUICK_CHECKS, &list]);
    let ringway = Ringway::start(&text(Backend::upstreams([&a]))).await;
    for _ in 0..3 {
        assert_eq!(ringway.get("/", &[]).await.status, 503);
    }
    // A reload waits for the publisher, which has then seen the failures.
    ringway.reload(&text(Backend::upstreams([&a]))).await;
    let checks = a.connections();
    eventually("more checks", async || a.connections() > checks + 2).await;
    ringway.reload(&text(Backend::upstreams([&a, &b]))).await;
    assert!(ringway.logged("upstream is down").is_empty());
}

#[tokio::test]
async fn ringways_own_502_for_an_upstream_counts_for_eject_on() {
    let a =
        Backend::raw(
            "a",
            |mut socket| async move { drop(testkit::wire::read_head(&mut socket).await) },
        );
    let b = Backend::start("b");
    let ringway =
        Ringway::start(&keyed(&["eject_on = [502]", &Backend::upstreams([&a, &b])])).await;
    let mut connection = ringway.connect().await;
    for _ in 0..3 {
        assert_eq!(ask(&mut connection, &key_of_a()).await.text(), "b");
    }
    ringway.wait_for_health("a", false).await;
}
