//! A network path that a test can cut or lengthen.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use crate::Backend;

/// Passes connections on to `target`, and adds `round_trip` to the time of each exchange.
/// [`Backend::stop`] cuts the path.
pub fn relay(name: &str, target: SocketAddr, round_trip: Duration) -> Backend {
    Backend::raw(name, move |near| async move {
        let Ok(far) = TcpStream::connect(target).await else { return };
        far.set_nodelay(true).unwrap();
        let (from_near, to_near) = near.into_split();
        let (from_far, to_far) = far.into_split();
        tokio::select! {
            () = copy_late(from_near, to_far, round_trip / 2) => {}
            () = copy_late(from_far, to_near, round_trip / 2) => {}
        }
    })
}

async fn copy_late(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, delay: Duration) {
    let (sender, mut under_way) = mpsc::channel(1024);
    let read = async move {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer).await {
            if sender.send((Instant::now() + delay, buffer[..length].to_vec())).await.is_err() {
                break;
            }
        }
    };
    let write = async move {
        while let Some((due, bytes)) = under_way.recv().await {
            sleep_until(due).await;
            if to.write_all(&bytes).await.is_err() {
                break;
            }
        }
    };
    tokio::join!(read, write);
}
