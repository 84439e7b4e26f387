//! What Ringway's tests and benchmarks share: the real binary, backends and clients, each on a
//! loopback port of its own. The root has what nearly every test needs.

pub mod backend_process;
pub mod calls;
pub mod dns;
pub mod frames;
pub mod hold;
pub mod keys;
pub mod kubernetes;
pub mod load;
pub mod pods;
pub mod redis;
pub mod relay;
pub mod report;
pub mod rig;
pub mod tls;
pub mod websocket;
pub mod wire;

mod backend;
mod client;
mod config;
mod metrics;
mod process;
mod ringway;

use std::time::Duration;

pub use backend::{Backend, Body, Port, Seen, full};
pub use client::{Connection, Reply, get, raw};
pub use config::*;
pub use dns::empty_nameserver;
pub use metrics::Metrics;
pub use process::*;
pub use ringway::Ringway;

/// How long a test waits for what should come at once. Only a failing test waits it out.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Waits until `condition` holds.
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    soon(what, wait).await;
}

/// Fails the test if `future` hangs.
pub async fn soon<T>(what: &str, future: impl Future<Output = T>) -> T {
    let result = tokio::time::timeout(PATIENCE, future).await;
    result.unwrap_or_else(|_| panic!("timed out waiting for {what}"))
}
