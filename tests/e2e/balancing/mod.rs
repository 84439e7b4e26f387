//! Which upstream a request goes to: keys, placement, health, retries and load.
//! The library's ring says where a key should go; `tests/ring.rs` checks that ring itself.

mod backups;
mod checks;
mod ejection;
mod faults;
mod health;
mod keys;
mod load;
mod locate;
mod metrics;
mod plan;
mod queue;
mod reload;
mod retries;
mod settings;
mod slow_start;
mod upstream_tls;
mod upstreams;

use ringway::ring::{Placement, Ring};
use serde_json::Value;
use testkit::calls::*;
use testkit::*;

const PLACEMENTS: [(&str, Placement); 3] =
    [("ring", Placement::Ring), ("nginx", Placement::Nginx), ("balanced", Placement::Balanced)];

/// Health checks that notice `Backend::set_healthy` at once.
const QUICK_CHECKS: &str =
    r#"health = { path = "/healthz", interval = "10ms", timeout = "60s", fall = 1, rise = 1 }"#;
/// Only one health check is made, so an upstream that dies later stays in the ring.
const FIRST_CHECK_ONLY: &str = r#"health = { interval = "400d", timeout = "60s" }"#;

/// A configuration whose pool is keyed by `X-Key`.
fn keyed(settings: &[&str]) -> String {
    config("", &format!("key = \"header:X-Key\"\n{}", settings.join("\n")))
}

fn ring_of(names: &[&str]) -> Ring {
    Ring::new(Placement::Ring, 160, names.iter().map(|name| (name, 1))).unwrap()
}

fn keys(count: usize) -> impl Iterator<Item = String> {
    (0..count).map(|number| format!("user-{number}"))
}

/// A key whose fallback order starts with `order`.
fn key_for(ring: &Ring, order: &[&str]) -> String {
    let fits = |key: &String| ring.fallbacks(key.as_bytes()).zip(order).all(|(a, b)| a == *b);
    keys(100_000).find(fits).unwrap()
}

fn owners(ring: &Ring, count: usize) -> Vec<String> {
    keys(count).map(|key| ring.owner(key.as_bytes()).unwrap().to_owned()).collect()
}

/// The body of the answer to each of `count` keys, all of which must succeed.
async fn served(ringway: &Ringway, count: usize) -> Vec<String> {
    let (mut connection, mut names) = (ringway.connect().await, Vec::new());
    for key in keys(count) {
        let reply = ask(&mut connection, &key).await;
        assert_eq!(reply.status, 200, "{key}: {}", reply.text());
        names.push(reply.text().to_owned());
    }
    names
}

async fn ask(connection: &mut Connection, key: &str) -> Reply {
    connection.get("/", &[("x-key", key)]).await
}

async fn key_share(ringway: &Ringway, upstream: &str) -> f64 {
    ringway.metric("upstream_key_share", &[("upstream", upstream)]).await
}

async fn is_healthy(ringway: &Ringway, upstream: &str) -> bool {
    ringway.metric("upstream_healthy", &[("upstream", upstream)]).await == 1.0
}

#[track_caller]
fn assert_near(actual: f64, expected: f64, tolerance: f64) {
    assert!((actual - expected).abs() <= tolerance, "{actual} is not {expected} ± {tolerance}");
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is not a number"))
}
