//! One client's traffic neither reaches nor harms another's.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bytes::Bytes;
use h2::SendStream;
use http::Response;
use testkit::frames::*;
use testkit::rig::*;
use testkit::wire::*;
use testkit::*;
use tokio::io::AsyncWriteExt;
use tokio::sync::mpsc;

const ERRORS: &str = "ringway_http2_errors_total";
/// The field `a`, whose value is the byte 0x01.
const BAD_FIELD: &[u8] = b"\x00\x01a\x01\x01";
/// Each case is a number of streams, of frames on each, and of bytes in a frame.
const STALLS: [(usize, usize, usize); 2] = [(24, 1000, 20), (10, 64, 16 << 10)];

#[tokio::test]
async fn a_connection_that_a_client_logged_in_on_serves_that_client_alone() {
    for pair in PAIRS.into_iter().chain([(H1_TLS, H1_TLS)]) {
        let mut rig = Rig::start(pair, "", "").await;
        for credentials in ["NTLM TlRMTVNTUAAB", "Negotiate YIIB", " ntlm TlRMTVNTUAAB", "NTLM"] {
            let (mut user, mut stranger) = (rig.connect().await, rig.connect().await);
            let own = rig.port_for(&mut user, "GET", &[("authorization", credentials)]).await;
            assert_ne!(rig.port_for(&mut stranger, "GET", &[]).await, own, "{credentials}");
            for method in ["GET", "POST"] {
                assert_eq!(rig.port_for(&mut user, method, &[]).await, own, "{credentials}");
            }
        }
    }
}

#[tokio::test]
async fn a_login_that_a_rule_writes_keeps_its_connection_private_too() {
    let rule = "request_headers.set = { Authorization = '{header:X-Login}' }";
    let mut rig = Rig::start((H1, H1), "", rule).await;
    let (mut user, mut stranger) = (rig.connect().await, rig.connect().await);
    let own = rig.port_for(&mut user, "GET", &[("x-login", "NTLM TlRMTVNTUAAB")]).await;
    assert_ne!(rig.port_for(&mut stranger, "GET", &[]).await, own);
}

#[tokio::test]
async fn the_steps_of_a_login_on_one_connection_reach_one_upstream_of_a_pool_without_a_key() {
    let backends = Backend::several(["a", "b", "c"]);
    for balance in ["round_robin", "least_load"] {
        let pool = format!("balance = \"{balance}\"\n{}", Backend::upstreams(&backends));
        let ringway = Ringway::start(&config("", &pool)).await;
        let mut user = ringway.connect().await;
        let first = user.get("/", &[("authorization", "NTLM negotiate")]).await.body;
        assert_eq!(user.get("/", &[("authorization", "NTLM authenticate")]).await.body, first);
        assert_eq!(user.get("/", &[]).await.body, first);
    }
}

#[tokio::test]
async fn credentials_that_are_sent_with_each_request_share_connections() {
    let mut rig = Rig::start((H1, H1), "", "").await;
    let (mut user, mut stranger) = (rig.connect().await, rig.connect().await);
    let port = rig.port_for(&mut user, "GET", &[("authorization", "Bearer ntlm")]).await;
    assert_eq!(rig.port_for(&mut stranger, "GET", &[]).await, port);
}

#[tokio::test]
async fn a_connection_that_a_client_logged_in_on_closes_with_that_client() {
    let (closes, mut closed) = mpsc::unbounded_channel();
    let backend = Backend::raw("a", move |mut socket| {
        let closes = closes.clone();
        async move {
            if read_head(&mut socket).await.contains("NTLM") {
                write(&mut socket, "HTTP/1.1 204 No Content\r\n\r\n").await;
                closes.send(read_head(&mut socket).await).unwrap();
            }
        }
    });
    let ringway = in_front_of(&backend, "", "").await;
    for mut client in [ringway.connect().await, Connection::http2(ringway.address()).await] {
        assert_eq!(client.get("/", &[("authorization", "NTLM TlRM")]).await.status, 204);
        drop(client);
        assert_eq!(soon("the upstream connection to close", closed.recv()).await.unwrap(), "");
    }
}

#[tokio::test]
async fn a_flood_of_empty_lines_before_a_request_is_refused() {
    let backend = Backend::start("a");
    let ringway = in_front_of(&backend, "max_header_size = \"8KiB\"", "").await;
    for (lines, status) in [(2, 200), (100_000, 431)] {
        let text = raw(ringway.address(), "\r\n".repeat(lines) + LAST_GET).await;
        assert_eq!(statuses(&text), [status]);
    }
}

fn send_frames(stream: &mut SendStream<Bytes>, count: usize, size: usize) {
    let data = Bytes::from(vec![b'x'; size]);
    (1..=count).for_each(|sent| stream.send_data(data.clone(), sent == count).unwrap());
}

#[tokio::test]
async fn paused_readers_of_an_http2_upstream_cut_and_stall_nobody() {
    for (streams, count, size) in STALLS {
        let backend = h2_backend(move |request, mut responder| async move {
            let mut body = responder.send_response(Response::new(()), false).unwrap();
            send_frames(&mut body, request.uri().path()[1..].parse().unwrap(), size);
        });
        let ringway = in_front_of(&backend, "", HTTP2).await;
        let mut client =
            h2_client(Connection::socket(ringway.address()).await, 100 * size as u32 / 8).await;
        let mut open = async |count: usize| {
            let (response, _) =
                client.send_request(head("GET", &format!("/{count}"), &[]), true).unwrap();
            soon("a response", response).await.unwrap().into_body()
        };
        let mut paused = Vec::new();
        for _ in 0..streams {
            paused.push(open(count).await);
        }
        // Streams take turns, so by this one's end the others have sent all that they can.
        assert_eq!(read_stream(&mut open(2 * count).await).await.unwrap().len(), 2 * count * size);
        for mut body in paused {
            assert_eq!(read_stream(&mut body).await.unwrap().len(), count * size);
        }
        assert_eq!(ringway.metrics().await.sum(ERRORS, &[]), 0.0);
    }
}

#[tokio::test]
async fn small_frames_that_wait_for_paused_readers_end_no_upstream_connection() {
    // Together the frames exceed h2's default budget, which is half the connection's window.
    const READERS: usize = 24;
    const MESSAGES: usize = 13_000;
    let backend = Backend::raw("a", |mut socket| async move {
        greet_client(&mut socket).await;
        let mut streams = Vec::new();
        while streams.len() <= READERS {
            let Some(RawFrame { stream, .. }) = next_frame(&mut socket, HEADERS).await else {
                return;
            };
            write(&mut socket, frame(HEADERS, END_HEADERS, stream, OK_BLOCK)).await;
            streams.push(stream);
        }
        for &stream in &streams[1..] {
            write(&mut socket, frame(DATA, 0, stream, &[b'x'; 20]).repeat(MESSAGES)).await;
        }
        write(&mut socket, frame(DATA, END_STREAM, streams[0], b"whole")).await;
        while any_frame(&mut socket).await.is_some() {}
    });
    let ringway = in_front_of(&backend, "", HTTP2).await;
    let mut client = h2_client(Connection::socket(ringway.address()).await, 100).await;
    let mut bodies = Vec::new();
    for _ in 0..=READERS {
        let (response, _) = client.send_request(head("GET", "/", &[]), true).unwrap();
        bodies.push(soon("a response", response).await.unwrap().into_body());
    }
    assert_eq!(read_stream(&mut bodies[0]).await.unwrap(), b"whole");
}

#[tokio::test]
async fn uploads_that_stall_at_one_pool_leave_their_connection_to_another() {
    let stalled = Backend::raw("a", |socket| async {
        let hold = |request, responder| async move {
            let _held = (request, responder);
            std::future::pending().await
        };
        serve_h2(socket, h2::server::Builder::new().initial_window_size(0), hold).await;
    });
    for (streams, count, size) in STALLS {
        let other = Backend::start("b");
        let pools = format!(
            "{HTTP2}\n{}\n[pool.other]\n{}\n[[route]]\npath_prefix = \"/other\"\npool = \"other\"",
            Backend::upstreams([&stalled]),
            Backend::upstreams([&other]),
        );
        let ringway = Ringway::start(&config("pool = \"web\"", &pools)).await;
        let mut client = h2_client(Connection::socket(ringway.address()).await, 1 << 16).await;
        let mut post = |path, count| {
            let (response, mut body) = client.send_request(head("POST", path, &[]), false).unwrap();
            send_frames(&mut body, count, size);
            response
        };
        let _stalled: Vec<_> = (0..streams).map(|_| post("/", count)).collect();
        assert_eq!(soon("a response", post("/other", 2 * count)).await.unwrap().status(), 200);
        assert_eq!(other.seen()[0].body.len(), 2 * count * size);
        ringway.wait_for_metric("ringway_upstream_in_flight", &[], streams as f64).await;
    }
}

#[tokio::test]
async fn a_clients_field_that_ends_its_http2_connection_is_counted_and_logged() {
    for client in [H2, H2_TLS] {
        let rig = Rig::start((client, H1), "", "").await;
        let request = frame(HEADERS, WHOLE_MESSAGE, 1, &[GET_BLOCK, BAD_FIELD].concat());
        let mut stream = rig.stream().await;
        write(&mut stream, [greeting(&[]), request].concat()).await;
        assert!(next_frame(&mut stream, GOAWAY).await.is_some());
        let labels = [("peer", "client"), ("scope", "connection"), ("code", "protocol_error")];
        rig.ringway.wait_for_metric(ERRORS, &labels, 1.0).await;
        assert_eq!(
            rig.ringway.wait_for_log("ended an HTTP/2 connection").await["name"],
            "127.0.0.1"
        );
    }
}

#[tokio::test]
async fn an_upstreams_field_that_ends_a_shared_connection_fails_only_its_own_request() {
    let (has_failed, (holds, mut held)) =
        (Arc::new(AtomicBool::new(false)), mpsc::unbounded_channel());
    let backend = Backend::raw("a", move |mut socket| {
        let (has_failed, holds) = (has_failed.clone(), holds.clone());
        async move {
            greet_client(&mut socket).await;
            while let Some(request) = next_frame(&mut socket, HEADERS).await {
                let block = if request.payload[0] != GET_BLOCK[0] {
                    has_failed.store(true, SeqCst);
                    [OK_BLOCK, BAD_FIELD].concat()
                } else if has_failed.load(SeqCst) {
                    OK_BLOCK.to_vec()
                } else {
                    holds.send(()).unwrap();
                    continue;
                };
                let _ =
                    socket.write_all(&frame(HEADERS, WHOLE_MESSAGE, request.stream, &block)).await;
            }
        }
    });
    let ringway = in_front_of(&backend, "", HTTP2).await;
    let mut client = h2_client(Connection::socket(ringway.address()).await, 1 << 16).await;
    let (bystander, _) = client.send_request(head("GET", "/", &[]), true).unwrap();
    soon("the first request", held.recv()).await;
    let (culprit, _) = client.send_request(head("DELETE", "/", &[]), true).unwrap();
    assert_eq!(soon("a response", culprit).await.unwrap().status(), 502);
    assert_eq!(soon("a response", bystander).await.unwrap().status(), 200);
    let labels = [("peer", "upstream"), ("scope", "connection"), ("code", "protocol_error")];
    assert!(ringway.metrics().await.sum(ERRORS, &labels) >= 1.0);
    assert_eq!(ringway.wait_for_log("ended an HTTP/2 connection").await["name"], "a");
}

#[tokio::test]
async fn a_retry_after_an_upstream_closed_at_once_is_the_request_itself() {
    let closing = Backend::raw("closing", |_| async {});
    let echoing = Backend::with("echoing", |request| async move {
        let cookie = request.headers()["cookie"].to_str().unwrap();
        Response::new(full(format!("{} {cookie}", request.uri())))
    });
    let pool = format!("key = \"path\"\n{}", Backend::upstreams([&closing, &echoing]));
    let ringway = Ringway::start(&config("", &pool).replace("workers = 2", "workers = 1")).await;
    let clients = (0..8).map(async |client| {
        let mut connection = ringway.connect().await;
        for number in 0..250 {
            let (target, cookie) = (format!("/{client}/{number}"), format!("id={client}"));
            let reply = connection.get(&target, &[("cookie", &cookie)]).await;
            assert_eq!(reply.text(), format!("{target} {cookie}"));
        }
    });
    futures_util::future::join_all(clients).await;
}
