//! When one side gives up, the other learns of it and nothing is left behind.

use std::error::Error;

use bytes::Bytes;
use h2::Reason;
use testkit::rig::*;
use testkit::wire::*;
use testkit::*;

#[tokio::test]
async fn a_client_that_leaves_before_the_response_cancels_its_request() {
    for pair in PAIRS.into_iter().chain([(H1_TLS, H1_TLS)]) {
        let mut rig = Rig::start(pair, "", "").await;
        let (pending, mut call) = rig.begin(empty_get()).await;
        pending.0.abort();
        soon("the cancellation", call.responder.0.closed()).await;
        settle(&rig.ringway).await;
        let line = &access_lines(&rig.ringway, 1).await[0];
        assert!(line["status"] == 499 && line["cause"] == "client_closed", "{line}");
    }
}

#[tokio::test]
async fn a_client_that_leaves_during_the_response_cancels_it() {
    for pair in PAIRS {
        let mut rig = Rig::start(pair, "", "").await;
        let ((pending, call), (download, body)) = (rig.begin(empty_get()).await, Feed::new());
        call.responder.send(200, body);
        drop(pending.response().await);
        download.wait_until_dropped().await;
        settle(&rig.ringway).await;
        assert_eq!(rig.ringway.metric("upstream_errors_total", &[]).await, 0.0);
    }
}

#[tokio::test]
async fn an_upload_that_the_client_cut_short_never_looks_complete() {
    for pair in PAIRS {
        let mut rig = Rig::start(pair, "", "").await;
        let (upload, body) = Feed::new();
        upload.send("part");
        let (_pending, mut call) = rig.begin(request("POST", &[], body)).await;
        next_data(&mut call.body).await;
        upload.fail(h2::Error::from(Reason::NO_ERROR));
        assert!(read_all(call.body).await.is_err());
        wait_until_nothing_is_in_flight(&rig.ringway).await;
    }
}

#[tokio::test]
async fn a_body_shorter_than_its_length_is_an_error_for_the_client() {
    let backend = canned("HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\npart");
    let ringway = in_front_of(&backend, "", "").await;
    for mut client in [ringway.connect().await, Connection::http2(ringway.address()).await] {
        assert!(client.try_send("GET", "/", &[], "").await.is_err());
    }
    settle(&ringway).await;
}

#[tokio::test]
async fn an_http_1_0_client_gets_a_reset_for_a_body_that_was_cut_short() {
    let backend = canned("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\npart\r\n");
    let ringway = in_front_of(&backend, "", "").await;
    let mut socket = connect_and_write(ringway.address(), "GET / HTTP/1.0\r\n\r\n").await;
    let error = read_to_close(&mut socket).await.unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    settle(&ringway).await;
}

#[tokio::test]
async fn an_upstream_that_does_not_speak_http_gives_502() {
    let responses = [
        "SSH-2.0-server\r\n",
        "HTTP/1.1 200 OK\r\nContent-Le",
        "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip\r\n\r\n",
        "HTTP/1.1 101 Switching Protocols\r\nUpgrade: unasked\r\n\r\n",
        "",
    ];
    let over_http2 = ("HTTP/1.1 400 Bad Request\r\n\r\n", "protocol = \"http2\"");
    for (response, pool) in responses.map(|text| (text, "")).into_iter().chain([over_http2]) {
        let backend = canned(response);
        let ringway = in_front_of(&backend, "", pool).await;
        let status = ringway.get("/", &[]).await.status;
        // The first health check may already have marked the upstream down.
        assert!(status == 502 || (status == 503 && !pool.is_empty()), "{status}: {response:?}");
        settle(&ringway).await;
    }
}

#[tokio::test]
async fn an_answer_of_ringways_own_names_the_cause_and_no_address() {
    let mut backend = Backend::start("a");
    let ringway = in_front_of(&backend, "", "health = { interval = \"1h\" }").await;
    backend.stop().await;
    let response = raw(ringway.address(), LAST_GET).await;
    let header = "proxy-status: ringway; error=connection_refused; details=\"connect_refused\"";
    assert!(statuses(&response) == [502] && response.contains(header), "{response}");
    assert!(!response.contains("127.0.0.1"), "{response}");
    let labels = [("code", "502"), ("cause", "connect_refused")];
    ringway.wait_for_metric("ringway_local_responses_total", &labels, 1.0).await;
}

#[tokio::test]
async fn a_response_that_the_upstream_cut_short_never_looks_complete() {
    for pair in PAIRS.into_iter().chain([(H1_TLS, H1_TLS)]) {
        let mut rig = Rig::start(pair, "", "").await;
        for reason in [Reason::INTERNAL_ERROR, Reason::NO_ERROR, Reason::REFUSED_STREAM] {
            let ((pending, call), (download, body)) = (rig.begin(empty_get()).await, Feed::new());
            download.send("part");
            call.responder.send(200, body);
            let mut body = pending.response().await.into_body();
            next_data(&mut body).await;
            download.fail(h2::Error::from(reason));
            let error = read_all(body).await.unwrap_err();
            // A client would take NO_ERROR as a clean end, and retry after REFUSED_STREAM.
            let reset = error.source().and_then(|source| source.downcast_ref::<h2::Error>());
            let expected = pair.0.http2.then_some(Reason::INTERNAL_ERROR);
            assert_eq!(reset.and_then(h2::Error::reason), expected);
        }
        settle(&rig.ringway).await;
        let cut = [("cause", "response_cut")];
        rig.ringway.wait_for_metric("ringway_upstream_errors_total", &cut, 3.0).await;
    }
}

#[tokio::test]
async fn a_client_that_leaves_cancels_an_upstream_that_is_not_reading_its_upload() {
    let (resets, mut reset) = tokio::sync::mpsc::unbounded_channel();
    let backend = Backend::raw("a", move |socket| {
        let resets = resets.clone();
        async move {
            let mut builder = h2::server::Builder::new();
            let greeted = builder.initial_window_size(0).handshake::<_, Bytes>(socket).await;
            let Ok(mut connection) = greeted else { return };
            let Some(Ok((_request, mut responder))) = connection.accept().await else { return };
            let mut body = responder.send_response(http::Response::new(()), false).unwrap();
            tokio::spawn(async move { connection.accept().await });
            resets.send(std::future::poll_fn(|cx| body.poll_reset(cx)).await.unwrap()).unwrap();
        }
    });
    let ringway = in_front_of(&backend, "", "protocol = \"http2\"").await;
    let socket = Connection::socket(ringway.address()).await;
    let (mut client, mut connection) = h2::client::handshake(socket).await.unwrap();
    let mut pings = connection.ping_pong().unwrap();
    tokio::spawn(connection);
    let head = http::Request::post("http://x/").body(()).unwrap();
    let (response, mut upload) = client.send_request(head, false).unwrap();
    let _response = soon("a response", response).await.unwrap();
    // With no window at the upstream, Ringway is stuck on the data and does not read the reset.
    upload.send_data("data".into(), false).unwrap();
    soon("Ringway to have read the data", pings.ping(h2::Ping::opaque())).await.unwrap();
    soon("Ringway to have tried to send it", pings.ping(h2::Ping::opaque())).await.unwrap();
    upload.send_reset(Reason::CANCEL);
    assert_eq!(soon("the cancellation", reset.recv()).await, Some(Reason::CANCEL));
    wait_until_nothing_is_in_flight(&ringway).await;
}

#[tokio::test]
async fn stray_bytes_after_a_last_request_do_not_cut_its_response() {
    let mut rig = Rig::start((H1, H1), "", "").await;
    let body = "x".repeat(7000);
    // The client's extra bytes stay unread only in a quick exchange, and the first one is slow.
    for _ in 0..10 {
        // With so small a window, most of the response is still unsent when Ringway is done.
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(1).unwrap();
        let mut socket = socket.connect(rig.ringway.address()).await.unwrap();
        socket.set_nodelay(true).unwrap();
        write(&mut socket, LAST_GET).await;
        let call = rig.call().await;
        write(&mut socket, "\r\n").await;
        call.responder.send(200, full(body.clone()));
        wait_until_nothing_is_in_flight(&rig.ringway).await;
        assert!(read_to_close(&mut socket).await.unwrap().ends_with(body.as_bytes()));
    }
}
