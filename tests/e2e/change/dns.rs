//! Upstreams that DNS names or finds.

use std::collections::BTreeSet;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RData;
use hickory_proto::rr::rdata::SRV;
use tempfile::TempDir;
use testkit::dns::{Entry, Nameserver};
use testkit::keys::{fingerprint, owners, wait_for_failure, wait_for_upstreams};
use testkit::load::Load;
use testkit::pods::{Pods, ip};
use testkit::{Ringway, eventually, failure_message, run, stdout};

use super::fixtures::{upstream_status, wait_until_served_by};

const APP: &str = "app.test";
const SERVICE: &str = "_http._tcp.app.test";

/// Four pods, of which DNS lists `entry`.
async fn discovering(entry: Entry) -> (Ringway, Nameserver, Pods) {
    let (dns, pods) = (Nameserver::start().await, Pods::start(4).await);
    dns.set(APP, entry);
    (Ringway::start(&dns.config(&[], &pods.discover(APP))).await, dns, pods)
}

#[tokio::test]
async fn the_order_of_records_moves_no_key() {
    let (ringway, dns, _pods) = discovering(Entry::pods(1..=3)).await;
    let before = owners(ringway.address(), 60).await;
    assert_eq!(before.iter().collect::<BTreeSet<_>>().len(), 3);
    dns.wait_for_lookups(APP, 2).await;
    assert_eq!(owners(ringway.address(), 60).await, before);
    assert_eq!(ringway.metric("ring_rebuilds_total", &[]).await, 0.0);
}

#[tokio::test]
async fn a_pool_grows_and_shrinks_with_its_records_and_loses_no_post() {
    let (ringway, dns, _pods) = discovering(Entry::pods(1..=3)).await;
    let before = owners(ringway.address(), 100).await;
    let load = Load::start(ringway.address(), "POST", 2).await;
    dns.set(APP, Entry::pods(1..=4));
    wait_for_upstreams(&ringway, 4).await;
    let after = owners(ringway.address(), 100).await;
    let moved = after.iter().zip(&before).filter(|(new, old)| new != old);
    let takers: BTreeSet<_> = moved.map(|(new, _)| new.clone()).collect();
    assert_eq!(takers, [ip(4).to_string()].into());

    dns.set(APP, Entry::pods(1..=3));
    wait_for_upstreams(&ringway, 3).await;
    assert_eq!(owners(ringway.address(), 100).await, before);
    assert_eq!(load.finish().await.lost, 0);
    ringway.wait_for_metric("ringway_ring_rebuilds_total", &[("reason", "dns")], 2.0).await;
}

async fn keeps_the_last_good_answer_through(failure: Entry) {
    let (ringway, dns, pods) = discovering(Entry::pods(1..=2)).await;
    let before = owners(ringway.address(), 30).await;
    dns.set(APP, failure);
    wait_for_failure(&ringway).await;
    ringway.reload(&dns.config(&[], &pods.discover(APP))).await;
    assert_eq!(owners(ringway.address(), 30).await, before);
    dns.set(APP, Entry::pods(1..=3));
    wait_for_upstreams(&ringway, 3).await;
    assert_eq!(ringway.logged("DNS look-up failed").len(), 1);
}

#[tokio::test]
async fn the_last_good_answer_outlasts_servfail_nxdomain_an_empty_answer_and_silence() {
    let [servfail, nxdomain] = [ResponseCode::ServFail, ResponseCode::NXDomain].map(Entry::Code);
    let failures = [servfail, nxdomain, Entry::of([]), Entry::Silence];
    futures_util::future::join_all(failures.map(keeps_the_last_good_answer_through)).await;
}

#[tokio::test]
async fn a_name_that_does_not_exist_yet_does_not_stop_the_start() {
    let (ringway, dns, _pods) = discovering(Entry::Code(ResponseCode::NXDomain)).await;
    assert_eq!(ringway.get("/", &[]).await.status, 503);
    dns.set(APP, Entry::pods([1]));
    wait_until_served_by(&ringway, &ip(1).to_string()).await;
}

#[tokio::test]
async fn an_answer_too_large_for_udp_arrives_whole() {
    let (dns, pods) = (Nameserver::start().await, Pods::start(100).await);
    dns.set(APP, Entry::pods(1..=100));
    let ringway = Ringway::start(&dns.config(&[], &pods.discover(APP))).await;
    wait_for_upstreams(&ringway, 100).await;
}

#[tokio::test]
async fn a_name_is_asked_for_when_its_ttl_is_over_but_at_most_once_a_second() {
    let (dns, pods) = (Nameserver::start().await, Pods::start(1).await);
    let ttls = [("long.test", 200), ("short.test", 2), ("none.test", 0)];
    let entries = ttls.map(|(name, ttl)| {
        dns.set(name, Entry::Records { ttl, data: vec![RData::A(ip(1).into())] });
        format!("\"{name}:{}\"", pods.port)
    });
    let started = std::time::Instant::now();
    let _ringway =
        Ringway::start(&dns.config(&[], &format!("upstreams = [{}]", entries.join(",")))).await;
    let at_start = dns.lookups("long.test");
    dns.wait_for_lookups("short.test", 1).await;
    assert_eq!(dns.lookups("long.test"), at_start);
    // A slow machine makes the resolver repeat a query, up to three times.
    assert!(dns.lookups("none.test") as u64 <= 3 * (1 + started.elapsed().as_secs()));
    assert!(started.elapsed().as_secs() >= 2);
}

#[tokio::test]
async fn an_address_follows_its_name_and_stays_one_upstream() {
    let (dns, pods) = (Nameserver::start().await, Pods::start(3).await);
    dns.set(APP, Entry::pods(1..=2));
    let upstreams = format!("upstreams = [\"{APP}:{}\"]", pods.port);
    let ringway = Ringway::start(&dns.config(&[], &upstreams)).await;
    assert_eq!(owners(ringway.address(), 10).await, vec![ip(1).to_string(); 10]);
    let before = fingerprint(&ringway).await;
    dns.set(APP, Entry::pods([3]));
    wait_until_served_by(&ringway, &ip(3).to_string()).await;
    assert_eq!(fingerprint(&ringway).await, before);
}

#[tokio::test]
async fn a_reload_changes_the_nameserver() {
    let (ringway, _old, pods) = discovering(Entry::pods([1])).await;
    let new = Nameserver::start().await;
    new.set(APP, Entry::pods([2]));
    ringway.reload(&new.config(&[], &pods.discover(APP))).await;
    assert_eq!(ringway.get("/", &[]).await.text(), ip(2).to_string());
}

/// Publishes `web-N` at pod N, and gives the configuration that discovers them.
fn stateful_set(dns: &Nameserver, pods: &Pods, replicas: u8) -> String {
    let targets = (1..=replicas).map(|pod| {
        let host = format!("web-{pod}.{APP}");
        dns.set(&host, Entry::pods([pod]));
        let target = format!("{host}.").parse().unwrap();
        RData::SRV(SRV::new(0, (100 / replicas).into(), pods.port, target))
    });
    dns.set(SERVICE, Entry::of(targets));
    dns.config(&[], &format!("upstreams = [{{ discover_srv = \"{SERVICE}\" }}]"))
}

#[tokio::test]
async fn a_pod_of_a_stateful_set_keeps_its_keys_when_its_ip_changes() {
    let (dns, pods) = (Nameserver::start().await, Pods::start(4).await);
    let ringway = Ringway::start(&stateful_set(&dns, &pods, 3)).await;
    let name = format!("web-2.{APP}:{}", pods.port);
    assert_eq!(upstream_status(&ringway, &name).await["healthy"], true);
    let before = owners(ringway.address(), 60).await;

    dns.set("web-2.app.test", Entry::Code(ResponseCode::NXDomain));
    wait_for_failure(&ringway).await;
    assert_eq!(owners(ringway.address(), 60).await, before);
    dns.set("web-2.app.test", Entry::pods([4]));
    let moved = |owner: &String| owner.replace(&ip(2).to_string(), &ip(4).to_string());
    let expected: Vec<_> = before.iter().map(moved).collect();
    assert_ne!(expected, before);
    eventually("the new IP", async || owners(ringway.address(), 60).await == expected).await;
    assert_eq!(ringway.metric("ring_keys_moved_total", &[]).await, 0.0);
}

#[tokio::test]
async fn check_and_locate_see_what_the_proxy_discovers() {
    let (dns, pods) = (Nameserver::start().await, Pods::start(3).await);
    let ringway = Ringway::start(&stateful_set(&dns, &pods, 3)).await;
    let output = async |args| stdout(run(ringway.directory.path(), args, b"").await);
    let table = output(&["check", "."]).await;
    assert!((1..=3).all(|pod| table.contains(&format!("web-{pod}.{APP}"))), "{table}");

    let served = owners(ringway.address(), 5).await.into_iter().enumerate().map(|(user, ip)| {
        format!("{user}\tweb-{}.{APP}:{}\n", ip.rsplit('.').next().unwrap(), pods.port)
    });
    let located = output(&["locate", "--config", ".", "0", "1", "2", "3", "4"]).await;
    assert_eq!(located, served.collect::<String>());
}

#[tokio::test]
async fn when_discovery_fails_check_warns_and_locate_fails() {
    let (dns, pods) = (Nameserver::start().await, Pods::start(0).await);
    let directory = TempDir::new().unwrap();
    std::fs::write(directory.path().join("a.toml"), dns.config(&[], &pods.discover(APP))).unwrap();
    for (args, code) in [(&["check", "."][..], 0), (&["locate", "--config", ".", "k"], 1)] {
        assert!(
            failure_message(run(directory.path(), args, b"").await, code)
                .contains("cannot discover upstreams")
        );
    }
}
