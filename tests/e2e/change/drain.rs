//! `drain = true`.

use testkit::keys::{KEY, owners};
use testkit::{Backend, Ringway, config, eventually};

use super::fixtures::{InFlight, SlowBackend, pool, upstream_status};
use super::pins::PIN_A;

#[tokio::test]
async fn a_draining_upstream_owns_no_keys_keeps_its_clients_and_then_shows_as_quiet() {
    let (a, b) = (SlowBackend::start("a"), Backend::start("b"));
    let ringway = Ringway::start(&config("", &pool([&a.backend], "pin = {}"))).await;
    let work = InFlight::begin(&ringway, &a).await;
    let entries = [a.backend.entry("drain = true"), b.entry("")].join(", ");
    ringway.reload(&config("", &format!("{KEY}\npin = {{}}\nupstreams = [{entries}]"))).await;

    let of_a = async |name| ringway.metrics().await.values(name, &[("upstream", "a")]);
    assert_eq!(of_a("ringway_upstream_key_share").await, [0.0]);
    assert_eq!(of_a("ringway_upstream_draining").await, [1.0]);
    assert_eq!(of_a("ringway_upstream_in_flight").await, [3.0]);
    assert_eq!(of_a("ringway_upstream_idle_seconds").await, [0.0]);
    let status = upstream_status(&ringway, "a").await;
    assert_eq!([&status["drain"], &status["quiet"]], [true, false]);
    assert!(owners(ringway.address(), 50).await.iter().all(|owner| owner == "b"));
    let pinned = ringway.get("/", &[("cookie", PIN_A)]).await;
    assert_eq!((pinned.text(), pinned.header("set-cookie")), ("a", None));

    work.finish(&a).await;
    eventually("quiet", async || upstream_status(&ringway, "a").await["quiet"] == true).await;
    assert_eq!(of_a("ringway_upstream_in_flight").await, [0.0]);
    assert!(of_a("ringway_upstream_idle_seconds").await[0] >= 5.0);
}

#[tokio::test]
async fn a_pool_that_only_drains_serves_only_pinned_clients() {
    let a = Backend::start("a");
    let settings = format!("pin = {{}}\nupstreams = [{}]", a.entry("drain = true"));
    let ringway = Ringway::start(&config("", &settings)).await;
    assert_eq!(ringway.get("/", &[("cookie", PIN_A)]).await.text(), "a");
    assert_eq!(ringway.get("/", &[]).await.status, 503);
}
