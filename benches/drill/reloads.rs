//! Reloads under keep-alive POSTs and open WebSockets.

use std::time::Duration;

use futures_util::future::join_all;
use testkit::backend_process::BackendProcess;
use testkit::load::Load;
use testkit::report::Report;
use testkit::websocket::WebSocket;

use crate::configs::{Job, Kind};
use crate::proxy::Proxy;

const CLIENTS: usize = 16;
const WEBSOCKETS: usize = 100;
const BROKEN_EVERY: usize = 5;
/// Lets the old workers of nginx and HAProxy finish with their clients before the next reload.
const PAUSE: Duration = Duration::from_millis(100);

pub async fn run(report: &mut Report, reloads: usize) {
    report.table(
        &format!(
            "{reloads} reloads, {} of them broken, under {CLIENTS} keep-alive clients and \
             {WEBSOCKETS} WebSockets",
            reloads / BROKEN_EVERY
        ),
        &["Proxy", "POSTs", "Lost", "Upstreams counted", "Connections closed", "WebSockets closed"],
    );
    for kind in Kind::ALL {
        drill(report, kind, reloads).await;
    }
}

async fn drill(report: &mut Report, kind: Kind, reloads: usize) {
    let backends = BackendProcess::three().await;
    let mut proxy = Proxy::start(kind, Job::Hash, &backends).await;
    let mut sockets = Vec::new();
    for user in 0..WEBSOCKETS {
        sockets.push(WebSocket::open(proxy.address, &user.to_string()).await.0);
    }
    let load = Load::start(proxy.address, "POST", CLIENTS).await;
    for round in 1..=reloads {
        let broken = round % BROKEN_EVERY == 0;
        let taken = proxy.reweight(1 + round % 3, broken).await;
        assert_eq!(taken, !broken, "{kind} misjudged the file of reload {round}");
        tokio::time::sleep(PAUSE).await;
    }
    let totals = load.finish().await;
    let echoes = join_all(sockets.iter_mut().map(WebSocket::echoes)).await;
    let cut = echoes.iter().filter(|&&echoed| !echoed).count();
    let posts = backends.each_ref().map(|backend| backend.posts().len() as u64);
    let (sent, delivered) = (totals.answered + totals.lost, posts.iter().sum::<u64>());
    report.row(&[&kind, &sent, &totals.lost, &delivered, &totals.closed, &cut]);

    let Some(ringway) = proxy.ringway() else { return };
    let metrics = ringway.metrics().await;
    let counted = backends.each_ref().map(|backend| {
        let labels = [("upstream", backend.name), ("code", "2xx")];
        metrics.sum("ringway_upstream_requests_total", &labels) as u64
    });
    report.require(totals.lost == 0 && delivered == sent, "reloads lose no POST");
    report.require(totals.closed == 0 && cut == 0, "reloads close no connection");
    report.require(counted == posts, "the counters equal what the upstreams counted");
}
