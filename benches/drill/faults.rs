//! An upstream killed, restarted, frozen and thawed under load.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::time::Duration;

use rustix::process::Signal;
use testkit::backend_process::BackendProcess;
use testkit::keys::owners;
use testkit::load::{Load, Totals};
use testkit::report::{Report, yes_or_no};
use testkit::{PATIENCE, get};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use crate::configs::{CHECK_INTERVAL, CHECK_TIMEOUT, FALL, Job, Kind, RESPONSE_TIMEOUT};
use crate::proxy::Proxy;

const CLIENTS_EACH: usize = 8;
const KEYS: usize = 200;
const PROBE_EVERY: Duration = Duration::from_millis(50);
const LONGEST_WAIT: Duration = Duration::from_secs(10);

/// A short run leaves out the other proxies, and has no goal that a starved machine could miss.
pub async fn run(report: &mut Report, is_short: bool) {
    report.table(
        "One of three upstreams killed and restarted, then frozen and thawed",
        &[
            "Proxy",
            "Kill: GETs lost",
            "Kill: POSTs lost",
            "Freeze: GETs lost",
            "Freeze: POSTs lost",
            "Frozen one avoided after",
            "POSTs delivered twice",
            "Original map afterwards",
        ],
    );
    let kinds: &[Kind] = if is_short { &[Kind::Ringway] } else { &Kind::ALL };
    for &kind in kinds {
        drill(report, kind, is_short).await;
    }
}

async fn drill(report: &mut Report, kind: Kind, is_short: bool) {
    let mut backends = BackendProcess::three().await;
    let proxy = Proxy::start(kind, Job::Hash, &backends).await;
    let (address, victim) = (proxy.address, &mut backends[1]);
    let original = owners(address, KEYS).await;
    let user = original.iter().position(|owner| owner == victim.name).expect("a key of the victim");

    let (back_after_kill, [kill_gets, kill_posts]) = under_load(address, async {
        victim.kill().await;
        sleep(CHECK_INTERVAL * (FALL + 1)).await;
        victim.start().await;
        returns_to(address, &original).await
    })
    .await;
    let ((avoided, back_after_freeze), [freeze_gets, freeze_posts]) = under_load(address, async {
        victim.signal(Signal::STOP);
        let avoided = time_until_avoided(address, user, victim.name).await;
        // Requests that wait at the frozen upstream have to time out before it resumes.
        sleep(RESPONSE_TIMEOUT).await;
        victim.signal(Signal::CONT);
        (avoided, returns_to(address, &original).await)
    })
    .await;

    let posts: Vec<String> = backends.iter().flat_map(BackendProcess::posts).collect();
    let twice = posts.len() - posts.iter().collect::<HashSet<_>>().len();
    let is_back = back_after_kill && back_after_freeze;
    let lost = |totals: &Totals| format!("{} of {}", totals.lost, totals.lost + totals.answered);
    let seconds = |time: Duration| format!("{:.1} s", time.as_secs_f64());
    report.row(&[
        &kind,
        &lost(&kill_gets),
        &lost(&kill_posts),
        &lost(&freeze_gets),
        &lost(&freeze_posts),
        &avoided.map_or(format!("over {}", seconds(LONGEST_WAIT)), seconds),
        &twice,
        &yes_or_no(is_back),
    ]);
    if kind == Kind::Ringway {
        // The margin is for a busy machine, and too short for one more check.
        let limit = CHECK_INTERVAL * FALL + CHECK_TIMEOUT + CHECK_INTERVAL / 2;
        report.require(kill_gets.lost == 0, "a kill loses no GET");
        report.require(twice == 0, "no POST is delivered twice");
        let is_in_time = avoided.is_some_and(|time| is_short || time <= limit);
        report.require(is_in_time, "a frozen upstream leaves the ring within `fall` checks");
        report.require(is_back, "the original map returns");
    }
}

/// Runs `fault` under load. Returns its result, and the counts of the GETs and of the POSTs.
async fn under_load<T>(address: SocketAddr, fault: impl Future<Output = T>) -> (T, [Totals; 2]) {
    let gets = Load::start(address, "GET", CLIENTS_EACH).await;
    let posts = Load::start(address, "POST", CLIENTS_EACH).await;
    (fault.await, [gets.finish().await, posts.finish().await])
}

async fn returns_to(address: SocketAddr, original: &[String]) -> bool {
    let wait = async {
        while owners(address, KEYS).await != original {
            sleep(PROBE_EVERY).await;
        }
    };
    // On a busy machine, one look at all the keys can take seconds.
    timeout(2 * PATIENCE, wait).await.is_ok()
}

/// When the first request for `user` was sent that another upstream answered without a timeout.
async fn time_until_avoided(address: SocketAddr, user: usize, frozen: &str) -> Option<Duration> {
    let (since, mut probes) = (Instant::now(), JoinSet::new());
    while since.elapsed() < LONGEST_WAIT {
        let sent = since.elapsed();
        probes.spawn(timeout(RESPONSE_TIMEOUT / 2, async move {
            (sent, get(address, "/", &[("x-user", &user.to_string())]).await)
        }));
        sleep(PROBE_EVERY).await;
        let mut answered = std::iter::from_fn(|| probes.try_join_next()).flatten().flatten();
        if let Some((sent, _)) = answered.find(|(_, r)| r.status == 200 && r.text() != frozen) {
            return Some(sent);
        }
    }
    None
}
