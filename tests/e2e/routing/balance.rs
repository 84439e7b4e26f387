//! Pools and requests without a key.

use std::convert::Infallible;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};

use super::*;

/// A backend whose response to `/stay` never ends.
fn backend(name: &'static str) -> Backend {
    Backend::with(name, move |request| async move {
        let endless = futures_util::stream::pending::<Result<Frame<Bytes>, Infallible>>();
        Response::new(match request.uri().path() {
            "/stay" => StreamBody::new(endless).map_err(Into::into).boxed_unsync(),
            _ => full(name),
        })
    })
}

/// Upstreams of weight 1, 1 and 2.
async fn weighted(settings: &str) -> (Ringway, [Backend; 3]) {
    let backends = ["a", "b", "c"].map(backend);
    let [a, b, c] = &backends;
    let entries = [a.entry(""), b.entry(""), c.entry("weight = 2")].join(", ");
    let pool = format!(
        "{settings}\nupstream_header = 'X-Upstream'\nhealth.interval = '400d'\nupstreams = [{entries}]"
    );
    (Ringway::start(&config("", &pool)).await, backends)
}

/// Each request has a connection of its own, so that they spread over the workers.
async fn stay(ringway: &Ringway) -> (String, Response<Incoming>) {
    let request = Request::get("/stay").body(full("")).unwrap();
    let response = ringway.connect().await.open(request).await.unwrap();
    (response.headers()["x-upstream"].to_str().unwrap().to_owned(), response)
}

/// How many of `count` requests, one at a time, each upstream gets.
async fn spread(ringway: &Ringway, count: usize) -> [usize; 3] {
    let (mut client, mut names) = (ringway.connect().await, String::new());
    for _ in 0..count {
        names += client.get("/", &[]).await.text();
    }
    ["a", "b", "c"].map(|name| names.matches(name).count())
}

#[tokio::test]
async fn idle_upstreams_take_turns_by_weight_and_a_dead_one_costs_no_request() {
    for balance in ["round_robin", "least_load"] {
        let (ringway, mut backends) = weighted(&format!("balance = '{balance}'")).await;
        assert_eq!(spread(&ringway, 40).await, [10, 10, 20], "{balance}");
        assert_eq!(ringway.metric("requests_without_key_total", &[]).await, 0.0);
        let pool = &ringway.status().await["pools"][0];
        assert_eq!([&pool["key"], &pool["balance"]], ["none", balance]);
        assert_eq!(pool["upstreams"][2]["key_share"], 0.5);
        assert_eq!(get(ringway.admin(), "/api/locate?key=x", &[]).await.status, 400);
        backends[2].stop().await;
        assert_eq!(spread(&ringway, 8).await.iter().sum::<usize>(), 8);
    }
}

#[tokio::test]
async fn least_load_goes_by_weight_and_the_requests_of_all_workers() {
    for settings in ["balance = 'least_load'", "key = 'header:X-Key'\nmissing_key = 'least_load'"] {
        let (ringway, _backends) = weighted(settings).await;
        let mut open = Vec::new();
        for _ in 0..8 {
            open.push(stay(&ringway).await);
        }
        let held = ["a", "b", "c"].map(|name| open.iter().filter(|it| it.0 == name).count());
        assert_eq!(held, [2, 2, 4]);
        open.retain(|(name, _)| name == "c");
        ringway.wait_for_metric("ringway_upstream_in_flight", &[], 4.0).await;
        assert_eq!(spread(&ringway, 10).await, [5, 5, 0]);
    }
}

#[tokio::test]
async fn a_pin_comes_before_the_load() {
    let (ringway, _backends) = weighted("balance = 'least_load'\npin = true").await;
    let (name, busy) = stay(&ringway).await;
    let cookie = busy.headers()["set-cookie"].to_str().unwrap().split(';').next().unwrap();
    assert_eq!(ringway.get("/", &[("cookie", cookie)]).await.text(), name);
    assert_ne!(ringway.get("/", &[]).await.text(), name);
}

#[tokio::test]
async fn the_commands_speak_of_no_keys() {
    let (ringway, _backends) = weighted("balance = 'least_load'").await;
    let keyed = std::fs::read_to_string(ringway.path("ringway.toml")).unwrap();
    std::fs::write(ringway.path("keyed"), keyed.replace("balance = 'least_load'", "")).unwrap();
    for (args, said) in [
        (&["check", "."][..], "pool web: no key, balance least_load"),
        (&["check", "."], "50.00%  50.00%"),
        (&["plan", ".", "."], "pool web: has no key"),
        (&["plan", "keyed", "."], "balance changes from hash to least_load"),
        (&["locate", "--config", ".", "x"], "pool web has no key"),
    ] {
        let output = run(ringway.directory.path(), args, b"").await;
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(text.contains(said), "{text}");
    }
}

#[tokio::test]
async fn a_learned_id_returns_to_its_upstream_and_leaves_the_turn() {
    let backends = ["a", "b"].map(|name| {
        Backend::with(name, move |_| async move {
            Response::builder().header("x-session", format!("of-{name}")).body(full(name)).unwrap()
        })
    });
    for balance in ["round_robin", "least_load"] {
        let upstreams = Backend::upstreams(&backends);
        let pool = format!("balance = '{balance}'\nlearn = 'header:X-Session'\n{upstreams}");
        let ringway = Ringway::start(&config("", &pool)).await;
        let (mut client, mut firsts) = (ringway.connect().await, String::new());
        for _ in 0..4 {
            let first = client.get("/", &[]).await;
            let session = [("x-session", first.header("x-session").unwrap())];
            assert_eq!(client.get("/", &session).await.body, first.body);
            firsts += first.text();
        }
        assert_eq!(firsts.matches('a').count(), 2, "{balance}: {firsts}");
        assert!(ringway.log().iter().all(|entry| entry["level"] != "WARN"));
    }
}

#[tokio::test]
async fn an_upstream_in_slow_start_counts_for_little() {
    let (ringway, backends) = weighted("balance = 'least_load'\nslow_start = '1d'").await;
    let whole = std::fs::read_to_string(ringway.path("ringway.toml")).unwrap();
    ringway
        .reload(&whole.replace(&backends[2].entry("weight = 2"), &backends[2].entry("weight = 0")))
        .await;
    ringway.reload(&whole).await;
    let mut open = Vec::new();
    for _ in 0..9 {
        open.push(stay(&ringway).await);
    }
    let held = ["a", "b", "c"].map(|name| open.iter().filter(|it| it.0 == name).count());
    assert_eq!(held, [4, 4, 1]);
}
