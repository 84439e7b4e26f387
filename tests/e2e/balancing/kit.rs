//! What these tests share. The library's ring, which `tests/ring.rs` holds to the placement
//! vectors, says where a key should go.

use std::process::Output;

use http::Response;
use http::request::Parts;
use ringway::ring::{Placement, Ring};
use serde_json::Value;
use testkit::*;
use tokio::sync::{mpsc, oneshot};

pub const PLACEMENTS: [(&str, Placement); 3] =
    [("ring", Placement::Ring), ("nginx", Placement::Nginx), ("balanced", Placement::Balanced)];

/// Follows `Backend::set_healthy` at once.
pub const QUICK_CHECKS: &str =
    r#"health = { path = "/healthz", interval = "10ms", timeout = "60s", fall = 1, rise = 1 }"#;
/// Leaves a dead upstream in the ring.
pub const FIRST_CHECK_ONLY: &str = r#"health = { interval = "400d", timeout = "60s" }"#;

/// A configuration whose pool is keyed by `X-Key`.
pub fn keyed(settings: &[&str]) -> String {
    config("", &format!("key = \"header:X-Key\"\n{}", settings.join("\n")))
}

pub fn list(entries: impl IntoIterator<Item = String>) -> String {
    format!("upstreams = [{}]", Vec::from_iter(entries).join(", "))
}

pub fn ring_of(names: &[&str]) -> Ring {
    Ring::new(Placement::Ring, 160, names.iter().map(|name| (name, 1))).unwrap()
}

pub fn keys(count: usize) -> impl Iterator<Item = String> {
    (0..count).map(|number| format!("user-{number}"))
}

/// A key whose fallback order starts with `order`.
pub fn key_for(ring: &Ring, order: &[&str]) -> String {
    let fits = |key: &String| ring.fallbacks(key.as_bytes()).zip(order).all(|(a, b)| a == *b);
    keys(100_000).find(fits).unwrap()
}

pub fn owners(ring: &Ring, count: usize) -> Vec<String> {
    keys(count).map(|key| ring.owner(key.as_bytes()).unwrap().to_owned()).collect()
}

/// The body of the answer to each of `count` keys, all of which must succeed.
pub async fn served(ringway: &Ringway, count: usize) -> Vec<String> {
    let (mut connection, mut names) = (ringway.connect().await, Vec::new());
    for key in keys(count) {
        let reply = ask(&mut connection, &key).await;
        assert_eq!(reply.status, 200, "{key}: {}", reply.text());
        names.push(reply.text().to_owned());
    }
    names
}

pub async fn ask(connection: &mut Connection, key: &str) -> Reply {
    connection.get("/", &[("x-key", key)]).await
}

pub async fn metric(ringway: &Ringway, name: &str, labels: &[(&str, &str)]) -> f64 {
    ringway.metrics().await.sum(&format!("ringway_{name}"), labels)
}

pub async fn key_share(ringway: &Ringway, upstream: &str) -> f64 {
    metric(ringway, "upstream_key_share", &[("upstream", upstream)]).await
}

pub async fn is_healthy(ringway: &Ringway, upstream: &str) -> bool {
    metric(ringway, "upstream_healthy", &[("upstream", upstream)]).await == 1.0
}

#[track_caller]
pub fn assert_near(actual: f64, expected: f64, tolerance: f64) {
    assert!((actual - expected).abs() <= tolerance, "{actual} is not {expected} ± {tolerance}");
}

pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is not a number"))
}

/// The standard output of a command that has to succeed without a word of complaint.
#[track_caller]
pub fn printed(output: Output) -> String {
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    assert!(output.status.success());
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// The standard error of a command that has to end with `status`.
#[track_caller]
pub fn complaint(output: Output, status: i32) -> String {
    assert_eq!(output.status.code(), Some(status));
    String::from_utf8(output.stderr).unwrap()
}

/// Runs `ringway ARGS` beside `conf`, which has the configuration `text`.
pub async fn run_on(text: &str, args: &[&str]) -> Output {
    let directory = tempfile::TempDir::new().unwrap();
    std::fs::create_dir(directory.path().join("conf")).unwrap();
    std::fs::write(directory.path().join("conf/ringway.toml"), text).unwrap();
    run(directory.path(), args, b"").await
}

/// Runs `ringway plan` from the configuration `old` to `new`.
pub async fn plan_between(old: &str, new: &str) -> String {
    let file = tempfile::Builder::new().suffix(".toml").tempfile().unwrap();
    std::fs::write(&file, new).unwrap();
    printed(run_on(old, &["plan", "conf", file.path().to_str().unwrap()]).await)
}

/// A request that waits for the test to answer it. Dropping it answers 200.
pub struct Call {
    pub backend: &'static str,
    pub head: Parts,
    status: oneshot::Sender<u16>,
}

impl Call {
    pub fn answer(self, status: u16) {
        self.status.send(status).unwrap();
    }
}

pub struct Calls(mpsc::UnboundedReceiver<Call>);

impl Calls {
    /// Backends that hand their requests to the test.
    pub fn to<const N: usize>(names: [&'static str; N]) -> ([Backend; N], Self) {
        let (calls, receiver) = mpsc::unbounded_channel();
        let start = |backend| {
            let calls = calls.clone();
            Backend::with(backend, move |request| {
                let (status, answered) = oneshot::channel();
                let _ = calls.send(Call { backend, head: request.into_parts().0, status });
                async move {
                    let status = answered.await.unwrap_or(200);
                    Response::builder().status(status).body(full(backend)).unwrap()
                }
            })
        };
        (names.map(start), Self(receiver))
    }

    pub async fn next(&mut self) -> Call {
        soon("a request at a backend", self.0.recv()).await.unwrap()
    }
}
