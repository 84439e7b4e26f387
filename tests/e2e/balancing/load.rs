//! `max_load`.

use super::*;

const NAMES: [&str; 3] = ["a", "b", "c"];

/// Starts a request on a connection of its own, so that both workers get some.
fn begin(ringway: &Ringway, key: &str) -> tokio::task::JoinHandle<Reply> {
    let (address, key) = (ringway.address(), key.to_owned());
    tokio::spawn(async move { get(address, "/", &[("x-key", &key)]).await })
}

/// Makes `count` requests one after another, and leaves them all in flight.
async fn pile_up(ringway: &Ringway, calls: &mut Calls, key: &str, count: usize) -> Vec<Call> {
    let mut held = Vec::new();
    for _ in 0..count {
        begin(ringway, key);
        held.push(calls.next().await);
    }
    held
}

fn backend_names(held: &[Call]) -> String {
    held.iter().map(|call| call.backend).collect()
}

#[tokio::test]
async fn a_hot_key_spills_along_its_fallback_order_exactly_at_the_bound() {
    let ([a, b, c], mut calls) = Calls::to(NAMES);
    let weights = [("c", 1), ("a", 2), ("b", 1)];
    let ring = ringway::ring::Ring::new(Default::default(), 160, weights).unwrap();
    let upstreams = upstreams([a.entry("weight = 2"), b.entry(""), c.entry("")]);
    let text = keyed(&["max_load = 1.25", "spill_above = 3", FIRST_CHECK_ONLY, &upstreams]);
    let (ringway, key) = (Ringway::start(&text).await, key_for(&ring, &["c", "a", "b"]));
    let held = pile_up(&ringway, &mut calls, &key, 40).await;

    let mut expected = String::new();
    for with_this in 1..=40usize {
        let has_room = |&(name, weight): &(&str, u32)| {
            // 1.25 × weight / 4 is 5 × weight / 16.
            expected.matches(name).count() < (with_this * 5 * weight as usize).div_ceil(16).max(3)
        };
        expected += weights.into_iter().find(has_room).unwrap().0;
    }
    assert_eq!(backend_names(&held), expected);
    let per_worker = ringway.metrics().await.values("ringway_worker_connections", &[]);
    assert!(per_worker.len() == 2 && !per_worker.contains(&0.0), "{per_worker:?}");
    let diverted = ringway.metric("requests_diverted_total", &[("reason", "load")]).await;
    assert_eq!(diverted, expected.replace('c', "").len() as f64);

    drop(held);
    ringway.wait_for_metric("ringway_upstream_in_flight", &[], 0.0).await;
    assert_eq!(backend_names(&pile_up(&ringway, &mut calls, &key, 1).await), "c");
}

#[tokio::test]
async fn the_bound_holds_and_refuses_nothing_when_two_workers_race() {
    let (backends, mut calls) = Calls::to(NAMES);
    let upstreams = Backend::upstreams(&backends);
    let text = keyed(&["max_load = 1.1", "spill_above = 0", FIRST_CHECK_ONLY, &upstreams]);
    let ringway = Ringway::start(&text).await;
    for _ in 0..5 {
        let replies: Vec<_> = (0..60).map(|_| begin(&ringway, "hot")).collect();
        let mut held = Vec::new();
        for _ in &replies {
            held.push(calls.next().await);
        }
        let loads = NAMES.map(|name| backend_names(&held).matches(name).count());
        assert!(loads.iter().all(|&load| load <= 22), "{loads:?}");
        drop(held);
        for reply in replies {
            assert_eq!(reply.await.unwrap().status, 200);
        }
        ringway.wait_for_metric("ringway_upstream_in_flight", &[], 0.0).await;
    }
}

#[tokio::test]
async fn nothing_spills_without_max_load_or_below_spill_above() {
    for (setting, kept, expected) in [("", 12, ""), ("max_load = 1.01", 8, "bbbb")] {
        let (backends, mut calls) = Calls::to(NAMES);
        let text = keyed(&[setting, FIRST_CHECK_ONLY, &Backend::upstreams(&backends)]);
        let (ringway, key) = (Ringway::start(&text).await, key_for(&ring_of(&NAMES), &["a", "b"]));
        let held = pile_up(&ringway, &mut calls, &key, 12).await;
        assert_eq!(backend_names(&held), "a".repeat(kept) + expected);
    }
}

#[tokio::test]
async fn the_bound_does_not_flood_an_upstream_in_slow_start() {
    let ([a, b], mut calls) = Calls::to(["a", "b"]);
    let settings = "max_load = 1.25\nspill_above = 0\nslow_start = \"1h\"";
    let ringway =
        Ringway::start(&keyed(&[settings, FIRST_CHECK_ONLY, &Backend::upstreams([&a])])).await;
    ringway.reload(&keyed(&[settings, FIRST_CHECK_ONLY, &Backend::upstreams([&a, &b])])).await;
    let key = key_for(&ring_of(&["a", "b"]), &["a"]);
    assert_eq!(backend_names(&pile_up(&ringway, &mut calls, &key, 20).await), "a".repeat(20));
}
