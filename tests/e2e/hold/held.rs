//! `on_move = "hold"`.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde_json::json;
use testkit::calls::Calls;
use testkit::hold::*;
use testkit::keys::cookie_of;
use testkit::*;

#[tokio::test]
async fn keys_in_use_stay_through_each_kind_of_change_and_new_ones_follow_the_ring() {
    let [a, b] = servers();
    let changes = [
        ("a scale-out", vec![a.entry("")], ""),
        ("a reweighting", vec![a.entry(""), b.entry("weight = 0")], ""),
        ("a slow start", vec![a.entry("")], "slow_start = \"200ms\""),
        ("a recovery", vec![a.entry(""), b.entry("")], ""),
    ];
    for (change, before, more) in changes {
        let settings = format!("{HOLD}\n{more}");
        b.set_healthy(change != "a recovery");
        let ringway = Ringway::start(&site(&settings, &before)).await;
        let [room, visited, new] = some_keys_of("b");
        let mut socket = join(&ringway, &room, "a").await;
        assert_eq!(visit(&ringway, &visited).await, "a");

        b.set_healthy(true);
        ringway.reload(&site(&settings, &[a.entry(""), b.entry("")])).await;
        ringway.wait_for_health("b", true).await;
        ringway.wait_for_metric("ringway_upstream_slow_start", &[], 0.0).await;
        join(&ringway, &room, "a").await;
        assert_eq!(visit(&ringway, &visited).await, "a", "{change}");
        assert_eq!(visit(&ringway, &new).await, "b", "{change}");
        assert!(socket.echoes().await, "{change}");
        assert_eq!(held_keys(&ringway).await, [2.0, 1.0], "{change}");
        assert_eq!(ringway.metric("requests_diverted_total", &[("reason", "hold")]).await, 2.0);
        assert_eq!(count(&ringway, "streams_off_owner").await, 0.0);
        assert_eq!(count(&ringway, "streams_closed_total").await, 0.0);
    }
}

#[tokio::test]
async fn locate_says_where_a_request_would_go_and_holds_nothing() {
    let backends = servers();
    let ringway = Ringway::start(&site_of(HOLD, &backends[..1])).await;
    let [used, unused] = some_keys_of("b");
    visit(&ringway, &used).await;
    ringway.reload(&site_of(HOLD, &backends)).await;
    let place = async |key| {
        let place = locate(&ringway, key).await;
        json!([place["held"], place["upstream"], place["fallbacks"]])
    };
    assert_eq!(place(&used).await, json!([true, "a", ["b"]]));
    assert_eq!(place(&unused).await, json!([false, "b", ["a"]]));
    assert_eq!(held_keys(&ringway).await, [1.0, 0.0]);

    backends[0].set_healthy(false);
    ringway.wait_for_health("a", false).await;
    assert_eq!(place(&used).await, json!([true, "a", ["b"]]));
    ringway.reload(&site_of(&format!("{HOLD}\nmove_after = '0s'"), &backends)).await;
    eventually("a's end", async || place(&used).await == json!([false, "b", []])).await;
}

#[tokio::test]
async fn a_key_returns_to_the_ring_only_hold_for_after_its_last_stream_ended() {
    let (backends, settings) = (servers(), format!("{HOLD}\nhold_for = \"300ms\""));
    let ringway = Ringway::start(&site_of(&settings, &backends[..1])).await;
    let [room, visited] = some_keys_of("b");
    let socket = join(&ringway, &room, "a").await;
    visit(&ringway, &visited).await;
    ringway.reload(&site_of(&settings, &backends)).await;
    ringway.wait_for_metric("ringway_upstream_held_keys", &[], 1.0).await;
    assert_eq!(visit(&ringway, &visited).await, "b");
    assert_eq!(visit(&ringway, &room).await, "a");

    let left = Instant::now();
    drop(socket);
    eventually("the key's return", async || holder(&ringway, &room).await.is_none()).await;
    assert!(left.elapsed() >= Duration::from_millis(300));
    assert_eq!(visit(&ringway, &room).await, "b");
    assert_eq!(count(&ringway, "held_keys_evicted_total").await, 0.0);
}

#[tokio::test]
async fn a_draining_upstream_keeps_its_keys_gets_no_new_ones_and_is_quiet_once_it_holds_none() {
    let [a, b] = servers();
    let ringway = Ringway::start(&site(HOLD, &[a.entry(""), b.entry("")])).await;
    let [old, new] = some_keys_of("a");
    visit(&ringway, &old).await;
    let drained = [a.entry("drain = true"), b.entry("")];
    ringway.reload(&site(HOLD, &drained)).await;
    assert_eq!([visit(&ringway, &old).await, visit(&ringway, &new).await], ["a", "b"]);

    let status = async || ringway.status().await["pools"][0]["upstreams"][0].take();
    eventually("a pause", async || status().await["idle_seconds"].as_f64() > Some(5.0)).await;
    assert_eq!(json!([status().await["held_keys"], status().await["quiet"]]), json!([1, false]));
    ringway.reload(&site(&format!("{HOLD}\nhold_for = \"1s\""), &drained)).await;
    eventually("quiet", async || status().await["quiet"] == true).await;
    assert_eq!(visit(&ringway, &old).await, "b");
}

#[tokio::test]
async fn a_key_leaves_an_upstream_that_is_down_or_removed_and_does_not_go_back() {
    let settings = format!("{HOLD}\nmove_after = '0s'");
    for is_removed in [false, true] {
        let backends = servers();
        let ringway = Ringway::start(&site_of(&settings, &backends)).await;
        let [[room], [other]] = ["a", "b"].map(some_keys_of);
        let mut moved = join(&ringway, &room, "a").await;
        let mut kept = join(&ringway, &other, "b").await;
        match is_removed {
            true => ringway.reload(&site_of(&settings, &backends[1..])).await,
            false => backends[0].set_healthy(false),
        }
        assert_eq!(moved.closing_code().await, RESTART);
        let mut again = join(&ringway, &room, "b").await;

        backends[0].set_healthy(true);
        ringway.reload(&site_of(&settings, &backends)).await;
        ringway.wait_for_health("a", true).await;
        assert_eq!(visit(&ringway, &room).await, "b");
        assert!(again.echoes().await && kept.echoes().await);
        assert_eq!(held_keys(&ringway).await, [0.0, 2.0]);
    }
}

#[tokio::test]
async fn an_unused_key_is_still_at_its_upstream_after_an_outage() {
    let backends = servers();
    let ringway = Ringway::start(&site_of(HOLD, &backends[..1])).await;
    let [key] = some_keys_of("b");
    visit(&ringway, &key).await;
    ringway.reload(&site_of(HOLD, &backends)).await;
    for healthy in [false, true] {
        backends[0].set_healthy(healthy);
        ringway.wait_for_health("a", healthy).await;
    }
    assert_eq!(visit(&ringway, &key).await, "a");
}

#[tokio::test]
async fn a_key_does_not_move_to_an_upstream_that_takes_no_connection() {
    let mut backends = servers();
    let text = site_of(HOLD, &backends).replace("50ms", "400d");
    let ringway = Ringway::start(&text).await;
    let [room] = some_keys_of("a");
    visit(&ringway, &room).await;
    backends[0].stop().await;
    backends[1].stop().await;
    assert!(ringway.get("/", &[("x-user", &room)]).await.status >= 500);
    assert_eq!(held_keys(&ringway).await, [1.0, 0.0]);
}

#[tokio::test]
async fn streams_from_before_a_reload_to_hold_keep_their_keys_and_a_reload_away_forgets_them() {
    let backends = servers();
    let ringway = Ringway::start(&site_of("", &backends[..1])).await;
    let [room] = some_keys_of("b");
    let mut socket = join(&ringway, &room, "a").await;
    ringway.reload(&site_of(HOLD, &backends)).await;
    assert_eq!(visit(&ringway, &room).await, "a");
    assert!(!ringway.try_reload("broken").await);
    assert_eq!(visit(&ringway, &room).await, "a");

    ringway.reload(&site_of("", &backends)).await;
    assert_eq!(visit(&ringway, &room).await, "b");
    assert_eq!(count(&ringway, "streams_off_owner").await, 1.0);
    assert!(socket.echoes().await);
}

#[tokio::test]
async fn a_pin_comes_before_a_held_key_and_does_not_move_it() {
    let backends = servers();
    let ringway = Ringway::start(&site_of(&format!("{HOLD}\npin = {{}}"), &backends)).await;
    let [[at_a], [at_b]] = ["a", "b"].map(some_keys_of);
    let pin_to_b = cookie_of(&ringway.get("/", &[("x-user", &at_b)]).await).unwrap();
    let mut socket = join(&ringway, &at_a, "a").await;
    assert_eq!(visit_with(&ringway, &[("x-user", &at_a), ("cookie", &pin_to_b)]).await, "b");
    assert_eq!(visit(&ringway, &at_a).await, "a");
    assert!(socket.echoes().await);
}

#[tokio::test]
async fn max_load_places_new_keys_and_never_splits_one_even_as_two_workers_first_see_it() {
    let (backends, mut calls) = Calls::to(["a", "b"]);
    let settings = format!("{HOLD}\nmax_load = 1.01\nspill_above = 1");
    let ringway = Ringway::start(&site_of(&settings, &backends)).await;
    let (mut open, mut used) = (Vec::new(), BTreeSet::new());
    for key in keys_of("a").take(8) {
        for mut connection in join_all([(); 8].map(|()| ringway.connect())).await {
            let key = key.clone();
            tokio::spawn(
                async move { connection.try_send("GET", "/", &[("x-user", &key)], "").await },
            );
        }
        let mut places = BTreeSet::new();
        for _ in 0..8 {
            let call = calls.next().await;
            places.insert(call.backend);
            open.push(call);
        }
        assert_eq!(places.len(), 1, "{key} is split");
        used.append(&mut places);
    }
    assert_eq!(used.len(), 2, "no key spilled over");
}
