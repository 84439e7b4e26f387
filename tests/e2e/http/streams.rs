//! Bodies flow in both directions as they come.

use std::os::fd::AsFd;

use http::{HeaderMap, Response, Version};
use http_body_util::BodyExt;
use hyper::body::Frame;
use testkit::rig::*;
use testkit::wire::*;
use testkit::*;
use tokio::io::AsyncWriteExt;

const EXPECTING: &str =
    "PUT / HTTP/1.1\r\nHost: x\r\nExpect: 100-continue\r\nContent-Length: 4\r\n\r\n";

#[tokio::test]
async fn bodies_arrive_intact_over_every_version_with_and_without_tls() {
    let mut random = fastrand::Rng::with_seed(1);
    let data: bytes::Bytes = std::iter::repeat_with(|| random.u8(..)).take(2_500_000).collect();
    let sides = [H1, H2, H1_TLS, H2_TLS];
    for (client, upstream) in sides.into_iter().flat_map(|one| sides.map(|other| (one, other))) {
        let mut rig = Rig::start((client, upstream), "", "").await;
        let mut ports = Vec::new();
        for size in [0, 10, data.len(), 0] {
            let (pending, call) = rig.begin(request("POST", &[], full(data.slice(..size)))).await;
            assert_eq!(call.head.version == Version::HTTP_2, upstream.http2);
            let scheme = if client.tls { "https" } else { "http" };
            assert_eq!(call.head.headers["x-forwarded-proto"], scheme);
            call.responder.send(200, full(read_all(call.body).await.unwrap()));
            assert!(read_all(pending.response().await.into_body()).await.unwrap() == data[..size]);
            ports.push(call.port);
        }
        assert_eq!(ports, [ports[0]; 4], "one upstream connection serves them all");
        settle(&rig.ringway).await;
    }
}

#[tokio::test]
async fn each_server_sent_event_arrives_before_the_next_is_written() {
    for pair in PAIRS.into_iter().chain([(H1_TLS, H2_TLS), (H2_TLS, H1_TLS)]) {
        let mut rig = Rig::start(pair, "", "").await;
        let ((pending, call), (events, body)) = (rig.begin(empty_get()).await, Feed::new());
        call.responder.send(200, body);
        let mut body = pending.response().await.into_body();
        for event in ["data: 1\n\n", "data: 2\n\n"] {
            events.send(event);
            assert_eq!(next_data(&mut body).await, event);
        }
        drop(events);
        assert_eq!(read_all(body).await.unwrap(), "");
        assert_eq!(rig.begin(empty_get()).await.1.port, call.port);
    }
}

#[tokio::test]
async fn trailers_pass_in_both_directions() {
    let with_trailer = || {
        let (feed, body) = Feed::new();
        feed.send("data");
        let trailers = HeaderMap::from_iter([("x-sum".parse().unwrap(), 7.into())]);
        feed.0.send(Ok(Frame::trailers(trailers))).unwrap();
        body
    };
    for (pair, states_length) in PAIRS.into_iter().flat_map(|pair| [(pair, false), (pair, true)]) {
        let mut rig = Rig::start(pair, "", "").await;
        let mut headers = vec![("te", "trailers"), ("trailer", "x-sum")];
        // Only HTTP/2 can state a length and have trailers too.
        headers.extend((states_length && pair.0.http2).then_some(("content-length", "4")));
        let (pending, call) = rig.begin(request("POST", &headers, with_trailer())).await;
        assert_eq!(call.body.collect().await.unwrap().trailers().unwrap()["x-sum"], "7");
        let mut response = Response::builder().header("trailer", "x-sum");
        if states_length && pair.1.http2 {
            response = response.header("content-length", "4");
        }
        call.responder.0.send(response.body(with_trailer()).unwrap()).unwrap();
        let body = pending.response().await.collect().await.unwrap();
        assert_eq!(body.trailers().unwrap()["x-sum"], "7");
    }
}

#[tokio::test]
async fn an_upload_goes_on_during_and_after_an_early_success() {
    for pair in PAIRS {
        let mut rig = Rig::start(pair, "", "").await;
        let ((upload, sent), (download, answer)) = (Feed::new(), Feed::new());
        // hyper closes its socket once the kernel has the last byte. A window update that arrives
        // then would make the kernel drop what it has not sent, so a second handle keeps it open.
        let socket = Connection::socket(rig.ringway.address()).await;
        let second_handle = socket.as_fd().try_clone_to_owned().unwrap();
        let mut client = rig.connect_over(socket).await;
        let request = request("POST", &[], sent);
        let pending = Pending(tokio::spawn(async move { client.open(request).await }));
        let mut call = rig.call().await;
        call.responder.send(200, answer);
        let mut body = pending.response().await.into_body();
        upload.send("ping");
        download.send(next_data(&mut call.body).await);
        assert_eq!(next_data(&mut body).await, "ping");
        drop(download);
        assert_eq!(read_all(body).await.unwrap(), "");
        upload.send(vec![0; 3 << 20]);
        drop(upload);
        assert_eq!(read_all(call.body).await.unwrap().len(), 3 << 20);
        drop(second_handle);
        settle(&rig.ringway).await;
    }
}

#[tokio::test]
async fn an_early_refusal_reaches_a_client_that_is_still_uploading() {
    for pair in PAIRS {
        let mut rig = Rig::start(pair, "", "").await;
        for _ in 0..5 {
            let (upload, body) = Feed::new();
            upload.flood();
            let (pending, mut call) = rig.begin(request("POST", &[], body)).await;
            next_data(&mut call.body).await;
            call.responder.send(413, full("too much"));
            drop(call.body);
            let response = pending.response().await;
            assert_eq!(response.status(), 413);
            assert_eq!(read_all(response.into_body()).await.unwrap(), "too much");
        }
        settle(&rig.ringway).await;
    }
}

#[tokio::test]
async fn a_client_that_expects_100_continue_gets_one() {
    for upstream in [H1, H2] {
        let mut rig = Rig::start((H1, upstream), "", "").await;
        let mut socket = connect_and_write(rig.ringway.address(), EXPECTING).await;
        let call = rig.call().await;
        let body = tokio::spawn(read_all(call.body));
        assert_eq!(statuses(&read_head(&mut socket).await), [100]);
        write(&mut socket, "data").await;
        assert_eq!(body.await.unwrap().unwrap(), "data");
        call.responder.send(201, full(""));
        assert_eq!(statuses(&read_head(&mut socket).await), [201]);
    }
}

#[tokio::test]
async fn an_upstream_that_ignores_expect_gets_the_body() {
    let backend = Backend::raw("a", |mut socket| async move {
        read_until(&mut socket, "\r\n\r\ndata").await;
        let _ = socket.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await;
    });
    let ringway = in_front_of(&backend, "", "").await;
    let mut socket = connect_and_write(ringway.address(), EXPECTING).await;
    assert_eq!(statuses(&read_head(&mut socket).await), [100]);
    write(&mut socket, "data").await;
    assert_eq!(statuses(&read_head(&mut socket).await), [204]);
}

#[tokio::test]
async fn an_upstream_can_refuse_a_body_before_it_is_sent() {
    let backend = canned("HTTP/1.1 401 Unauthorized\r\nContent-Length: 0\r\n\r\n");
    let ringway = in_front_of(&backend, "", "").await;
    // On a busy machine Ringway may send 100 Continue before the upstream refuses, so try again.
    eventually("a refusal without 100 Continue", async || {
        let mut socket = connect_and_write(ringway.address(), EXPECTING).await;
        let head = read_head(&mut socket).await;
        statuses(&head) == [401] && head.contains("connection: close")
    })
    .await;
    settle(&ringway).await;
}

#[tokio::test]
async fn a_success_in_place_of_100_continue_lets_the_body_through() {
    let mut rig = Rig::start((H1, H1), "", "").await;
    let mut socket = connect_and_write(rig.ringway.address(), EXPECTING).await;
    let (call, (_download, body)) = (rig.call().await, Feed::new());
    call.responder.send(200, body);
    read_until(&mut socket, "200 OK").await;
    write(&mut socket, "data").await;
    assert_eq!(read_all(call.body).await.unwrap(), "data");
}
