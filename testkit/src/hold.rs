//! For tests of held keys. Most begin with the upstream `a` and add `b`.

use std::process::Command;
use std::sync::LazyLock;

use http::Response;
use http_body_util::BodyExt;
use serde_json::Value;

use crate::websocket::{self, WebSocket};
use crate::{Backend, Ringway, binary, config, full, get};

pub const HOLD: &str = "on_move = \"hold\"";
pub const CLOSE: &str = "on_move = \"close\"";
pub const LEARN: &str = "learn = \"header:x-id\"\nmissing_key = \"round_robin\"";
/// The WebSocket code that asks a client to reconnect.
pub const RESTART: Option<u16> = Some(1012);

/// Echoes a WebSocket's messages and a request's body. It sends each `x-send: NAME=VALUE` back as
/// a header, and answers 503 if `x-fail` has its name.
pub fn server(name: &'static str) -> Backend {
    Backend::with(name, move |request| async move {
        if request.uri().path() == websocket::PATH {
            return websocket::accept(request);
        }
        let (head, body) = request.into_parts();
        let fails = head.headers.get("x-fail").is_some_and(|failing| failing == name);
        let mut response = Response::builder().status(if fails { 503 } else { 200 });
        for line in head.headers.get_all("x-send") {
            let (name, value) = line.to_str().unwrap().split_once('=').unwrap();
            response = response.header(name, value);
        }
        response.body(full(body.collect().await.unwrap().to_bytes())).unwrap()
    })
}

pub fn servers() -> [Backend; 2] {
    ["a", "b"].map(server)
}

/// A configuration keyed by `x-user`, with quick checks.
pub fn site(settings: &str, entries: &[String]) -> String {
    let health = r#"{ path = "/healthz", interval = "50ms", timeout = "60s", fall = 1, rise = 1 }"#;
    let pool = format!(
        "key = \"header:x-user\"\nupstream_header = \"x-server\"\nhealth = {health}\n\
         upstreams = [{}]\n{settings}",
        entries.join(", ")
    );
    config("", &pool)
}

/// As [`site`], for `backends` with no settings of their own.
pub fn site_of(settings: &str, backends: &[Backend]) -> String {
    site(settings, &backends.iter().map(|backend| backend.entry("")).collect::<Vec<_>>())
}

/// The keys that the ring of `a` and `b` gives to `owner`.
pub fn keys_of(owner: &'static str) -> impl Iterator<Item = String> {
    // `ringway locate` places them, so that this crate need not be rebuilt with the library.
    static PLACES: LazyLock<Vec<Value>> = LazyLock::new(|| {
        let file = tempfile::Builder::new().suffix(".toml").tempfile().unwrap();
        let entries =
            ["a", "b"].map(|name| format!("{{ name = '{name}', address = '127.0.0.1:1' }}"));
        std::fs::write(&file, site("", &entries)).unwrap();
        let mut command = Command::new(binary());
        command.args(["locate", "--json", "--config"]).arg(file.path());
        let output =
            command.args((0..4000).map(|number| format!("room-{number}"))).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        serde_json::Deserializer::from_slice(&output.stdout)
            .into_iter()
            .map(Result::unwrap)
            .collect()
    });
    let places = PLACES.iter().filter(move |place| place["upstream"] == owner);
    places.map(|place| place["key"].as_str().unwrap().to_owned())
}

pub fn some_keys_of<const N: usize>(owner: &'static str) -> [String; N] {
    keys_of(owner).take(N).collect::<Vec<_>>().try_into().unwrap()
}

/// The upstream that answers a request with `headers`, which has to succeed.
pub async fn visit_with(ringway: &Ringway, headers: &[(&str, &str)]) -> String {
    let reply = ringway.get("/", headers).await;
    assert_eq!(reply.status, 200, "{}", reply.text());
    reply.header("x-server").unwrap().to_owned()
}

pub async fn visit(ringway: &Ringway, key: &str) -> String {
    visit_with(ringway, &[("x-user", key)]).await
}

/// Opens a WebSocket, which has to reach `upstream`.
pub async fn join(ringway: &Ringway, key: &str, upstream: &str) -> WebSocket {
    let (mut socket, headers) = WebSocket::open(ringway.address(), key).await;
    assert_eq!(headers["x-server"], upstream, "{key}");
    assert!(socket.echoes().await, "{key}");
    socket
}

pub async fn locate(ringway: &Ringway, key: &str) -> Value {
    get(ringway.admin(), &format!("/api/locate?key={key}"), &[]).await.json()
}

/// The upstream where the key is held. This does not count as a use of the key.
pub async fn holder(ringway: &Ringway, key: &str) -> Option<String> {
    let place = locate(ringway, key).await;
    place["held"].as_bool().unwrap().then(|| place["upstream"].as_str().unwrap().to_owned())
}

/// The value of one of the pool's metrics, which has to be there.
pub async fn count(ringway: &Ringway, name: &str) -> f64 {
    let values = ringway.metrics().await.values(&format!("ringway_{name}"), &[("pool", "web")]);
    assert_eq!(values.len(), 1, "{name}");
    values[0]
}

/// The number of held keys on each upstream, in name order.
pub async fn held_keys(ringway: &Ringway) -> Vec<f64> {
    ringway.metrics().await.values("ringway_upstream_held_keys", &[("pool", "web")])
}
