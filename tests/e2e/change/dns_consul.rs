//! A nameserver that sends a sample of its records over UDP, as Consul does.

use hickory_proto::rr::RData;
use hickory_proto::rr::rdata::SRV;
use testkit::Ringway;
use testkit::dns::{Entry, Nameserver, Quirks, Tcp};
use testkit::keys::{owners, wait_for_upstreams};
use testkit::pods::{Pods, ip};

const APP: &str = "app.service.consul";

fn consul(tcp: Tcp) -> Quirks {
    Quirks { udp_limit: Some(3), tcp, ..Quirks::default() }
}

async fn upstreams(ringway: &Ringway) -> usize {
    ringway.metrics().await.values("ringway_upstream_healthy", &[]).len()
}

async fn is_followed_whole(at_first: Tcp, later: Tcp) {
    let (dns, pods) = (Nameserver::start().await, Pods::start(7).await);
    dns.set_quirks(consul(at_first));
    dns.set(APP, Entry::pods(1..=6));
    let ringway = Ringway::start(&dns.config(&[], &pods.discover(APP))).await;
    assert_eq!(upstreams(&ringway).await, 6);
    let before = owners(ringway.address(), 60).await;

    dns.set_quirks(consul(later));
    dns.wait_for_lookups(APP, if later == Tcp::Answers { 3 } else { 12 }).await;
    assert_eq!(owners(ringway.address(), 60).await, before);
    assert_eq!(ringway.metric("ring_rebuilds_total", &[]).await, 0.0);

    dns.set(APP, Entry::pods(3..=7));
    wait_for_upstreams(&ringway, 5).await;
    assert!(owners(ringway.address(), 60).await.contains(&ip(7).to_string()));
}

#[tokio::test]
async fn three_shuffled_records_of_six_move_no_key_whatever_becomes_of_tcp() {
    tokio::join!(
        is_followed_whole(Tcp::Answers, Tcp::Answers),
        is_followed_whole(Tcp::Answers, Tcp::Closes),
        is_followed_whole(Tcp::Answers, Tcp::Hangs),
        is_followed_whole(Tcp::Hangs, Tcp::Hangs),
    );
}

#[tokio::test]
async fn srv_targets_take_their_addresses_from_the_same_reply() {
    for tcp in [Tcp::Answers, Tcp::Closes] {
        let (dns, pods) = (Nameserver::start().await, Pods::start(6).await);
        dns.set_quirks(Quirks { only_additional: true, ..consul(tcp) });
        let targets = (1..=6).map(|pod| {
            let host = format!("{:08x}.addr.dc1.consul", ip(pod).to_bits());
            dns.set(&host, Entry::pods([pod]));
            RData::SRV(SRV::new(1, 1, pods.port, format!("{host}.").parse().unwrap()))
        });
        dns.set(APP, Entry::Records { ttl: 0, data: targets.collect() });
        let pool = format!("upstreams = [{{ discover_srv = \"{APP}\" }}]");
        let ringway = Ringway::start(&dns.config(&[], &pool)).await;
        assert_eq!(ringway.metrics().await.values("ringway_upstream_healthy", &[]), [1.0; 6]);
    }
}
