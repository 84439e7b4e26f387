//! What SIGHUP does to placement and health.

use rustix::process::Signal;

use super::*;

#[tokio::test]
async fn a_reload_with_one_bad_file_changes_nothing_and_says_where_the_fault_is() {
    let [a, b] = Backend::several(["a", "b"]);
    let ringway = Ringway::start(&keyed(&[FIRST_CHECK_ONLY, &Backend::upstreams([&a])])).await;
    let other = format!("[pool.other]\n{}\nattempts = 0\n", Backend::upstreams([&b]));
    std::fs::write(ringway.path("other.toml"), other).unwrap();
    let next = keyed(&[FIRST_CHECK_ONLY, &Backend::upstreams([&b])]);

    assert!(!ringway.try_reload(&next).await);
    assert_eq!(served(&ringway, 10).await, ["a"; 10]);
    assert_eq!(b.connections(), 0);
    let fault = &ringway.logged("other.toml:3")[0];
    assert!(fault["message"].as_str().unwrap().contains("from 1 to 100"), "{fault}");
    assert_eq!(ringway.metric("config_last_reload_successful", &[]).await, 0.0);

    std::fs::remove_file(ringway.path("other.toml")).unwrap();
    ringway.reload(&next).await;
    assert_eq!(served(&ringway, 10).await, ["b"; 10]);
    assert_eq!(ringway.metric("config_last_reload_successful", &[]).await, 1.0);
    assert_eq!(ringway.metrics().await.values("ringway_config_reloads_total", &[]), [1.0, 1.0]);
}

#[tokio::test]
async fn the_next_request_on_an_open_connection_uses_the_new_configuration() {
    let [a, b] = Backend::several(["a", "b"]);
    let ringway = Ringway::start(&keyed(&[FIRST_CHECK_ONLY, &Backend::upstreams([&a])])).await;
    let mut connections = [ringway.connect().await, Connection::http2(ringway.address()).await];
    for backend in [&a, &b, &a] {
        ringway.reload(&keyed(&[FIRST_CHECK_ONLY, &Backend::upstreams([backend])])).await;
        for connection in &mut connections {
            assert_eq!(ask(connection, "alice").await.text(), backend.name);
        }
    }
}

#[tokio::test]
async fn a_reload_of_the_same_names_and_weights_moves_nothing_and_keeps_the_counters() {
    let [a, b, c, moved_c] = Backend::several(["a", "b", "c", "c"]);
    let text = |backends| keyed(&[FIRST_CHECK_ONLY, &Backend::upstreams(backends)]);
    let ringway = Ringway::start(&text([&a, &b, &c])).await;
    let before = served(&ringway, 50).await;
    for backends in [[&a, &b, &c], [&c, &a, &b], [&a, &b, &moved_c]] {
        ringway.reload(&text(backends)).await;
        assert_eq!(served(&ringway, 50).await, before);
    }
    assert!(!moved_c.seen().is_empty());
    assert_eq!(ringway.metric("upstream_requests_total", &[]).await, 200.0);
    assert_eq!(ringway.metric("ring_rebuilds_total", &[]).await, 0.0);
    assert_eq!(ringway.metric("ring_keys_moved_total", &[]).await, 0.0);
}

#[tokio::test]
async fn an_unhealthy_upstream_gets_nothing_across_20_reloads() {
    let [a, b, sick] = Backend::several(["a", "b", "sick"]);
    let text = |weight: u32| {
        let upstreams =
            upstreams([a.entry(""), b.entry(""), sick.entry(&format!("weight = {weight}"))]);
        keyed(&[QUICK_CHECKS, &upstreams])
    };
    let ringway = Ringway::start(&text(1)).await;
    sick.set_healthy(false);
    ringway.wait_for_health("sick", false).await;
    for round in 0..20 {
        let next = text(1 + round % 3);
        let ((), names) = tokio::join!(ringway.reload(&next), served(&ringway, 20));
        assert_eq!(names, owners(&ring_of(&["a", "b"]), 20));
    }
    assert!(sick.seen().is_empty());
}

#[tokio::test]
async fn after_200_health_flaps_mixed_with_reloads_the_map_is_the_original_one() {
    let backends = Backend::several(["a", "b", "c", "d", "e"]);
    let text = keyed(&[QUICK_CHECKS, &Backend::upstreams(&backends)]);
    let ringway = Ringway::start(&text).await;
    let before = (served(&ringway, 200).await, ringway.metric("ring_fingerprint", &[]).await);
    for round in 0..50 {
        for (healthy, count) in [(false, 1.0), (true, 5.0)] {
            let flapping = backends.iter().cycle().skip(round).take(4);
            flapping.for_each(|backend| backend.set_healthy(healthy));
            ringway.signal(Signal::HUP);
            ringway.wait_for_metric("ringway_upstream_healthy", &[], count).await;
            assert_near(ringway.metric("upstream_key_share", &[]).await, 1.0, 1e-9);
        }
    }
    let after = (served(&ringway, 200).await, ringway.metric("ring_fingerprint", &[]).await);
    assert_eq!(after, before);
    eventually("200 recoveries", async || ringway.logged("upstream is up").len() == 200).await;
}
