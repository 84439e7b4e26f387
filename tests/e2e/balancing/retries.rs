//! Which failures get another attempt, and where.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use super::*;

const OK: &str = "HTTP/1.1 200 OK\r\ncontent-length: 1\r\n\r\na";

/// The pool of `a` and `b`, and one connection that asks for a key of `a`.
struct Pair {
    ringway: Ringway,
    b: Backend,
    connection: Connection,
}

impl Pair {
    async fn start(a: String, settings: &str) -> Self {
        let b = Backend::start("b");
        let text = keyed(&[settings, FIRST_CHECK_ONLY, &upstreams([a, b.entry("")])]);
        let ringway = Ringway::start(&text).await;
        Self { connection: ringway.connect().await, ringway, b }
    }

    async fn send(&mut self, method: &str, body: &[u8]) -> Reply {
        let key = key_for(&ring_of(&["a", "b"]), &["a"]);
        self.connection.send(method, "/", &[("x-key", &key)], body.to_vec()).await
    }

    async fn errors(&self, cause: &str) -> f64 {
        self.ringway.metric("upstream_errors_total", &[("upstream", "a"), ("cause", cause)]).await
    }
}

/// The backend `a`, and the number of requests that it has read whole. On each connection it
/// writes one of `answers` for each request, and closes after the last.
fn scripted(answers: &'static [&'static str]) -> (Backend, Arc<AtomicUsize>) {
    let requests = Arc::new(AtomicUsize::new(0));
    let counted = requests.clone();
    let backend = Backend::raw("a", move |socket| {
        let (mut socket, counted) = (BufReader::new(socket), counted.clone());
        async move {
            for answer in answers {
                if read_request(&mut socket).await.is_none() {
                    return;
                }
                counted.fetch_add(1, SeqCst);
                socket.write_all(answer.as_bytes()).await.unwrap();
            }
        }
    });
    (backend, requests)
}

async fn read_request(socket: &mut BufReader<TcpStream>) -> Option<usize> {
    let mut length = 0;
    loop {
        let line = socket.lines().next_line().await.ok()??.to_lowercase();
        if line.is_empty() {
            return socket.read_exact(&mut vec![0; length]).await.ok();
        }
        if let Some(value) = line.strip_prefix("content-length: ") {
            length = value.parse().unwrap();
        }
    }
}

fn body(length: usize) -> Vec<u8> {
    (0..length).map(|index| (index % 251) as u8).collect()
}

#[tokio::test]
async fn a_request_that_could_not_be_sent_goes_on_whatever_its_method_and_size() {
    for (method, length) in [("POST", 10), ("PATCH", 10), ("POST", 1 << 20)] {
        let mut a = Backend::start("a");
        let mut pair = Pair::start(a.entry(""), "").await;
        a.stop().await;
        assert_eq!(pair.send(method, &body(length)).await.text(), "b");
        assert!(pair.b.seen()[0].body == body(length));
        assert_eq!(pair.errors("connect_refused").await, 1.0);
        let diverted = pair.ringway.metric("requests_diverted_total", &[("reason", "retry")]);
        assert_eq!(diverted.await, 1.0);
    }
}

#[tokio::test]
async fn an_idempotent_request_goes_on_with_its_body_when_the_connection_dies_unanswered() {
    let (a, requests) = scripted(&[""]);
    let mut pair = Pair::start(a.entry(""), "").await;
    let cases = [("GET", 0), ("DELETE", 0), ("OPTIONS", 0), ("PUT", 10), ("PUT", 64 << 10)];
    for (method, length) in cases {
        assert_eq!(pair.send(method, &body(length)).await.text(), "b", "{method} {length}");
        let seen = pair.b.seen().pop().unwrap();
        assert!(seen.body == body(length));
        for name in ["x-forwarded-for", "x-forwarded-proto", "x-forwarded-host"] {
            assert_eq!(seen.head.headers.get_all(name).iter().count(), 1, "{name}");
        }
    }
    assert_eq!(requests.load(SeqCst), cases.len());
    assert_eq!(pair.errors("connection_closed").await, cases.len() as f64);
}

#[tokio::test]
async fn a_body_too_large_to_keep_is_not_sent_again() {
    let (a, requests) = scripted(&[""]);
    let mut pair = Pair::start(a.entry(""), "").await;
    assert_eq!(pair.send("PUT", &body((64 << 10) + 1)).await.status, 502);
    assert_eq!((requests.load(SeqCst), pair.b.seen().len()), (1, 0));
}

#[tokio::test]
async fn a_post_or_patch_that_may_have_arrived_is_never_sent_again() {
    for (method, length) in [("POST", 0), ("POST", 10), ("PATCH", 10)] {
        // On a new connection, and on a reused one.
        for answers in [&[""][..], &[OK, ""]] {
            let (a, requests) = scripted(answers);
            let mut pair = Pair::start(a.entry(""), "").await;
            for _ in 1..answers.len() {
                assert_eq!(pair.send("GET", b"").await.text(), "a");
            }
            assert_eq!(pair.send(method, &body(length)).await.status, 502);
            assert_eq!((requests.load(SeqCst), pair.b.seen().len()), (answers.len(), 0));
        }
    }
}

#[tokio::test]
async fn a_reused_connection_that_dies_is_replaced_without_blame_or_an_attempt() {
    let (a, requests) = scripted(&[OK, ""]);
    let mut pair = Pair::start(a.entry(""), "attempts = 1").await;
    for _ in 0..6 {
        assert_eq!(pair.send("PUT", b"again").await.text(), "a");
    }
    assert_eq!(requests.load(SeqCst), 11);
    assert!(is_healthy(&pair.ringway, "a").await);
    assert_eq!(pair.ringway.metric("upstream_errors_total", &[]).await, 0.0);
}

#[tokio::test]
async fn a_post_does_not_suffer_from_a_connection_that_was_closed_while_idle() {
    let (accepted, mut idle) = tokio::sync::mpsc::unbounded_channel();
    let a = Backend::raw("a", move |socket| {
        let (mut socket, accepted) = (BufReader::new(socket), accepted.clone());
        async move {
            if read_request(&mut socket).await.is_some() {
                socket.write_all(OK.as_bytes()).await.unwrap();
                accepted.send(socket).unwrap();
            }
        }
    });
    let mut pair = Pair::start(a.entry(""), "").await;
    for length in [10, 256 << 10].repeat(25) {
        assert_eq!(pair.send("POST", &body(length)).await.text(), "a");
        // Dropping may not close it: a child that another test starts can hold a copy.
        idle.recv().await.unwrap().shutdown().await.unwrap();
    }
}

#[tokio::test]
async fn once_a_response_has_begun_nothing_is_retried() {
    let cases: [(&[&str], _); 2] =
        [(&["HTTP/1.1 200 OK\r\nconte"], "response_cut"), (&["hello\r\n\r\n"], "invalid_response")];
    for (answers, cause) in cases {
        let (a, requests) = scripted(answers);
        let mut pair = Pair::start(a.entry(""), "").await;
        assert_eq!(pair.send("GET", b"").await.status, 502);
        assert_eq!((requests.load(SeqCst), pair.b.seen().len()), (1, 0));
        assert_eq!(pair.errors(cause).await, 1.0);
    }
}

#[tokio::test]
async fn a_response_timeout_gives_504_and_no_retry() {
    let ([a], _unanswered) = Calls::to(["a"]);
    let mut pair = Pair::start(a.entry(""), "response_timeout = \"50ms\"").await;
    assert_eq!(pair.send("GET", b"").await.status, 504);
    assert_eq!(pair.send("PUT", b"body").await.status, 504);
    assert!(pair.b.seen().is_empty());
    assert_eq!(pair.errors("response_timeout").await, 2.0);
}

#[tokio::test]
async fn a_connect_timeout_goes_on_to_the_next_upstream_or_gives_504() {
    for (attempts, status) in [(1, 504), (2, 200)] {
        let port = Port::reserve();
        let _never_accepts = port.listen(1);
        let a = format!("{{ name = \"a\", address = \"{}\" }}", port.address);
        let settings = format!("attempts = {attempts}\nconnect_timeout = \"300ms\"");
        let mut pair = Pair::start(a, &settings).await;
        let mut queued = Vec::new();
        for _ in 0..8 {
            let connect = TcpStream::connect(port.address);
            let Ok(socket) = tokio::time::timeout(Duration::from_millis(100), connect).await else {
                break;
            };
            queued.push(socket);
        }
        assert_eq!(pair.send("POST", b"body").await.status, status);
        assert_eq!(pair.errors("connect_timeout").await, 1.0);
    }
}

#[tokio::test]
async fn attempts_follow_the_fallback_order_and_stop_at_their_limit() {
    const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];
    for (name, placement) in PLACEMENTS {
        let ring = ringway::ring::Ring::new(placement, 160, NAMES.map(|name| (name, 1))).unwrap();
        let mut backends = Backend::several(NAMES);
        let settings = format!("placement = \"{name}\"");
        let text = keyed(&[&settings, FIRST_CHECK_ONLY, &Backend::upstreams(&backends)]);
        let ringway = Ringway::start(&text).await;
        for backend in &mut backends[..3] {
            backend.stop().await;
        }
        let mut connection = ringway.connect().await;
        assert_eq!(ask(&mut connection, &key_for(&ring, &["c", "a", "e"])).await.text(), "e");
        assert_eq!(ask(&mut connection, &key_for(&ring, &["b", "a", "c"])).await.status, 502);
        let errors = ringway.metrics().await.values("ringway_upstream_errors_total", &[]);
        assert_eq!(errors, [2.0, 1.0, 2.0]);
        assert!(backends[3].seen().is_empty());
    }
}

#[tokio::test]
async fn no_upstream_is_tried_twice_however_many_attempts_are_left() {
    let (a, requests) = scripted(&[""]);
    let mut pair = Pair::start(a.entry(""), "attempts = 100").await;
    pair.b.stop().await;
    assert_eq!(pair.send("GET", b"").await.status, 502);
    assert_eq!(requests.load(SeqCst), 1);
    assert_eq!(pair.ringway.metric("upstream_errors_total", &[]).await, 2.0);
}

#[tokio::test]
async fn weights_10_1_1_with_the_heavy_one_dead_and_two_attempts_lose_no_request() {
    // One that hangs up stays in the ring, so that every request of its keys is retried.
    let ((hanging_up, _), mut refusing) = (scripted(&[""]), Backend::start("a"));
    let [b, c] = Backend::several(["b", "c"]);
    let text = |a: &Backend| {
        let upstreams = upstreams([a.entry("weight = 10"), b.entry(""), c.entry("")]);
        keyed(&["attempts = 2", FIRST_CHECK_ONLY, &upstreams])
    };
    let proxies =
        [Ringway::start(&text(&hanging_up)).await, Ringway::start(&text(&refusing)).await];
    refusing.stop().await;
    for ringway in &proxies {
        assert_eq!(served(ringway, 200).await, owners(&ring_of(&["b", "c"]), 200));
    }
}
