//! When connections to an upstream are opened, trusted and given up.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::join_all;
use http::Response;
use testkit::frames::*;
use testkit::rig::*;
use testkit::wire::*;
use testkit::*;
use tokio::io::AsyncWriteExt;
use tokio::sync::{Barrier, mpsc, watch};
use tokio::time::{sleep, timeout};

const RARE_CHECKS: &str = "health = { interval = \"1h\", timeout = \"30s\" }";

#[tokio::test]
async fn a_burst_to_an_http2_upstream_with_slow_handshakes_fails_no_connect_and_moves_no_key() {
    // Nothing is answered until all have come, so ten connections are needed at once.
    let all_here = Arc::new(Barrier::new(100));
    let backends = ["a", "b"].map(|name| {
        let all_here = all_here.clone();
        Backend::raw(name, move |socket| {
            let all_here = all_here.clone();
            async move {
                sleep(Duration::from_millis(400)).await;
                let mut builder = h2::server::Builder::new();
                serve_h2(socket, builder.max_concurrent_streams(10), |_, mut responder| {
                    let all_here = all_here.clone();
                    async move {
                        all_here.wait().await;
                        responder.send_response(Response::new(()), true).unwrap();
                    }
                })
                .await;
            }
        })
    });
    let pool = format!(
        "{HTTP2}\n{RARE_CHECKS}\nkey = \"path\"\nconnect_timeout = \"3s\"\n{}",
        Backend::upstreams(&backends)
    );
    let ringway = Ringway::start(&config("", &pool)).await;
    let mut client = h2_client(Connection::socket(ringway.address()).await, 1 << 16).await;
    let responses =
        (0..100).map(|_| client.send_request(head("GET", "/key", &[]), true).unwrap().0);
    for response in soon("the responses", join_all(responses)).await {
        assert_eq!(response.unwrap().status(), 200);
    }
    let metrics = ringway.metrics().await;
    assert_eq!(metrics.sum("ringway_upstream_errors_total", &[]), 0.0);
    assert_eq!(metrics.sum("ringway_requests_diverted_total", &[]), 0.0);
    assert!(metrics.values("ringway_upstream_requests_total", &[("code", "2xx")]).contains(&100.0));
    assert!(backends.iter().all(|backend| backend.connections() <= 11));
}

#[tokio::test]
async fn a_silent_http2_connection_is_probed_without_a_ping_and_replaced() {
    // When `generation` goes up, the connections that are open keep reading but never answer.
    let (generation, ignored) = (Arc::new(AtomicUsize::new(0)), Arc::<Mutex<Vec<u8>>>::default());
    let shared = (generation.clone(), ignored.clone());
    let backend = Backend::raw("a", move |mut socket| {
        let (generation, ignored) = shared.clone();
        async move {
            let began = generation.load(SeqCst);
            greet_client(&mut socket).await;
            while let Some(RawFrame { kind, flags, stream, .. }) = any_frame(&mut socket).await {
                if (kind, flags) == (SETTINGS, ACK) {
                } else if generation.load(SeqCst) != began {
                    ignored.lock().unwrap().push(kind);
                } else if kind == HEADERS {
                    let _ =
                        socket.write_all(&frame(HEADERS, WHOLE_MESSAGE, stream, OK_BLOCK)).await;
                }
            }
        }
    });
    let ringway = in_front_of(&backend, "", &format!("{HTTP2}\n{RARE_CHECKS}")).await;
    let mut client = Connection::http2(ringway.address()).await;
    assert_eq!(client.get("/", &[]).await.status, 200);
    generation.store(1, SeqCst);
    let is_answered = async || {
        timeout(Duration::from_secs(1), client.get("/", &[])).await.is_ok_and(|it| it.status == 200)
    };
    eventually("an answer over a new connection", is_answered).await;
    let ignored = ignored.lock().unwrap();
    assert!(ignored.contains(&SETTINGS) && !ignored.contains(&PING), "{ignored:?}");
}

#[tokio::test]
async fn a_quiet_stream_on_a_live_http2_connection_keeps_that_connection() {
    let mut rig = Rig::start((H2, H2), "", "").await;
    let (pending, quiet) = rig.begin(empty_get()).await;
    // This is longer than Ringway waits for the answer to its probe of a connection.
    sleep(Duration::from_secs(6)).await;
    assert_eq!(rig.port_for(&mut rig.connect().await, "GET", &[]).await, quiet.port);
    quiet.responder.send(200, full(""));
    assert_eq!(pending.response().await.status(), 200);
}

#[tokio::test]
async fn only_a_request_that_can_be_sent_again_takes_a_connection_idle_for_longer_than_any_seen() {
    let cases =
        [(H1, "GET", true), (H1, "POST", false), (H1_TLS, "POST", false), (H2, "POST", true)];
    join_all(cases.map(async |(upstream, method, reuses)| {
        let mut rig = Rig::start((H1, upstream), "", "").await;
        let mut client = rig.connect().await;
        let first = rig.port_for(&mut client, "GET", &[]).await;
        sleep(Duration::from_secs(1)).await;
        assert_eq!(rig.port_for(&mut client, method, &[]).await == first, reuses, "{method}");
    }))
    .await;
}

#[tokio::test]
async fn a_post_takes_a_connection_as_idle_as_the_upstream_was_seen_to_keep_one() {
    let mut rig = Rig::start((H1, H1), "", "").await;
    let mut client = rig.connect().await;
    let first = rig.port_for(&mut client, "GET", &[]).await;
    sleep(Duration::from_secs(7)).await;
    assert_eq!(rig.port_for(&mut client, "GET", &[]).await, first);
    sleep(Duration::from_secs(1)).await;
    assert_eq!(rig.port_for(&mut client, "POST", &[]).await, first);
}

#[tokio::test]
async fn upstream_idle_timeout_closes_an_idle_connection_of_either_version() {
    for protocol in ["", HTTP2] {
        let (closes, mut closed) = mpsc::unbounded_channel();
        let backend = Backend::raw("a", move |mut socket| {
            let (closes, was_used) = (closes.clone(), AtomicBool::new(false));
            async move {
                if protocol == HTTP2 {
                    serve_h2(socket, &mut h2::server::Builder::new(), |_, mut responder| {
                        was_used.store(true, SeqCst);
                        async move { drop(responder.send_response(Response::new(()), true)) }
                    })
                    .await;
                } else {
                    while !read_head(&mut socket).await.is_empty() {
                        was_used.store(true, SeqCst);
                        write(&mut socket, "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n").await;
                    }
                }
                if was_used.into_inner() {
                    closes.send(()).unwrap();
                }
            }
        });
        let pool = format!("{protocol}\nupstream_idle_timeout = \"200ms\"");
        let ringway = in_front_of(&backend, "", &pool).await;
        let mut client = ringway.connect().await;
        assert_eq!(client.get("/", &[]).await.status, 200);
        soon("the connection to close", closed.recv()).await;
        assert_eq!(client.get("/", &[]).await.status, 200);
    }
}

#[tokio::test]
async fn upstream_idle_timeout_closes_an_http2_connection_whose_request_left_before_it_opened() {
    let ((greets, may_greet), closed) = (watch::channel(true), Arc::new(AtomicUsize::new(0)));
    let count = closed.clone();
    let backend = Backend::raw("a", move |socket| {
        let (mut may_greet, count) = (may_greet.clone(), count.clone());
        async move {
            let _ = may_greet.wait_for(|&may| may).await.map(drop);
            serve_h2(socket, &mut h2::server::Builder::new(), |_, _| async {}).await;
            count.fetch_add(1, SeqCst);
        }
    });
    let pool = format!(
        "{HTTP2}\n{RARE_CHECKS}\nconnect_timeout = \"30s\"\nupstream_idle_timeout = \"200ms\""
    );
    let ringway = in_front_of(&backend, "", &pool).await;
    greets.send_replace(false);
    let client = connect_and_write(ringway.address(), GET).await;
    ringway.wait_for_metric("ringway_upstream_in_flight", &[], 1.0).await;
    drop(client);
    settle(&ringway).await;
    greets.send_replace(true);
    let all_closed =
        async || backend.connections() > 0 && closed.load(SeqCst) == backend.connections();
    eventually("every connection to close", all_closed).await;
}
