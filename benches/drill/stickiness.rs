//! Counts the rooms that split and the sessions that are lost when three upstreams become four.

use std::net::SocketAddr;

use testkit::backend_process::{BackendProcess, LOGIN};
use testkit::report::Report;
use testkit::websocket::WebSocket;
use testkit::{eventually, get};

use crate::proxy::{Kind, Proxy};

const CLOSE: &str = "on_move = 'close'";
const HOLD: &str = "on_move = 'hold'";
const LEARN: &str = "learn = 'header:x-session'";
const CASES: [(&str, Kind, &str); 5] = [
    ("nginx, `hash … consistent`", Kind::Nginx, ""),
    ("Ringway, `follow`", Kind::Ringway, ""),
    ("Ringway, `close`", Kind::Ringway, CLOSE),
    ("Ringway, `hold`", Kind::Ringway, HOLD),
    ("Ringway, `learn`", Kind::Ringway, LEARN),
];

pub async fn run(report: &mut Report, count: usize) {
    report.table(
        &format!("{count} rooms and {count} sessions, as three upstreams become four"),
        &["Proxy", "Rooms split", "Members reconnected", "Sessions lost before", "Lost after"],
    );
    let backends = BackendProcess::several(["a", "b", "c", "d"]).await;
    for (name, kind, settings) in CASES {
        let proxy = Proxy::start_with(kind, settings, &backends[..3]).await;
        let (address, mut members, mut sessions) = (proxy.address, Vec::new(), Vec::new());
        for number in 0..count {
            members.push(join(address, number).await);
            let login = get(address, LOGIN, &[("x-user", &format!("visitor-{number}"))]).await;
            sessions.push((login.header("x-session").unwrap().to_owned(), login.text().to_owned()));
        }
        let lost_before = lost(address, &sessions).await;
        assert!(proxy.reload(&backends, 1, false).await);
        wait_until_keys_reach(address, "d").await;

        let (mut split, mut reconnected) = (0, 0);
        for (number, (mut member, mut server)) in members.into_iter().enumerate() {
            if !member.echoes().await {
                (server, reconnected) = (join(address, number).await.1, reconnected + 1);
            }
            split += usize::from(join(address, number).await.1 != server);
        }
        let lost_after = lost(address, &sessions).await;
        report.row(&[&name, &split, &reconnected, &lost_before, &lost_after]);
        let is_met = match settings {
            CLOSE => split == 0,
            HOLD => split + reconnected == 0,
            LEARN => split + reconnected + lost_before + lost_after == 0,
            _ => true,
        };
        report.require(is_met, &format!("{name}: what it protects stays whole"));
    }
}

/// A room's new member, and its server.
async fn join(address: SocketAddr, room: usize) -> (WebSocket, String) {
    let (socket, headers) = WebSocket::open(address, &format!("room-{room}")).await;
    (socket, headers["x-server"].to_str().unwrap().to_owned())
}

/// The sessions whose id does not lead to the server that made it.
async fn lost(address: SocketAddr, sessions: &[(String, String)]) -> usize {
    let mut lost = 0;
    for (id, server) in sessions {
        lost += usize::from(get(address, "/", &[("x-user", id)]).await.text() != server);
    }
    lost
}

/// nginx's old workers take connections for a moment after a reload.
async fn wait_until_keys_reach(address: SocketAddr, server: &str) {
    let mut probes = (0..).map(|number| format!("probe-{number}"));
    for _ in 0..20 {
        eventually(server, async || {
            get(address, "/", &[("x-user", &probes.next().unwrap())]).await.text() == server
        })
        .await;
    }
}
