//! Where keys go, and how the ring changes.

use std::net::SocketAddr;

use crate::{Connection, Reply, Ringway, eventually};

/// The pool setting that [`owners`] and [`load`](crate::load) need.
pub const KEY: &str = "key = \"header:x-user\"";

/// The upstream that answers each of `count` keys.
pub async fn owners(address: SocketAddr, count: usize) -> Vec<String> {
    let (mut connection, mut owners) = (Connection::http1(address).await, Vec::new());
    for user in 0..count {
        owners.push(connection.get("/", &[("x-user", &user.to_string())]).await.text().to_owned());
    }
    owners
}

/// The `NAME=VALUE` that a browser would send back.
pub fn cookie_of(reply: &Reply) -> Option<String> {
    Some(reply.header("set-cookie")?.split(';').next()?.to_owned())
}

pub async fn fingerprint(ringway: &Ringway) -> u64 {
    ringway.metrics().await.sum("ringway_ring_fingerprint", &[]) as u64
}

/// Waits until the first pool has `count` upstreams, all of them up.
pub async fn wait_for_upstreams(ringway: &Ringway, count: usize) {
    ringway.wait_for_metric("ringway_upstream_healthy", &[], count as f64).await;
}

/// Waits for one more failed DNS look-up.
pub async fn wait_for_failure(ringway: &Ringway) {
    let failures = async || ringway.metrics().await.sum("ringway_dns_failures_total", &[]);
    let before = failures().await;
    eventually("a failed look-up", async || failures().await > before).await;
}

/// `config`, from [`config`](crate::config), with its listener on `address`.
pub fn listening_on(address: impl std::fmt::Display, config: &str) -> String {
    let listener = "[[listener]]\naddress = \"";
    config.replace(&format!("{listener}127.0.0.1:0"), &format!("{listener}{address}"))
}
