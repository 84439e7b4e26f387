//! What each value of `on_move` does to open rooms when three upstreams become four.

use std::net::SocketAddr;

use testkit::backend_process::BackendProcess;
use testkit::report::Report;
use testkit::websocket::WebSocket;

use crate::configs::{Job, Kind};
use crate::proxy::Proxy;

const FOLLOW: &str = "on_move = 'follow'";
const CLOSE: &str = "on_move = 'close'";
const HOLD: &str = "on_move = 'hold'";

pub async fn run(report: &mut Report, rooms: usize) {
    report.table(
        &format!("{rooms} rooms behind Ringway, as three upstreams become four"),
        &["Setting", "Rooms split", "Members reconnected"],
    );
    let backends = BackendProcess::several(["a", "b", "c", "d"]).await;
    for setting in [FOLLOW, CLOSE, HOLD] {
        let mut proxy = Proxy::start(Kind::Ringway, Job::HashWith(setting), &backends[..3]).await;
        let (address, mut members) = (proxy.address, Vec::new());
        for room in 0..rooms {
            members.push(join(address, room).await);
        }
        proxy.add(&backends[3]).await;

        let (mut split, mut reconnected) = (0, 0);
        for (room, (mut member, mut server)) in members.into_iter().enumerate() {
            if !member.echoes().await {
                (server, reconnected) = (join(address, room).await.1, reconnected + 1);
            }
            split += usize::from(join(address, room).await.1 != server);
        }
        report.row(&[&format!("`{setting}`"), &split, &reconnected]);
        report.require(setting == FOLLOW || split == 0, &format!("{setting}: no room splits"));
        report.require(setting == CLOSE || reconnected == 0, &format!("{setting}: members stay"));
    }
}

/// A room's new member, and its server.
async fn join(address: SocketAddr, room: usize) -> (WebSocket, String) {
    let (socket, headers) = WebSocket::open(address, &format!("room-{room}")).await;
    (socket, headers["x-server"].to_str().unwrap().to_owned())
}
