//! What a pod's state means for its held keys, and what its `preStop` hook is told.

use serde_json::{Value, json};
use testkit::get;
use testkit::hold::{self, RESTART, join, some_keys_of, visit};

use super::*;

/// The pods `a` and `b`, behind a pool with the further settings `pool`.
async fn two_pods(api: &MockApi, pool: &str) -> ([Backend; 2], Ringway) {
    let pods = hold::servers();
    pods.iter().for_each(|pod| api.put_pod(pod, Phase::Ready));
    (pods, start(&site(api, &format!("upstream_header = 'x-server'\n{pool}"))).await)
}

async fn usage(ringway: &Ringway, upstream: &str) -> Value {
    get(ringway.admin(), &format!("/api/usage?upstream={upstream}"), &[]).await.json()
}

async fn wait_until_quiet(ringway: &Ringway, upstream: &str) {
    eventually("quiet", async || usage(ringway, upstream).await["quiet"] == true).await;
}

#[tokio::test]
async fn a_terminating_pod_keeps_its_keys_and_is_quiet_when_the_last_has_ended() {
    let api = MockApi::start();
    let ([a, _b], ringway) = two_pods(&api, "on_move = 'hold'\nforget_on = 'DELETE'").await;
    let [old, new] = some_keys_of("a");
    assert_eq!(usage(&ringway, "a").await["quiet"], false);
    assert_eq!(visit(&ringway, &old).await, "a");

    api.put_pod(&a, Phase::Terminating);
    wait_for_pods(&ringway, &["a", "b"], &["b"]).await;
    assert_eq!(visit(&ringway, &old).await, "a");
    assert_eq!(visit(&ringway, &new).await, "b");
    let one_key = json!({ "quiet": false, "keys": 1, "streams": 0, "requests": 0 });
    eventually("one key", async || usage(&ringway, "a").await == one_key).await;

    ringway.connect().await.send("DELETE", "/", &[("x-user", &old)], "").await;
    wait_until_quiet(&ringway, "a").await;
}

#[tokio::test]
async fn a_pod_that_is_not_ready_is_in_doubt_and_one_that_is_not_listed_is_gone_at_once() {
    let api = MockApi::start();
    let ([a, _b], ringway) = two_pods(&api, "on_move = 'hold'\nmove_after = '1h'").await;
    let [old, new] = some_keys_of("a");
    let mut socket = join(&ringway, &old, "a").await;

    api.put_pod(&a, Phase::NotReady);
    ringway.wait_for_log("upstream is in doubt").await;
    assert_eq!(visit(&ringway, &new).await, "b");
    assert_eq!(hold::holder(&ringway, &old).await.as_deref(), Some("a"));
    assert!(socket.echoes().await);

    api.delete("a");
    ringway.wait_for_log("upstream is gone").await;
    assert_eq!(visit(&ringway, &old).await, "b");
    assert_eq!(socket.closing_code().await, RESTART);
}

#[tokio::test]
async fn the_keys_of_a_pod_that_stays_not_ready_move_after_move_after() {
    let api = MockApi::start();
    let ([a, _b], ringway) = two_pods(&api, "on_move = 'hold'\nmove_after = '200ms'").await;
    let [key] = some_keys_of("a");
    assert_eq!(visit(&ringway, &key).await, "a");
    api.put_pod(&a, Phase::NotReady);
    ringway.wait_for_log("upstream is gone").await;
    assert_eq!(visit(&ringway, &key).await, "b");
    wait_until_quiet(&ringway, "a").await;
}

#[tokio::test]
async fn a_pod_that_gains_an_address_family_keeps_its_keys_and_streams() {
    let api = MockApi::start();
    let a = hold::server("a");
    let listed = |name, ip| slice(name, a.address.port(), [endpoint("a", ip, Phase::Terminating)]);
    api.put(listed("v6", "::ffff:127.0.0.1"));
    let ringway = start(&site(&api, "upstream_header = 'x-server'\non_move = 'hold'")).await;
    let [key] = some_keys_of("b");
    let mut socket = join(&ringway, &key, "a").await;

    api.put(listed("v4", "127.0.0.1"));
    let _b = ready_pods(&api, ["b"]);
    wait_for_pods(&ringway, &["a", "b"], &["b"]).await;
    assert_eq!(visit(&ringway, &key).await, "a");
    assert!(socket.echoes().await);
}

#[tokio::test]
async fn a_stream_keeps_a_pod_from_being_quiet_in_a_pool_that_holds_nothing() {
    let api = MockApi::start();
    let ([a, _b], ringway) = two_pods(&api, "").await;
    let [key] = some_keys_of("a");
    let socket = join(&ringway, &key, "a").await;
    api.put_pod(&a, Phase::Terminating);
    wait_for_pods(&ringway, &["a", "b"], &["b"]).await;
    assert_eq!(usage(&ringway, "a").await["quiet"], false);
    drop(socket);
    wait_until_quiet(&ringway, "a").await;

    assert_eq!(usage(&ringway, "b").await["quiet"], false);
    assert_eq!(usage(&ringway, "never-listed").await["quiet"], true);
    assert_eq!(get(ringway.admin(), "/api/usage", &[]).await.status, 400);
}
