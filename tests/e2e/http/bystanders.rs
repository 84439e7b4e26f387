//! What one client or upstream does is not felt by other requests.

use std::time::Instant;

use bytes::Bytes;
use testkit::frames::*;
use testkit::rig::*;
use testkit::wire::*;
use testkit::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

async fn on_one_worker(backend: &Backend, pool: &str) -> Ringway {
    let text = config("", &format!("{pool}\n{}", Backend::upstreams([backend])));
    Ringway::start(&text.replace("workers = 2", "workers = 1")).await
}

/// Writes `byte` until the peer takes no more.
async fn flood(socket: &mut (impl AsyncWriteExt + Unpin), byte: u8) {
    let block = vec![byte; 1 << 20];
    let began = Instant::now();
    while socket.write_all(&block).await.is_ok() {
        assert!(began.elapsed() < PATIENCE, "the flood was never stopped");
    }
}

#[tokio::test]
async fn a_refused_chunked_upload_leaves_nothing_behind_for_the_next_request() {
    let backend = Backend::start("a");
    let pool = "key = \"header:x-id\"\nrequest_buffer = \"1KiB\"\nmissing_key = \"reject\"";
    let ringway = on_one_worker(&backend, pool).await;
    let post = "POST / HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n";
    let post = format!("{post}7d0\r\n{}\r\n0\r\n\r\n", "x".repeat(2000));
    let mut socket = connect_and_write(ringway.address(), post).await;
    assert_eq!(statuses(&read_head(&mut socket).await), [400]);
    assert_eq!(ringway.get("/", &[("x-id", "stranger")]).await.status, 200);
    write(&mut socket, "GET / HTTP/1.1\r\nHost: x\r\nX-Id: same\r\n\r\n").await;
    assert_eq!(statuses(&read_head(&mut socket).await), [200]);
}

#[tokio::test]
async fn endless_padding_in_a_requests_chunks_meets_a_limit() {
    let backend = Backend::start("a");
    let ringway = on_one_worker(&backend, "").await;
    for (start, padding) in [("1", b' '), ("1\r\nx\r\n1", b'\t'), ("", b'0')] {
        let post =
            format!("POST / HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n{start}");
        let socket = connect_and_write(ringway.address(), post).await;
        let (mut from, mut to) = socket.into_split();
        let flooding = tokio::spawn(async move { flood(&mut to, padding).await });
        assert_eq!(ringway.get("/", &[]).await.status, 200);
        let mut status = [0; 12];
        soon("a refusal", from.read_exact(&mut status)).await.unwrap();
        assert_eq!(&status, b"HTTP/1.1 400");
        flooding.abort();
    }
}

#[tokio::test]
async fn endless_padding_in_a_responses_chunks_cuts_that_response() {
    let backend = Backend::raw("a", |mut socket| async move {
        if !read_head(&mut socket).await.is_empty() {
            write(&mut socket, "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1").await;
            flood(&mut socket, b' ').await;
        }
    });
    let ringway = on_one_worker(&backend, "").await;
    assert!(ringway.connect().await.try_send("GET", "/", &[], "").await.is_err());
    ringway
        .wait_for_metric("ringway_upstream_errors_total", &[("cause", "response_cut")], 1.0)
        .await;
}

#[tokio::test]
async fn no_host_is_made_up_for_an_http2_upstream() {
    let rig = Rig::start((H1, H2), "", "").await;
    for host in ["", "%"] {
        let request = format!("GET / HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n");
        assert_eq!(statuses(&raw(rig.ringway.address(), request).await), [400]);
    }
}

#[tokio::test]
async fn cancelled_requests_do_not_pile_up_on_a_shared_http2_connection() {
    let mut rig = Rig::start((H1, H2), "", "").await;
    let mut ports = Vec::new();
    for _ in 0..17 {
        let socket = connect_and_write(rig.ringway.address(), GET).await;
        let mut call = rig.call().await;
        drop(socket);
        soon("the cancellation", call.responder.0.closed()).await;
        ports.push(call.port);
    }
    assert!(ports[..16].iter().all(|&port| port == ports[0]) && ports[16] != ports[0], "{ports:?}");
}

#[tokio::test]
async fn no_request_is_sent_behind_an_upload_that_the_upstream_has_yet_to_read() {
    let backend = Backend::raw("a", |mut socket| async move {
        let head = read_head(&mut socket).await;
        if !head.is_empty() {
            write(&mut socket, "HTTP/1.1 202 Accepted\r\nContent-Length: 0\r\n\r\n").await;
            std::future::pending::<()>().await;
        }
    });
    let ringway = on_one_worker(&backend, "response_timeout = \"10s\"").await;
    assert_eq!(ringway.connect().await.send("POST", "/", &[], vec![7; 600_000]).await.status, 202);
    wait_until_nothing_is_in_flight(&ringway).await;
    assert_eq!(ringway.get("/", &[]).await.status, 202);
}

#[tokio::test]
async fn small_frames_for_a_cancelled_download_do_not_end_the_shared_connection() {
    let backend = Backend::raw("a", |mut socket| async move {
        greet_client(&mut socket).await;
        let Some(waiting) = next_frame(&mut socket, HEADERS).await else { return };
        next_frame(&mut socket, HEADERS).await;
        let cancelled = next_frame(&mut socket, RST_STREAM).await.unwrap().stream;
        write(&mut socket, frame(DATA, 0, cancelled, b"late").repeat(70_000)).await;
        write(&mut socket, frame(HEADERS, WHOLE_MESSAGE, waiting.stream, OK_BLOCK)).await;
        next_frame(&mut socket, GOAWAY).await;
    });
    let ringway = on_one_worker(&backend, HTTP2).await;
    let mut bystander =
        connect_and_write(ringway.address(), "POST / HTTP/1.1\r\nHost: x\r\n\r\n").await;
    ringway.wait_for_metric("ringway_upstream_in_flight", &[], 1.0).await;
    let leaving = connect_and_write(ringway.address(), GET).await;
    ringway.wait_for_metric("ringway_upstream_in_flight", &[], 2.0).await;
    drop(leaving);
    assert_eq!(statuses(&read_head(&mut bystander).await), [200]);
}

#[tokio::test]
async fn malformed_responses_do_not_pile_up_on_a_shared_http2_connection() {
    let backend = Backend::raw("a", |mut socket| async move {
        greet_client(&mut socket).await;
        let malformed = [OK_BLOCK, b"\x00\x0aconnection\x05close"].concat();
        while let Some(request) = next_frame(&mut socket, HEADERS).await {
            write(&mut socket, frame(HEADERS, WHOLE_MESSAGE, request.stream, &malformed)).await;
        }
    });
    let ringway = on_one_worker(&backend, HTTP2).await;
    let mut client = ringway.connect().await;
    for _ in 0..1100 {
        assert_eq!(client.get("/", &[]).await.status, 502);
    }
    let ended = [("scope", "connection")];
    assert_eq!(ringway.metrics().await.sum("ringway_http2_errors_total", &ended), 0.0);
}

#[tokio::test]
async fn oversized_http2_trailers_are_refused_and_not_shortened() {
    let backend = Backend::start("a");
    let ringway = on_one_worker(&backend, "").await;
    let mut client = h2_client(Connection::socket(ringway.address()).await, 1 << 16).await;
    let (response, mut body) = client.send_request(head("POST", "/", &[]), false).unwrap();
    body.send_data(Bytes::from("body"), false).unwrap();
    let field =
        |number| (format!("x-{number}").parse().unwrap(), "v".repeat(4000).parse().unwrap());
    body.send_trailers((0..30).map(field).collect()).unwrap();
    assert_eq!(soon("a response", response).await.unwrap().status(), 431);
    assert!(backend.seen().is_empty());
}

#[tokio::test]
async fn oversized_fields_from_an_http2_upstream_fail_only_their_own_response() {
    let backend = h2_backend(async |request, mut responder| {
        let huge = || [("x-huge".parse().unwrap(), "~".repeat(400 << 10).parse().unwrap())];
        let mut response = http::Response::new(());
        if request.uri().path() == "/head" {
            response.headers_mut().extend(huge());
        }
        let mut body = responder.send_response(response, false).unwrap();
        let _ = read_stream(&mut request.into_body()).await;
        let _ = body.send_trailers(huge().into_iter().collect());
    });
    let ringway = on_one_worker(&backend, HTTP2).await;
    let mut client = h2_client(Connection::socket(ringway.address()).await, 1 << 16).await;
    let (response, mut upload) = client.send_request(head("POST", "/", &[]), false).unwrap();
    let mut open = soon("a response", response).await.unwrap().into_body();
    assert_eq!(ringway.get("/head", &[]).await.status, 502);
    assert_eq!(ringway.metrics().await.sum("ringway_http2_errors_total", &[]), 0.0);
    upload.send_data(Bytes::new(), true).unwrap();
    assert!(read_stream(&mut open).await.is_err());
}
