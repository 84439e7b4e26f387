//! When an upstream fails, its name is looked up again before the TTL is over.

use hickory_proto::rr::RData;
use testkit::Ringway;
use testkit::dns::{Entry, Nameserver};
use testkit::pods::{Pods, ip};

use super::fixtures::wait_until_served_by;

#[tokio::test]
async fn a_failing_upstream_gets_its_new_address_long_before_its_ttl_ends() {
    let at = |pod| Entry::Records { ttl: 600, data: vec![RData::A(ip(pod).into())] };
    for setting in ["address", "discover"] {
        // Nothing listens at the second pod's address.
        let (dns, pods) = (Nameserver::start().await, Pods::start(1).await);
        dns.set("app.test", at(2));
        let pool = format!(
            "upstreams = [{{ {setting} = 'app.test:{}' }}]\nhealth = {{ interval = '50ms' }}",
            pods.port
        );
        let ringway = Ringway::start(&dns.config(&[], &pool)).await;
        assert_eq!(ringway.get("/", &[]).await.status, 503);
        dns.set("app.test", at(1));
        wait_until_served_by(&ringway, &ip(1).to_string()).await;
    }
}
