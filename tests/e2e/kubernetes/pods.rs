//! What a pod's state means for the ring.

use testkit::pods::{Pods, ip};

use super::*;

#[tokio::test]
async fn only_a_ready_pod_is_in_the_ring_and_a_terminating_one_is_draining() {
    let api = MockApi::start();
    let [a, b, _c] = ready_pods(&api, ["a", "b", "c"]);
    let ringway = start(&site(&api, "")).await;
    let owners = keys::owners(ringway.address(), 40).await;
    assert!(["a", "b", "c"].iter().all(|name| owners.iter().any(|owner| owner == name)));

    api.put_pod(&a, Phase::Terminating);
    api.put_pod(&b, Phase::NotReady);
    wait_for_pods(&ringway, &["a", "b", "c"], &["c"]).await;
    assert_eq!(ringway.metrics().await.values("ringway_upstream_draining", &[]), [1.0, 0.0, 0.0]);
    assert!(ringway.metric("ring_rebuilds_total", &[("reason", "kubernetes")]).await >= 1.0);

    api.delete("a");
    api.put_pod(&b, Phase::Ready);
    wait_for_pods(&ringway, &["b", "c"], &["b", "c"]).await;
}

#[tokio::test]
async fn new_keys_go_to_terminating_pods_only_while_no_other_serves() {
    let api = MockApi::start();
    let [a] = ready_pods(&api, ["a"]);
    let b = Backend::start("b");
    let health = "health = { path = '/healthz', interval = '50ms', timeout = '60s', fall = 1 }";
    let ringway = start(&site(&api, health)).await;
    api.put_pod(&a, Phase::Terminating);
    api.put_pod(&b, Phase::NotReady);
    wait_for_pods(&ringway, &["a", "b"], &["a"]).await;
    assert_eq!(keys::owners(ringway.address(), 10).await, ["a"; 10]);

    api.put_pod(&b, Phase::Ready);
    wait_for_pods(&ringway, &["a", "b"], &["b"]).await;
    b.set_healthy(false);
    wait_for_pods(&ringway, &["a", "b"], &["a"]).await;
}

#[tokio::test]
async fn a_pod_keeps_its_keys_while_it_moves_between_slices_or_to_another_address() {
    let api = MockApi::start();
    let pods = Pods::start(3).await;
    let pod = |name, number| endpoint(name, ip(number), Phase::Ready);
    api.put(slice("first", pods.port, [pod("a", 1), pod("b", 2)]));
    let ringway = start(&site(&api, "")).await;
    let before = keys::owners(ringway.address(), 20).await;

    api.put(slice("second", pods.port, [pod("b", 2)]));
    api.put(slice("first", pods.port, [pod("a", 3)]));
    let after: Vec<String> = before.iter().map(|it| it.replace("127.0.1.1", "127.0.1.3")).collect();
    assert_ne!(before, after);
    eventually("the new address", async || keys::owners(ringway.address(), 20).await == after)
        .await;
    assert_eq!(ringway.metric("ring_keys_moved_total", &[]).await, 0.0);
}

#[tokio::test]
async fn a_dual_stack_pod_is_one_upstream_that_is_reached_at_either_address() {
    let api = MockApi::start();
    let a = Backend::start("a");
    // A mapped address stands in for IPv6, which a test machine's loopback may lack.
    for (name, ip) in [("v4", "127.0.0.2"), ("v6", "::ffff:127.0.0.1")] {
        api.put(slice(name, a.address.port(), [endpoint("a", ip, Phase::Ready)]));
    }
    let ringway = start(&site(&api, "")).await;
    wait_for_pods(&ringway, &["a"], &["a"]).await;
    assert_eq!(keys::owners(ringway.address(), 1).await, ["a"]);
}

#[tokio::test]
async fn a_service_that_is_scaled_to_zero_sends_nothing_to_an_old_pods_address() {
    let api = MockApi::start();
    let [a] = ready_pods(&api, ["a"]);
    let ringway = start(&site(&api, "on_move = 'hold'")).await;
    assert_eq!(keys::owners(ringway.address(), 1).await, ["a"]);
    api.put(serde_json::json!({ "metadata": { "name": "a" }, "endpoints": null, "ports": null }));
    wait_for_pods(&ringway, &[], &[]).await;
    for user in ["0", "new"] {
        assert_eq!(ringway.get("/", &[("x-user", user)]).await.status, 503);
    }
    assert_eq!(a.seen().len(), 1);
    assert!(ringway.logged("gives no upstreams").is_empty());
}

#[tokio::test]
async fn a_wrong_service_or_port_is_named_in_the_log() {
    let api = MockApi::start();
    let _a = ready_pods(&api, ["a"]);
    let ringway = start(&site(&api, "").replace("app:http", "ap:http")).await;
    assert_eq!(ringway.wait_for_log("check its name and namespace").await["service"], "shop/ap");
    ringway.reload(&site(&api, "").replace("app:http", "app:80")).await;
    ringway
        .wait_for_log("no pod has the `targetPort` 80; write SERVICE:PORT with one of: http")
        .await;
}
