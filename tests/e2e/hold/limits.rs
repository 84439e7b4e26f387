//! `max_held_keys`.

use testkit::hold::*;
use testkit::*;

fn at_most(keys: usize, backends: &[Backend]) -> String {
    site_of(&format!("{HOLD}\nmax_held_keys = {keys}"), backends)
}

/// Sends a request for the key, and waits until Ringway no longer counts it as in flight.
async fn use_key(ringway: &Ringway, key: &str, streams: f64) {
    visit(ringway, key).await;
    ringway.wait_for_metric("ringway_upstream_in_flight", &[], streams).await;
}

#[tokio::test]
async fn the_longest_unused_key_goes_first_and_never_one_with_a_stream() {
    let backends = [server("a")];
    let ringway = Ringway::start(&at_most(3, &backends)).await;
    let _socket = join(&ringway, "room", "a").await;
    for key in ["first", "second", "first", "third"] {
        use_key(&ringway, key, 1.0).await;
    }
    for (key, is_held) in [("room", true), ("first", true), ("second", false), ("third", true)] {
        assert_eq!(holder(&ringway, key).await.is_some(), is_held, "{key}");
    }
    assert_eq!(count(&ringway, "held_keys_evicted_total").await, 1.0);

    ringway.reload(&at_most(1, &backends)).await;
    ringway.wait_for_metric("ringway_upstream_held_keys", &[], 1.0).await;
    assert!(holder(&ringway, "room").await.is_some());
}

#[tokio::test]
async fn a_table_full_of_streams_refuses_no_request_and_shrinks_afterwards() {
    let backends = servers();
    let ringway = Ringway::start(&at_most(2, &backends[..1])).await;
    let mut sockets = Vec::new();
    for key in keys_of("b").take(5) {
        sockets.push(join(&ringway, &key, "a").await);
    }
    ringway.reload(&at_most(2, &backends)).await;
    for (key, passing) in keys_of("b").zip(keys_of("a")).take(5) {
        assert_eq!([visit(&ringway, &passing).await, visit(&ringway, &key).await], ["a", "a"]);
    }
    sockets.clear();
    ringway.wait_for_metric("ringway_upstream_held_keys", &[], 2.0).await;
}
