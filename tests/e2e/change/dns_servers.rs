//! Several nameservers, and their quirks.

use std::time::Duration;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RData;
use hickory_proto::rr::rdata::CNAME;
use tempfile::TempDir;
use testkit::dns::{Entry, Nameserver, Quirks, config_asking};
use testkit::pods::{Pods, ip};
use testkit::{Ringway, binary};
use tokio::process::Command;

use super::fixtures::wait_until_served_by;

const APP: &str = "app.test";

/// Which upstream serves at the start, when two nameservers have `entries` and the first is slower.
async fn served_given(entries: [Entry; 2]) -> Option<String> {
    let (servers, pods) =
        ([Nameserver::start().await, Nameserver::start().await], Pods::start(2).await);
    servers[0].set_quirks(Quirks { delay: Duration::from_millis(50), ..Quirks::default() });
    servers.iter().zip(entries).for_each(|(server, entry)| server.set(APP, entry));
    let addresses = servers.each_ref().map(|server| server.address);
    let ringway = Ringway::start(&config_asking(&addresses, &[], &pods.discover(APP))).await;
    let reply = ringway.get("/", &[]).await;
    (reply.status == 200).then(|| reply.text().to_owned())
}

#[tokio::test]
async fn the_first_server_decides_however_fast_the_second_is() {
    let (absent, first) = (Entry::Code(ResponseCode::NXDomain), Some(ip(1).to_string()));
    assert_eq!(served_given([Entry::pods([1]), absent.clone()]).await, first);
    assert_eq!(served_given([Entry::pods([1]), Entry::pods([2])]).await, first);
    assert_eq!(served_given([absent, Entry::pods([2])]).await, None);
}

#[tokio::test]
async fn the_second_server_is_asked_after_servfail_refused_or_silence() {
    let [servfail, refused] = [ResponseCode::ServFail, ResponseCode::Refused].map(Entry::Code);
    for failure in [servfail, refused, Entry::Silence] {
        assert_eq!(served_given([failure, Entry::pods([2])]).await, Some(ip(2).to_string()));
    }
}

#[tokio::test]
async fn a_server_that_fails_only_on_aaaa_is_not_failing() {
    let (dns, pods) = (Nameserver::start().await, Pods::start(2).await);
    dns.set_quirks(Quirks { fails_on_aaaa: true, ..Quirks::default() });
    dns.set(APP, Entry::pods([1]));
    let ringway = Ringway::start(&dns.config(&[], &pods.discover(APP))).await;
    dns.set(APP, Entry::pods([2]));
    wait_until_served_by(&ringway, &ip(2).to_string()).await;
    assert_eq!(ringway.metric("dns_failures_total", &[]).await, 0.0);
}

#[tokio::test]
async fn a_cname_is_followed_but_not_for_ever() {
    let (dns, pods) = (Nameserver::start().await, Pods::start(1).await);
    let alias = |to: &str| Entry::of([RData::CNAME(CNAME(to.parse().unwrap()))]);
    dns.set(APP, alias("real.test."));
    dns.set("real.test", Entry::pods([1]));
    let ringway = Ringway::start(&dns.config(&[], &pods.discover(APP))).await;
    dns.set("real.test", alias("app.test."));
    ringway.wait_for_log("CNAME records have no end").await;
    assert_eq!(ringway.get("/", &[]).await.text(), ip(1).to_string());
}

#[tokio::test]
async fn use_vc_leaves_udp_alone() {
    let (dns, pods) = (Nameserver::start().await, Pods::start(1).await);
    dns.set(APP, Entry::pods([1]));
    let mut command = Command::new(binary());
    command.env("RES_OPTIONS", "use-vc");
    let config = dns.config(&[], &pods.discover(APP));
    let ringway = Ringway::spawn(TempDir::new().unwrap(), &config, command);
    ringway.ready().await;
    assert_eq!(ringway.get("/", &[]).await.text(), ip(1).to_string());
    assert_eq!(dns.lookups(APP), 0);
}
