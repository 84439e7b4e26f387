//! Requests from made-up users, so that the status page has something to show.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{MissedTickBehavior, interval, timeout};

const PER_SECOND: u32 = 50;
const SECONDS: u32 = 3600;
const USERS: u32 = 5000;

pub(crate) async fn send(proxy: SocketAddr) {
    let mut ticks = interval(Duration::from_secs(1) / PER_SECOND);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    let requests = async {
        for _ in 0..PER_SECOND * SECONDS {
            ticks.tick().await;
            // A failure shows on the status page, which is what this is for.
            let _ = request(proxy, fastrand::u32(..USERS)).await;
        }
    };
    let _ = timeout(Duration::from_secs(SECONDS.into()), requests).await;
}

async fn request(proxy: SocketAddr, user: u32) -> std::io::Result<usize> {
    let mut socket = TcpStream::connect(proxy).await?;
    socket
        .write_all(format!("GET / HTTP/1.0\r\nX-User-Id: user-{user}\r\n\r\n").as_bytes())
        .await?;
    socket.read_to_end(&mut Vec::new()).await
}
