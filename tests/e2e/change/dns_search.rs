//! Search domains and the hosts file.

use std::net::Ipv6Addr;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RData;
use testkit::dns::{Entry, Nameserver};
use testkit::keys::wait_for_failure;
use testkit::pods::{Pods, ip};
use testkit::{Backend, Ringway};

const DOMAINS: &[&str] = &["none.test", "one.test", "two.test"];

/// Discovers `name`, where `app.one.test` has `first` and `app.two.test` has `second`.
async fn searching(name: &str, first: Entry, second: Entry) -> (Ringway, Nameserver, Pods) {
    let (dns, pods) = (Nameserver::start().await, Pods::start(2).await);
    dns.set("app.one.test", first);
    dns.set("app.two.test", second);
    let config = dns.config(DOMAINS, &pods.discover(name));
    (Ringway::start(&config).await, dns, pods)
}

#[tokio::test]
async fn only_the_first_domain_that_has_the_name_counts() {
    let other = Entry::of([RData::A(ip(2).into()), RData::AAAA(Ipv6Addr::LOCALHOST.into())]);
    let (ringway, _dns, _pods) = searching("app", Entry::pods([1]), other).await;
    assert_eq!(ringway.get("/", &[]).await.text(), ip(1).to_string());
    assert_eq!(ringway.metrics().await.values("ringway_upstream_healthy", &[]), [1.0]);
}

#[tokio::test]
async fn a_failure_does_not_send_clients_to_a_namesake_in_the_next_domain() {
    let (ringway, dns, _pods) = searching("app", Entry::pods([1]), Entry::pods([2])).await;
    dns.set("app.one.test", Entry::Code(ResponseCode::ServFail));
    wait_for_failure(&ringway).await;
    assert_eq!(ringway.get("/", &[]).await.text(), ip(1).to_string());
}

#[tokio::test]
async fn a_name_that_has_answered_is_never_swapped_for_a_namesake() {
    let absent = || Entry::Code(ResponseCode::NXDomain);
    let outlasts = async |denial: Entry, namesake: &'static str| {
        let (ringway, dns, pods) = searching("app", Entry::pods([1]), absent()).await;
        dns.set(namesake, Entry::pods([2]));
        dns.wait_for_lookups("app.one.test", 2).await;
        dns.set("app.one.test", denial);
        wait_for_failure(&ringway).await;
        ringway.reload(&dns.config(DOMAINS, &pods.discover("app"))).await;
        wait_for_failure(&ringway).await;
        assert_eq!(ringway.get("/", &[]).await.text(), ip(1).to_string());
    };
    tokio::join!(
        outlasts(absent(), "app.two.test"),
        outlasts(Entry::of([]), "app.two.test"),
        outlasts(absent(), "app.none.test"),
        outlasts(absent(), "app"),
    );
}

#[tokio::test]
async fn new_search_domains_start_a_new_search() {
    let (ringway, dns, pods) = searching("app", Entry::pods([1]), Entry::pods([2])).await;
    ringway.reload(&dns.config(&["two.test", "one.test"], &pods.discover("app"))).await;
    assert_eq!(ringway.get("/", &[]).await.text(), ip(2).to_string());
}

#[tokio::test]
async fn silence_about_a_domain_does_not_pick_a_namesake() {
    let (ringway, dns, _pods) = searching("app", Entry::Silence, Entry::pods([2])).await;
    assert_eq!(ringway.get("/", &[]).await.status, 503);
    assert_eq!(dns.lookups("app.two.test"), 0);
}

#[tokio::test]
async fn a_domain_that_never_worked_is_passed_over() {
    let broken = Entry::Code(ResponseCode::ServFail);
    let (ringway, _dns, _pods) = searching("app", broken, Entry::pods([2])).await;
    assert_eq!(ringway.get("/", &[]).await.text(), ip(2).to_string());
}

#[tokio::test]
async fn a_name_that_ends_in_a_dot_is_not_searched_for() {
    let (ringway, dns, _pods) = searching("app.", Entry::pods([1]), Entry::pods([2])).await;
    assert_eq!(ringway.get("/", &[]).await.status, 503);
    assert_eq!(dns.lookups("app.one.test"), 0);
}

#[tokio::test]
async fn the_hosts_file_comes_before_the_nameservers() {
    let (a, dns) = (Backend::start("a"), Nameserver::start().await);
    dns.set("localhost.one.test", Entry::pods([1]));
    let upstreams = format!("upstreams = [\"localhost:{}\"]", a.address.port());
    let ringway = Ringway::start(&dns.config(&["one.test"], &upstreams)).await;
    assert_eq!(ringway.get("/", &[]).await.text(), "a");
    assert_eq!(dns.lookups("localhost") + dns.lookups("localhost.one.test"), 0);
}
