//! A request's end is noticed, and the log and the metrics tell it truly.

use std::time::Duration;

use rustix::process::Signal;
use socket2::SockRef;
use testkit::frames::*;
use testkit::rig::*;
use testkit::wire::*;
use testkit::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep, timeout};

const IN_FLIGHT: &str = "ringway_upstream_in_flight";
const SHORT_STREAM_IDLE: &str = "stream_idle_timeout = \"500ms\"";
const UPGRADE: &str =
    "GET / HTTP/1.1\r\nHost: x\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n";
const SWITCH: &str =
    "HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n";

#[tokio::test]
async fn uploaders_that_reset_while_the_upstream_is_not_reading_free_their_places() {
    for pair in [(H1, H1), (H1, H2), (H1_TLS, H1)] {
        let mut rig = Rig::start(pair, "max_connections = 2", "").await;
        let mut uploads = Vec::new();
        for _ in 0..2 {
            let socket = Connection::socket(rig.ringway.address()).await;
            SockRef::from(&socket).set_linger(Some(Duration::ZERO)).unwrap();
            let mut stream = rig.stream_over(socket).await;
            write(&mut stream, "POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 999999999\r\n\r\n")
                .await;
            let (call, block) = (rig.call().await, vec![0; 1 << 16]);
            while let Ok(written) = timeout(Duration::from_millis(200), stream.write(&block)).await
            {
                written.unwrap();
            }
            uploads.push((stream, call));
        }
        let _calls: Vec<Call> = uploads.into_iter().map(|(_, call)| call).collect();
        settle(&rig.ringway).await;
        for line in access_lines(&rig.ringway, 2).await {
            assert_eq!(line["cause"], "client_closed");
        }
        rig.port_for(&mut rig.connect().await, "GET", &[]).await;
    }
}

#[tokio::test]
async fn an_http2_reader_may_pause_for_longer_than_an_idle_connection_lasts() {
    let mut rig = Rig::start((H2, H1), "idle_timeout = \"1s\"\nheader_timeout = \"1s\"", "").await;
    let mut client = h2_client(rig.stream().await, 65_535).await;
    let (response, _) = client.send_request(head("GET", "/", &[]), true).unwrap();
    rig.call().await.responder.send(200, full(vec![0; 100_000]));
    let mut body = soon("a response", response).await.unwrap().into_body();
    sleep(Duration::from_secs(3)).await;
    assert_eq!(rig.ringway.metrics().await.sum(IN_FLIGHT, &[]), 1.0);
    assert_eq!(read_stream(&mut body).await.unwrap().len(), 100_000);
    let line = &access_lines(&rig.ringway, 1).await[0];
    assert!(line["bytes"] == 100_000 && line["cause"].is_null(), "{line}");
}

#[tokio::test]
async fn the_stream_idle_timeout_applies_to_an_http2_responses_last_byte() {
    for pair in [(H2, H1), (H2_TLS, H2)] {
        let mut rig = Rig::start(pair, "", SHORT_STREAM_IDLE).await;
        let mut client = h2_client(rig.stream().await, 65_535).await;
        let (response, _) = client.send_request(head("GET", "/", &[]), true).unwrap();
        rig.call().await.responder.send(200, full(vec![0; 65_536]));
        let mut body = soon("a response", response).await.unwrap().into_body();
        assert_eq!(access_lines(&rig.ringway, 1).await[0]["cause"], "reader_timeout");
        assert!(read_stream(&mut body).await.is_err());
    }
}

#[tokio::test]
async fn a_reader_that_is_timed_out_is_logged_as_that() {
    for pair in PAIRS.into_iter().chain([(H1_TLS, H1)]) {
        let mut rig = Rig::start(pair, "", SHORT_STREAM_IDLE).await;
        let ((pending, call), (download, body)) = (rig.begin(empty_get()).await, Feed::new());
        download.flood();
        call.responder.send(200, body);
        let _response = pending.response().await;
        let line = &access_lines(&rig.ringway, 1).await[0];
        assert!(line["status"] == 200 && line["cause"] == "reader_timeout", "{line}");
        assert_eq!(rig.ringway.metric("upstream_errors_total", &[]).await, 0.0);
    }
}

#[tokio::test]
async fn an_upload_that_goes_on_after_a_success_is_in_flight_to_its_end() {
    for (pair, text) in PAIRS.into_iter().flat_map(|pair| [(pair, ""), (pair, "early")]) {
        let (mut rig, (upload, body)) = (Rig::start(pair, "", "").await, Feed::new());
        let (pending, call) = rig.begin(request("POST", &[], body)).await;
        call.responder.send(200, full(text));
        assert_eq!(read_all(pending.response().await.into_body()).await.unwrap(), text);
        assert_eq!(rig.ringway.metrics().await.sum(IN_FLIGHT, &[]), 1.0);
        upload.send("late");
        drop(upload);
        assert_eq!(read_all(call.body).await.unwrap(), "late");
        assert!(access_lines(&rig.ringway, 1).await[0]["cause"].is_null());
        settle(&rig.ringway).await;
    }
}

#[tokio::test]
async fn an_upload_that_stalls_after_a_success_is_the_fault_of_the_side_that_stalled() {
    for (pair, floods) in PAIRS.into_iter().flat_map(|pair| [(pair, false), (pair, true)]) {
        let (mut rig, (upload, body)) =
            (Rig::start(pair, "", SHORT_STREAM_IDLE).await, Feed::new());
        let (pending, call) = rig.begin(request("POST", &[], body)).await;
        call.responder.send(200, full(""));
        let _response = pending.response().await;
        if floods {
            upload.flood();
        }
        let cause = if floods { "stream_timeout" } else { "body_timeout" };
        assert_eq!(access_lines(&rig.ringway, 1).await[0]["cause"], cause);
        let errors = rig.ringway.metric("upstream_errors_total", &[]).await;
        assert_eq!(errors, f64::from(floods));
    }
}

/// A backend that upgrades, begins a response or sends nothing, and then keeps the connection open.
fn holding_backend() -> Backend {
    Backend::raw("a", |mut socket| async move {
        match read_head(&mut socket).await {
            head if head.contains("websocket") => write(&mut socket, SWITCH).await,
            head if head.contains("/begun") => {
                write(&mut socket, "HTTP/1.1 200 OK\r\n\r\npart").await
            }
            _ => {}
        }
        let _ = socket.read_to_end(&mut Vec::new()).await;
    })
}

#[tokio::test]
async fn every_request_that_the_shutdown_timeout_cuts_has_one_line() {
    let backend = holding_backend();
    let text = with_access_log(&config("", &Backend::upstreams([&backend])), "access.log");
    let mut ringway =
        Ringway::start(&text.replace("[server]", "[server]\nshutdown_timeout = \"100ms\"")).await;
    let mut tunnel = connect_and_write(ringway.address(), UPGRADE).await;
    assert_eq!(statuses(&read_head(&mut tunnel).await), [101]);
    let _unanswered = connect_and_write(ringway.address(), GET).await;
    let mut client = h2_client(Connection::socket(ringway.address()).await, 1 << 16).await;
    let (begun, _) = client.send_request(head("GET", "/begun", &[]), true).unwrap();
    let _begun = soon("a response", begun).await.unwrap();
    ringway.wait_for_metric(IN_FLIGHT, &[], 3.0).await;
    ringway.signal(Signal::TERM);
    ringway.exit().await;

    let mut lines = access_lines(&ringway, 3).await;
    lines.sort_by_key(|line| line["status"].as_u64());
    for (line, status) in lines.iter().zip([101, 200, 503]) {
        assert!(line["status"] == status && line["cause"] == "shutdown", "{line}");
    }
    assert_eq!(std::fs::read_to_string(ringway.path("access.log")).unwrap().lines().count(), 3);
}

#[tokio::test]
async fn streams_to_an_upstream_or_a_pool_that_is_removed_are_counted_until_they_end() {
    for next_pool in ["[pool.web]", "[pool.next]"] {
        let (backend, next) = (holding_backend(), Backend::start("b"));
        let ringway = in_front_of(&backend, "", "").await;
        let tunnel = connect_and_write(ringway.address(), UPGRADE).await;
        let unanswered = connect_and_write(ringway.address(), GET).await;
        let labels = [("pool", "web"), ("upstream", "a")];
        ringway.wait_for_metric(IN_FLIGHT, &labels, 2.0).await;
        ringway
            .reload(&config("", &Backend::upstreams([&next])).replace("[pool.web]", next_pool))
            .await;
        assert_eq!(ringway.get("/", &[]).await.text(), "b");
        assert_eq!(ringway.metrics().await.sum(IN_FLIGHT, &labels), 2.0);
        drop(tunnel);
        ringway.wait_for_metric(IN_FLIGHT, &labels, 1.0).await;
        drop(unanswered);
        settle(&ringway).await;
    }
}
