//! What the metrics and the log say of placement.

use super::*;

#[tokio::test]
async fn a_health_change_is_logged_and_counted_with_the_share_that_moved() {
    let backends = Backend::several(["a", "b", "c"]);
    let ringway = Ringway::start(&keyed(&[QUICK_CHECKS, &Backend::upstreams(&backends)])).await;
    let share = key_share(&ringway, "b").await;
    let changes = [
        (false, "down", "GET /healthz answered 503 Service Unavailable", &["a", "c"][..]),
        (true, "up", "its checks pass", &["a", "b", "c"]),
    ];
    for (healthy, word, cause, in_ring) in changes {
        backends[1].set_healthy(healthy);
        let line = ringway.wait_for_log(&format!("upstream is {word}")).await;
        let message = format!("upstream is {word}: {:.2}% of the keys moved", share * 100.0);
        let fields = ["message", "pool", "upstream", "cause"].map(|field| line[field].clone());
        assert_eq!(fields, [&message, "web", "b", cause]);
        assert_near(number(&line["moved"]), share, 1e-6);

        for (name, share) in ring_of(in_ring).shares() {
            assert_eq!(key_share(&ringway, name).await, share);
            let target = ringway.metric("upstream_target_share", &[("upstream", name)]).await;
            assert_eq!(target, 1.0 / in_ring.len() as f64);
        }
        assert_near(ringway.metric("upstream_key_share", &[]).await, 1.0, 1e-9);
    }
    assert_eq!(ringway.metric("ring_rebuilds_total", &[("reason", "health")]).await, 2.0);
    assert_near(ringway.metric("ring_keys_moved_total", &[]).await, 2.0 * share, 1e-9);
}

#[tokio::test]
async fn a_request_is_in_flight_until_its_end_and_then_counted_by_class() {
    let ([a], mut calls) = Calls::to(["a"]);
    let ringway = Ringway::start(&keyed(&[FIRST_CHECK_ONLY, &Backend::upstreams([&a])])).await;
    for (status, class) in [(200, "2xx"), (302, "3xx"), (404, "4xx"), (500, "5xx")] {
        let reply = tokio::spawn(get(ringway.address(), "/", &[]));
        let call = calls.next().await;
        assert_eq!(ringway.metric("upstream_in_flight", &[]).await, 1.0);
        call.answer(status);
        assert_eq!(reply.await.unwrap().status, status);
        ringway.wait_for_metric("ringway_upstream_in_flight", &[], 0.0).await;
        let labels = [("pool", "web"), ("upstream", "a"), ("code", class)];
        assert_eq!(ringway.metric("upstream_requests_total", &labels).await, 1.0);
    }
    ringway.wait_for_metric("ringway_request_duration_seconds_count", &[], 4.0).await;
}

#[tokio::test]
async fn a_removed_upstreams_series_go_away_and_no_label_holds_a_clients_text() {
    let [a, gone] = Backend::several(["a", "gone"]);
    let ringway =
        Ringway::start(&keyed(&[FIRST_CHECK_ONLY, &Backend::upstreams([&a, &gone])])).await;
    served(&ringway, 20).await;
    let scrape = ringway.metrics().await.0;
    assert!(scrape.contains("upstream=\"gone\""));
    assert!(!scrape.contains("user-") && !scrape.contains("example.test"));

    ringway.reload(&keyed(&[FIRST_CHECK_ONLY, &Backend::upstreams([&a])])).await;
    assert!(!ringway.metrics().await.0.contains("\"gone\""));
    assert_eq!(ringway.metric("ring_rebuilds_total", &[("reason", "reload")]).await, 1.0);
}

#[tokio::test]
async fn fingerprints_are_equal_exactly_when_replicas_place_keys_alike() {
    let [a, b, other_b, sick] = Backend::several(["a", "b", "b", "sick"]);
    sick.set_healthy(false);
    let fingerprint = async |ringway: &Ringway| ringway.metric("ring_fingerprint", &[]).await;
    let both = Backend::upstreams([&a, &b]);
    let original = fingerprint(&Ringway::start(&keyed(&[QUICK_CHECKS, &both])).await).await;
    assert!(original.fract() == 0.0 && original < 2f64.powi(48));

    let replica = Ringway::start(&keyed(&[QUICK_CHECKS, &both])).await;
    let doubled = upstreams([a.entry("weight = 2"), b.entry("weight = 2")]);
    let cases = [
        (true, "attempts = 1", Backend::upstreams([&other_b, &a])),
        (true, "", Backend::upstreams([&a, &b, &sick])),
        (true, "points_per_weight = 80", doubled.clone()),
        (false, "", doubled),
        (false, "", Backend::upstreams([&a])),
        (false, "placement = \"nginx\"", both),
    ];
    for (alike, setting, upstreams) in cases {
        replica.reload(&keyed(&[setting, QUICK_CHECKS, &upstreams])).await;
        assert_eq!(fingerprint(&replica).await == original, alike, "{setting} {upstreams}");
    }
}

#[tokio::test]
async fn the_share_moved_is_exact_when_several_leave_a_balanced_pool_at_once() {
    let backends = Backend::several(["a", "b", "c", "d"]);
    let text = |backends: &[Backend]| {
        keyed(&["placement = \"balanced\"", FIRST_CHECK_ONLY, &Backend::upstreams(backends)])
    };
    let ringway = Ringway::start(&text(&backends)).await;
    let leaving = key_share(&ringway, "c").await + key_share(&ringway, "d").await;
    ringway.reload(&text(&backends[..2])).await;
    assert_near(ringway.metric("ring_keys_moved_total", &[]).await, leaving, 1e-12);
}
