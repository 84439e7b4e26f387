//! Counts the sessions and rooms that each proxy loses to everyday events.

use std::fmt::Display;
use std::time::Duration;

use futures_util::future::join_all;
use rustix::process::Signal;
use testkit::backend_process::BackendProcess;
use testkit::report::Report;
use tokio::time::sleep;

use crate::configs::{CHECK_INTERVAL, FALL, Job, Kind};
use crate::proxy::Proxy;
use crate::users::{Damage, Users};

const PAUSE: Duration = Duration::from_secs(6);

struct Contender {
    title: &'static str,
    kind: Kind,
    job: Job,
}

/// The last two show what the tuning is worth.
const CONTENDERS: [Contender; 5] = [
    Contender { title: "Ringway", kind: Kind::Ringway, job: Job::Table },
    Contender { title: "nginx", kind: Kind::Nginx, job: Job::TunedTable },
    Contender { title: "HAProxy", kind: Kind::HaProxy, job: Job::TunedTable },
    Contender { title: "nginx, untuned", kind: Kind::Nginx, job: Job::Table },
    Contender { title: "HAProxy, untuned", kind: Kind::HaProxy, job: Job::Table },
];

#[derive(Clone, Copy, PartialEq)]
enum Event {
    ScaleOut,
    Pause,
    DroppedRequest,
    RollingDeploy,
    Upgrade,
    /// A proxy that never moved a key would pass all the others.
    Kill,
}

const EVENTS: [(Event, &str); 6] = [
    (Event::ScaleOut, "A fourth upstream joins"),
    (Event::Pause, "An upstream pauses for 6 s"),
    (Event::DroppedRequest, "A handler drops one request"),
    (Event::RollingDeploy, "A rolling deploy"),
    (Event::Upgrade, "The proxy is upgraded"),
    (Event::Kill, "An upstream is killed"),
];

/// Proxies that run `together` take less time, but slow each other's hand-overs.
pub async fn run(report: &mut Report, count: usize, together: bool) {
    let columns = ["Event"].into_iter().chain(CONTENDERS.map(|contender| contender.title));
    report.table(
        &format!(
            "{count} sessions and {count} rooms: sessions lost / rooms split / requests failed"
        ),
        &columns.collect::<Vec<_>>(),
    );
    for (event, title) in EVENTS {
        let mut damages = Vec::new();
        for group in CONTENDERS.chunks(if together { CONTENDERS.len() } else { 1 }) {
            damages.extend(join_all(group.iter().map(|it| drill(it, event, count))).await);
        }
        row(report, title, &damages, |it| {
            format!("{} / {} / {}", it.sessions_lost, it.rooms_split, it.requests_failed)
        });
        if event == Event::Kill {
            let seconds = |it: &Damage| format!("{:.1} s", it.longest_wait.as_secs_f64());
            row(report, "The longest wait after that kill", &damages, seconds);
        }
        let Damage { sessions_lost, rooms_split, requests_failed, .. } = damages[0];
        report.require(sessions_lost + rooms_split == 0, &format!("{title}: no key strays"));
        let dropped = usize::from(event == Event::DroppedRequest);
        report.require(requests_failed == dropped, &format!("{title}: no other request fails"));
    }
}

fn row(report: &Report, title: &str, damages: &[Damage], cell: impl Fn(&Damage) -> String) {
    let cells: Vec<String> = [title.into()].into_iter().chain(damages.iter().map(cell)).collect();
    report.row(&cells.iter().map(|cell| cell as &dyn Display).collect::<Vec<_>>());
}

async fn drill(contender: &Contender, event: Event, count: usize) -> Damage {
    let mut backends = BackendProcess::three().await;
    let mut proxy = Proxy::start(contender.kind, contender.job, &backends).await;
    let mut users = Users::arrive(proxy.address, count).await;
    let victim = &mut backends[1];
    match event {
        Event::ScaleOut => {
            let [fourth] = BackendProcess::several(["d"]).await;
            users.during(proxy.add(&fourth)).await;
        }
        Event::Pause => users.during(pause(victim)).await,
        Event::DroppedRequest => {
            users.send_dropped_request().await;
            users.during(async {}).await;
        }
        Event::RollingDeploy => {
            for backend in &mut backends {
                deploy(&mut proxy, &mut users, backend).await;
            }
        }
        Event::Upgrade => users.during(proxy.upgrade()).await,
        Event::Kill => {
            victim.kill().await;
            users.write_off(victim.name);
            users.during(sleep(CHECK_INTERVAL * (FALL + 1))).await;
        }
    }
    users.leave().await
}

async fn pause(backend: &BackendProcess) {
    backend.signal(Signal::STOP);
    sleep(PAUSE).await;
    backend.signal(Signal::CONT);
}

/// The server is restarted once its users have left, so no proxy is asked when that is.
async fn deploy(proxy: &mut Proxy, users: &mut Users, backend: &mut BackendProcess) {
    users.during(proxy.set_draining(backend.name, true)).await;
    users.turn_over(backend.name).await;
    let restart = async {
        backend.kill().await;
        backend.start().await;
        proxy.set_draining(backend.name, false).await;
    };
    users.during(restart).await;
}
