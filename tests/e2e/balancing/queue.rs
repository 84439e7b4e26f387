//! `max_in_flight` and its queue.

use http::Request;
use testkit::rig::*;
use testkit::wire::*;
use testkit::*;

const QUEUED: &str = "ringway_upstream_queued";

fn get(path: &str) -> Request<Body> {
    Request::get(path).body(full("")).unwrap()
}

#[tokio::test]
async fn requests_beyond_the_limit_are_served_in_order_and_one_that_leaves_gives_up_its_place() {
    for pair in PAIRS {
        let mut rig = Rig::start(pair, "", "max_in_flight = 1").await;
        let (_first, mut call) = rig.begin(get("/first")).await;
        let mut waiting = Vec::new();
        for path in ["/second", "/leaves", "/third"] {
            waiting.push(rig.send(get(path)).await);
            rig.ringway.wait_for_metric(QUEUED, &[("upstream", "a")], waiting.len() as f64).await;
        }
        assert_eq!(rig.ringway.metrics().await.sum("ringway_upstream_in_flight", &[]), 1.0);
        waiting.remove(1).0.abort();
        rig.ringway.wait_for_metric(QUEUED, &[], 2.0).await;
        for path in ["/second", "/third"] {
            assert!(rig.calls.is_empty());
            call.responder.send(200, full(""));
            call = rig.call().await;
            assert_eq!(call.head.uri.path(), path);
        }
    }
}

#[tokio::test]
async fn a_request_that_waits_too_long_gets_503_and_tries_no_other_upstream() {
    let stuck = Backend::with("stuck", |_| std::future::pending());
    let other = Backend::start("other");
    let upstreams = format!("upstreams = [{}, {}]", stuck.entry(""), other.entry("backup = true"));
    let text = |limit: u32, timeout: &str| {
        config("", &format!("max_in_flight = {limit}\nqueue_timeout = \"{timeout}\"\n{upstreams}"))
    };
    let ringway = Ringway::start(&text(1, "100ms")).await;
    let _first = connect_and_write(ringway.address(), GET).await;
    ringway.wait_for_metric("ringway_upstream_in_flight", &[], 1.0).await;
    // These connections are dealt to both workers, which share the limit.
    for _ in 0..4 {
        let reply = ringway.get("/", &[]).await;
        assert_eq!((reply.status, reply.header("retry-after")), (503, Some("1")));
        assert!(reply.header("proxy-status").unwrap().contains("queue_timeout"));
    }
    assert!(other.seen().is_empty());

    ringway.reload(&text(1, "1h")).await;
    let _second = connect_and_write(ringway.address(), GET).await;
    ringway.wait_for_metric(QUEUED, &[], 1.0).await;
    ringway.reload(&text(2, "1h")).await;
    ringway.wait_for_metric(QUEUED, &[], 0.0).await;
    ringway.wait_for_metric("ringway_upstream_in_flight", &[], 2.0).await;
}
