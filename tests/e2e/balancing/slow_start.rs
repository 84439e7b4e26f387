//! `slow_start`.

use ringway::ring::{Placement, Ring};

use super::*;

fn ramped<'a>(length: &str, backends: impl IntoIterator<Item = &'a Backend>) -> String {
    keyed(&[&format!("slow_start = \"{length}\""), QUICK_CHECKS, &Backend::upstreams(backends)])
}

#[tokio::test]
async fn an_added_or_recovered_upstream_begins_with_a_twentieth_of_its_points() {
    let [a, b, c] = Backend::several(["a", "b", "c"]);
    let ringway = Ringway::start(&ramped("1h", [&a, &b])).await;
    assert_eq!(served(&ringway, 100).await, owners(&ring_of(&["a", "b"]), 100), "not at the start");

    ringway.reload(&ramped("1h", [&a, &b, &c])).await;
    let ring = Ring::new(Placement::Ring, 8, [("a", 20), ("b", 20), ("c", 1)]).unwrap();
    assert_eq!(served(&ringway, 100).await, owners(&ring, 100));
    assert_eq!(key_share(&ringway, "c").await, ring.shares()[2].1);

    for healthy in [false, true] {
        b.set_healthy(healthy);
        ringway.wait_for_health("b", healthy).await;
    }
    let ring = Ring::new(Placement::Ring, 8, [("a", 20), ("b", 1), ("c", 1)]).unwrap();
    assert_eq!(served(&ringway, 100).await, owners(&ring, 100));
}

#[tokio::test]
async fn during_the_ramp_keys_move_only_towards_the_new_upstream() {
    let [a, b, c] = Backend::several(["a", "b", "c"]);
    let ringway = Ringway::start(&ramped("1s", [&a, &b])).await;
    let (mut map, mut share) = (served(&ringway, 40).await, 0.0);
    ringway.reload(&ramped("1s", [&a, &b, &c])).await;
    eventually("the end of the ramp", async || {
        let over = !ringway.logged("slow start is over").is_empty();
        let (next_map, next_share) = (served(&ringway, 40).await, key_share(&ringway, "c").await);
        assert!(map.iter().zip(&next_map).all(|(old, new)| old == new || new == "c"));
        assert!(next_share >= share);
        (map, share) = (next_map, next_share);
        over
    })
    .await;
    let ring = ring_of(&["a", "b", "c"]);
    assert_eq!((map, share), (owners(&ring, 40), ring.shares()[2].1));
    assert!(ringway.metric("ring_rebuilds_total", &[("reason", "slow_start")]).await >= 1.0);
    assert_near(ringway.metric("ring_keys_moved_total", &[]).await, share, 1e-9);
}

#[tokio::test]
async fn an_upstream_that_returns_to_an_empty_ring_has_no_ramp() {
    let a = Backend::start("a");
    a.set_healthy(false);
    let ringway = Ringway::start(&ramped("1h", [&a])).await;
    a.set_healthy(true);
    ringway.wait_for_health("a", true).await;
    assert_eq!(ringway.status().await["pools"][0]["points"], 160);
}

#[tokio::test]
async fn a_reload_that_lengthens_the_ramp_takes_no_keys_back() {
    let [a, b] = Backend::several(["a", "b"]);
    let ringway = Ringway::start(&ramped("3s", [&a])).await;
    ringway.reload(&ramped("3s", [&a, &b])).await;
    let points = async || number(&ringway.status().await["pools"][0]["points"]);
    eventually("the second step", async || points().await > 168.0).await;
    let reached = points().await;
    ringway.reload(&ramped("1h", [&a, &b])).await;
    assert!(points().await >= reached);
}

#[tokio::test]
async fn every_ramp_ends_when_the_last_warm_upstream_drains() {
    let [a, b, c] = Backend::several(["a", "b", "c"]);
    let ringway = Ringway::start(&ramped("1h", [&a])).await;
    let text = ramped("1h", [&a, &b, &c]);
    ringway.reload(&text).await;
    ringway.reload(&text.replace(&a.entry(""), &a.entry("drain = true"))).await;
    assert_eq!(ringway.metric("upstream_slow_start", &[]).await, 0.0);
    assert_eq!(served(&ringway, 100).await, owners(&ring_of(&["b", "c"]), 100));
}
