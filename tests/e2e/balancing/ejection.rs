//! What real traffic does to an upstream's health.

use super::*;

#[tokio::test]
async fn three_connect_failures_in_a_row_take_an_upstream_out_before_its_checks_do() {
    let [mut a, b] = Backend::several(["a", "b"]);
    let text = keyed(&[FIRST_CHECK_ONLY, &Backend::upstreams([&a, &b])]);
    let ringway = Ringway::start(&text).await;
    let (mut connection, key) = (ringway.connect().await, key_for(&ring_of(&["a", "b"]), &["a"]));
    for _ in 0..2 {
        a.stop().await;
        for _ in 0..2 {
            assert_eq!(ask(&mut connection, &key).await.text(), "b");
        }
        a.restart();
        // A reload publishes any pending change of health.
        ringway.reload(&text).await;
        assert_eq!(ask(&mut connection, &key).await.text(), "a");
    }

    a.stop().await;
    for _ in 0..3 {
        assert_eq!(ask(&mut connection, &key).await.text(), "b");
    }
    let down = ringway.wait_for_log("upstream is down").await;
    assert_eq!(down["cause"], "3 requests in a row could not connect");
    assert_eq!(key_share(&ringway, "b").await, 1.0);

    a.restart();
    ringway.reload(&text.replace("400d", "10ms")).await;
    ringway.wait_for_health("a", true).await;
    assert_eq!(ask(&mut connection, &key).await.text(), "a");
}

#[tokio::test]
async fn connect_failures_never_take_out_the_last_upstream_that_owns_keys() {
    let [mut a, mut b, idle] = Backend::several(["a", "b", "idle"]);
    let text = keyed(&[
        FIRST_CHECK_ONLY,
        &upstreams([a.entry(""), b.entry(""), idle.entry("weight = 0")]),
    ]);
    let ringway = Ringway::start(&text).await;
    a.stop().await;
    b.stop().await;
    for _ in 0..10 {
        assert_eq!(ringway.get("/", &[]).await.status, 502);
    }
    ringway.reload(&text).await;
    assert_ne!(is_healthy(&ringway, "a").await, is_healthy(&ringway, "b").await);

    a.restart();
    b.restart();
    assert_eq!(ringway.get("/", &[]).await.status, 200);
}

#[tokio::test]
async fn an_upstreams_5xx_is_passed_on_and_never_takes_it_out() {
    let a = Backend::with("a", async |_| {
        http::Response::builder().status(503).body(full("busy")).unwrap()
    });
    let b = Backend::start("b");
    let text = keyed(&[FIRST_CHECK_ONLY, &Backend::upstreams([&a, &b])]);
    let ringway = Ringway::start(&text).await;
    let (mut connection, key) = (ringway.connect().await, key_for(&ring_of(&["a", "b"]), &["a"]));
    for _ in 0..20 {
        let reply = ask(&mut connection, &key).await;
        assert_eq!((reply.status, reply.text()), (503, "busy"));
    }
    ringway.reload(&text).await;
    assert!(is_healthy(&ringway, "a").await);
    assert!(b.seen().is_empty());
    assert_eq!(ringway.metric("upstream_requests_total", &[("code", "5xx")]).await, 20.0);
    assert_eq!(ringway.metric("upstream_errors_total", &[]).await, 0.0);
}
