//! grpcio, as the server and as the client.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::Deserialize;
use serde_json::{Value, json};
use testkit::Ringway;

use super::program::{Client, Program, Server};
use super::recipe::Recipe;

const ERRORS: [&str; 16] = [
    "CANCELLED",
    "UNKNOWN",
    "INVALID_ARGUMENT",
    "DEADLINE_EXCEEDED",
    "NOT_FOUND",
    "ALREADY_EXISTS",
    "PERMISSION_DENIED",
    "RESOURCE_EXHAUSTED",
    "FAILED_PRECONDITION",
    "ABORTED",
    "OUT_OF_RANGE",
    "UNIMPLEMENTED",
    "INTERNAL",
    "UNAVAILABLE",
    "DATA_LOSS",
    "UNAUTHENTICATED",
];

#[derive(Debug, Deserialize, PartialEq)]
struct Outcome {
    code: String,
    details: Option<String>,
    answers: Vec<String>,
    trailers: BTreeMap<String, String>,
}

struct Caller(Client);

impl Caller {
    fn start() -> Self {
        Self(Client::start("grpc_client.py"))
    }

    async fn call(&mut self, address: SocketAddr, steps: &Value) -> Outcome {
        self.call_with(address, steps, json!({})).await
    }

    async fn call_with(&mut self, address: SocketAddr, steps: &Value, settings: Value) -> Outcome {
        self.0.ask(json!(["call", address, steps, settings])).await
    }
}

async fn server() -> Server {
    Server::start("a", &Program::script("grpc_server.py")).await
}

async fn in_front_of(server: &Server) -> Ringway {
    Ringway::start(&Recipe::shipped("grpc").config([server.entry("")])).await
}

#[tokio::test]
async fn the_health_service_decides_whether_an_upstream_is_up() {
    let (server, mut caller) = (server().await, Caller::start());
    let mut set = async |service: &str, status: &str| {
        let steps = json!([format!("health {service} {status}")]);
        assert_eq!(caller.call(server.address(), &steps).await.code, "OK");
    };
    let asking_about = async |service: &str| {
        let health = format!("health = {{ grpc = {service:?}, interval = \"200ms\" }}");
        Ringway::start(&Recipe::shipped("grpc").with(&health).config([server.entry("")])).await
    };
    let (whole, cart) = (asking_about("").await, asking_about("shop.Cart").await);
    whole.wait_for_health("a", true).await;
    // The server does not know this service yet.
    assert_eq!(cart.metrics().await.values("ringway_upstream_healthy", &[]), [0.0]);

    set("shop.Cart", "SERVING").await;
    cart.wait_for_health("a", true).await;
    set("", "NOT_SERVING").await;
    whole.wait_for_health("a", false).await;
    assert_eq!(Caller::start().call(whole.address(), &json!(["echo"])).await.code, "UNAVAILABLE");
    cart.wait_for_health("a", true).await;

    set("", "SERVING").await;
    set("shop.Cart", "NOT_SERVING").await;
    whole.wait_for_health("a", true).await;
    cart.wait_for_health("a", false).await;
    assert_eq!(Caller::start().call(whole.address(), &json!(["echo"])).await.code, "OK");
}

#[tokio::test]
async fn an_applications_status_arrives_with_its_details_and_trailers() {
    let (server, mut caller) = (server().await, Caller::start());
    let ringway = in_front_of(&server).await;
    let mut cases = vec![
        ("OK", json!(["echo", "echo"]), json!({})),
        ("UNKNOWN", json!(["raise"]), json!({})),
        ("UNIMPLEMENTED", json!(["echo"]), json!({ "method": "/test.Orders/Missing" })),
    ];
    for code in ERRORS {
        cases.push((code, json!([format!("fail {code}")]), json!({})));
        cases.push((code, json!(["echo", format!("fail {code}")]), json!({})));
    }
    for (code, steps, settings) in cases {
        let direct = caller.call_with(server.address(), &steps, settings.clone()).await;
        assert_eq!(direct.code, code, "{steps}");
        assert_eq!(caller.call_with(ringway.address(), &steps, settings).await, direct, "{steps}");
    }
}

#[tokio::test]
async fn a_deadline_or_a_cancel_ends_the_call_at_both_ends() {
    let (server, mut caller) = (server().await, Caller::start());
    let ringway = in_front_of(&server).await;
    for address in [server.address(), ringway.address()] {
        let unanswered =
            caller.call_with(address, &json!(["listen"]), json!({ "deadline": 0.3 })).await;
        assert_eq!(unanswered.code, "DEADLINE_EXCEEDED");
        for (code, steps, settings) in [
            ("DEADLINE_EXCEEDED", json!(["watch", "listen"]), json!({ "deadline": 2 })),
            ("CANCELLED", json!(["watch", "cancel"]), json!({})),
        ] {
            let outcome = caller.call_with(address, &steps, settings).await;
            assert_eq!((&*outcome.code, outcome.answers), (code, vec!["watching".to_owned()]));
            assert_eq!(caller.call(address, &json!(["await_end"])).await.answers, ["ended"]);
        }
    }
}

#[tokio::test]
async fn a_server_that_dies_or_is_not_there_is_unavailable() {
    let mut caller = Caller::start();
    for (steps, answers) in [(json!(["die"]), 0), (json!(["echo", "die"]), 1)] {
        for direct in [true, false] {
            let mut server = server().await;
            let ringway = in_front_of(&server).await;
            let address = if direct { server.address() } else { ringway.address() };
            let outcome = caller.call(address, &steps).await;
            let seen = (&*outcome.code, outcome.answers.len());
            assert_eq!(seen, ("UNAVAILABLE", answers), "{steps}, direct: {direct}, {outcome:?}");

            server.kill().await;
            assert_eq!(caller.call(address, &json!(["echo"])).await.code, "UNAVAILABLE");
            // This one has never seen the server up.
            let late = in_front_of(&server).await;
            assert_eq!(caller.call(late.address(), &json!(["echo"])).await.code, "UNAVAILABLE");
        }
    }
}

#[tokio::test]
async fn a_quiet_stream_is_not_ended_for_too_many_pings() {
    let server = server().await;
    let ringway = in_front_of(&server).await;
    let (mut proxied, mut pinging) = (Caller::start(), Caller::start());
    let steps = json!(["echo", 40, "echo"]);
    let pings = json!({ "grpc.keepalive_time_ms": 5000, "grpc.http2.max_pings_without_data": 0 });
    let (proxied, pinging) = tokio::join!(
        proxied.call(ringway.address(), &steps),
        // Shows that this server does end such a stream, and within this time.
        pinging.call_with(server.address(), &steps, json!({ "channel": pings })),
    );
    assert!(format!("{pinging:?}").to_lowercase().contains("many pings"), "{pinging:?}");
    assert_eq!((&*proxied.code, proxied.answers.len()), ("OK", 2), "{proxied:?}");
}
