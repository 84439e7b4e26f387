//! `request_buffer`: a body that is read before an upstream is chosen.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use http::{HeaderMap, Response};
use http_body_util::BodyExt;
use hyper::body::Frame;
use testkit::rig::*;
use testkit::wire::*;
use testkit::*;

const BUFFER: &str = "request_buffer = \"1KiB\"";
const BUFFERED: &str = "ringway_request_buffer_bytes";

async fn wait_until_buffering(ringway: &Ringway) {
    eventually("a buffer", async || ringway.metrics().await.sum(BUFFERED, &[]) > 0.0).await;
}

fn numbered(size: usize) -> Vec<u8> {
    (0..size).map(|at| (at % 251) as u8).collect()
}

#[tokio::test]
async fn a_slow_body_ties_up_no_upstream_and_arrives_with_its_length() {
    for pair in PAIRS.into_iter().chain([(H2_TLS, H1_TLS)]) {
        let mut rig = Rig::start(pair, "", BUFFER).await;
        for headers in [&[][..], &[("content-length", "1024")]] {
            let ((upload, body), data) = (Feed::new(), numbered(1024));
            upload.send(data[..1000].to_vec());
            let pending = rig.send(request("POST", headers, body)).await;
            wait_until_buffering(&rig.ringway).await;
            assert_eq!(rig.ringway.metric("upstream_in_flight", &[]).await, 0.0);
            assert!(rig.calls.is_empty());
            upload.send(data[1000..].to_vec());
            drop(upload);
            let call = rig.call().await;
            assert_eq!(call.head.headers["content-length"], "1024");
            assert!(!call.head.headers.contains_key("transfer-encoding"));
            assert_eq!(read_all(call.body).await.unwrap(), data);
            call.responder.send(200, full(""));
            assert_eq!(pending.response().await.status(), 200);
            rig.ringway.wait_for_metric(BUFFERED, &[], 0.0).await;
        }
    }
}

#[tokio::test]
async fn an_empty_body_of_unknown_length_gets_the_length_0() {
    for pair in PAIRS {
        let mut rig = Rig::start(pair, "", BUFFER).await;
        let (_, ended) = Feed::new();
        let (pending, call) = rig.begin(request("POST", &[], ended)).await;
        assert_eq!(call.head.headers["content-length"], "0");
        assert_eq!(read_all(call.body).await.unwrap(), "");
        call.responder.send(200, full(""));
        assert_eq!(pending.response().await.status(), 200);
    }
}

#[tokio::test]
async fn a_larger_body_streams_on_whole() {
    for pair in PAIRS {
        let mut rig = Rig::start(pair, "", BUFFER).await;
        for (headers, first) in [(&[][..], 1025), (&[("content-length", "300000")], 1)] {
            let ((upload, body), data) = (Feed::new(), numbered(300_000));
            data[..first].chunks(100).for_each(|part| upload.send(part.to_vec()));
            let (pending, call) = rig.begin(request("POST", headers, body)).await;
            upload.send(data[first..].to_vec());
            drop(upload);
            assert!(read_all(call.body).await.unwrap() == data);
            call.responder.send(200, full(""));
            assert_eq!(pending.response().await.status(), 200);
        }
        rig.ringway.wait_for_metric(BUFFERED, &[], 0.0).await;
    }
}

#[tokio::test]
async fn a_buffered_body_is_sent_again_if_its_method_allows() {
    for (method, status) in [("PUT", 200), ("POST", 502)] {
        let has_failed = Arc::new(AtomicBool::new(false));
        let backends = ["a", "b"].map(|name| {
            let has_failed = has_failed.clone();
            Backend::with(name, move |request| {
                let has_failed = has_failed.clone();
                async move {
                    let body = read_all(request.into_body()).await.unwrap();
                    match has_failed.swap(true, SeqCst) {
                        true => Response::new(full(body)),
                        // Ends the connection's task without a response.
                        false => std::panic::resume_unwind(Box::new(())),
                    }
                }
            })
        });
        let pool = format!("request_buffer = \"1MiB\"\n{}", Backend::upstreams(&backends));
        let (ringway, data) = (Ringway::start(&config("", &pool)).await, numbered(500_000));
        let reply = ringway.connect().await.send(method, "/", &[], data.clone()).await;
        assert_eq!((reply.status, reply.body == data), (status, status == 200));
        ringway.wait_for_metric(BUFFERED, &[], 0.0).await;
    }
}

#[tokio::test]
async fn grpc_calls_and_upgrades_are_not_held_back() {
    let upgrade = [("connection", "upgrade"), ("upgrade", "tcp")];
    for (pair, headers) in [
        ((H2, H2), &[("content-type", "application/grpc")][..]),
        ((H1, H1), &[("content-type", "application/grpc-web+proto")]),
        ((H1, H1), &upgrade),
    ] {
        let (mut rig, (upload, body)) = (Rig::start(pair, "", BUFFER).await, Feed::new());
        upload.send("part");
        let (_pending, mut call) = rig.begin(request("POST", headers, body)).await;
        assert_eq!(next_data(&mut call.body).await, "part");
    }
}

#[tokio::test]
async fn ringway_answers_the_expectation_of_a_body_that_it_buffers() {
    let mut rig = Rig::start((H1, H1), "", BUFFER).await;
    let head = "PUT / HTTP/1.1\r\nHost: x\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n";
    let mut socket = connect_and_write(rig.ringway.address(), head).await;
    assert_eq!(statuses(&read_head(&mut socket).await), [100]);
    assert!(rig.calls.is_empty());
    write(&mut socket, "ab").await;
    let call = rig.call().await;
    assert!(!call.head.headers.contains_key("expect"));
    assert_eq!(read_all(call.body).await.unwrap(), "ab");
    call.responder.send(201, full(""));
    assert_eq!(statuses(&read_head(&mut socket).await), [201]);
}

#[tokio::test]
async fn a_buffered_body_keeps_its_trailers() {
    for pair in PAIRS {
        let mut rig = Rig::start(pair, "", BUFFER).await;
        for data in ["", "data"] {
            let (upload, body) = Feed::new();
            upload.send(data);
            let trailers = HeaderMap::from_iter([("x-sum".parse().unwrap(), 7.into())]);
            upload.0.send(Ok(Frame::trailers(trailers))).unwrap();
            drop(upload);
            let (_pending, call) = rig.begin(request("POST", &[("trailer", "x-sum")], body)).await;
            let body = soon("the body", call.body.collect()).await.unwrap();
            assert_eq!(body.trailers().unwrap()["x-sum"], "7");
            assert_eq!(body.to_bytes(), data);
        }
    }
}

#[tokio::test]
async fn a_body_that_stalls_breaks_or_grows_too_large_reaches_no_upstream() {
    let pool = format!("{BUFFER}\nmax_body_size = \"100B\"\nstream_idle_timeout = \"2s\"");
    for client in [H1, H2] {
        let rig = Rig::start((client, H1), "", &pool).await;
        for (done, cause) in ["body_timeout", "client_closed", "body_too_large"].iter().enumerate()
        {
            let (upload, body) = Feed::new();
            upload.send("part");
            let _pending = rig.send(request("POST", &[], body)).await;
            wait_until_buffering(&rig.ringway).await;
            match *cause {
                "client_closed" => Feed(upload.0.clone()).fail("gone"),
                "body_too_large" => upload.send(numbered(100)),
                _ => {}
            }
            let line = &access_lines(&rig.ringway, done + 1).await[done];
            assert!(line["cause"] == *cause && line["attempts"] == 0, "{line}");
            rig.ringway.wait_for_metric(BUFFERED, &[], 0.0).await;
        }
        assert!(rig.calls.is_empty());
    }
}
