//! DNS that rotates, grows, shrinks and fails under load.

use hickory_proto::op::ResponseCode;
use testkit::Ringway;
use testkit::dns::{Entry, Nameserver};
use testkit::keys::{owners, wait_for_failure, wait_for_upstreams};
use testkit::load::Load;
use testkit::pods::{Pods, ip};
use testkit::report::{Report, moved};

const NAME: &str = "app.test";

pub async fn run(report: &mut Report, key_count: usize) {
    report.table(
        &format!("A nameserver that changes its answer, under POSTs and with {key_count} keys"),
        &["The answer", "Upstreams", "Keys moved", "Moved needlessly", "POSTs", "Lost"],
    );
    let (dns, pods) = (Nameserver::start().await, Pods::start(5).await);
    dns.set(NAME, Entry::pods(1..=3));
    let ringway = Ringway::start(&dns.config(&[], &pods.discover(NAME))).await;
    let (mut map, mut had) = (owners(ringway.address(), key_count).await, 3);
    let steps = [
        ("Rotates", Ok(3)),
        ("Is SERVFAIL", Err(Entry::Code(ResponseCode::ServFail))),
        ("Grows", Ok(5)),
        ("Is NXDOMAIN", Err(Entry::Code(ResponseCode::NXDomain))),
        ("Shrinks", Ok(4)),
        ("Is empty", Err(Entry::of([]))),
        ("Returns", Ok(4)),
        ("Never comes", Err(Entry::Silence)),
    ];
    for (step, answer) in steps {
        let load = Load::start(ringway.address(), "POST", 4).await;
        let count = *answer.as_ref().unwrap_or(&had);
        match answer {
            Ok(count) => {
                dns.set(NAME, Entry::pods(1..=count));
                dns.wait_for_lookups(NAME, 2).await;
                wait_for_upstreams(&ringway, count.into()).await;
            }
            Err(failure) => {
                dns.set(NAME, failure);
                wait_for_failure(&ringway).await;
            }
        }
        let before = std::mem::replace(&mut map, owners(ringway.address(), key_count).await);
        let totals = load.finish().await;
        let stayed: Vec<String> = (1..=count.min(had)).map(|pod| ip(pod).to_string()).collect();
        let needless = (before.iter().zip(&map))
            .filter(|(old, new)| old != new && stayed.contains(old) && stayed.contains(new))
            .count();
        let (keys, sent) = (moved(&before, &map), totals.answered + totals.lost);
        report.row(&[&step, &count, &keys, &needless, &sent, &totals.lost]);
        report.require(totals.lost == 0, &format!("{step}: no POST is lost"));
        let is_minimal = needless == 0 && (keys > 0) == (count != had);
        report.require(is_minimal, &format!("{step}: only the keys that have to move do"));
        had = count;
    }
}
