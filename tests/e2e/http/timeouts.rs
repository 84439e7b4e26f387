//! No wait on a client or an upstream lasts for ever.

use testkit::rig::*;
use testkit::wire::*;
use testkit::*;

const SHORT_STREAM_IDLE: &str = "stream_idle_timeout = \"300ms\"";

#[tokio::test]
async fn a_slow_head_gets_408() {
    let backend = Backend::start("a");
    let ringway = in_front_of(&backend, "header_timeout = \"500ms\"", "").await;
    let (slow, pipelined) = ("GET / HTTP/1.1\r\nHo", format!("{GET}GET / HT"));
    let (first, second) =
        tokio::join!(raw(ringway.address(), slow), raw(ringway.address(), pipelined));
    assert_eq!((statuses(&first), statuses(&second)), (vec![408], vec![200, 408]));
    settle(&ringway).await;
}

#[tokio::test]
async fn a_connection_that_never_gets_to_a_request_is_closed() {
    let openings: [(Side, &str, &[u8]); 5] = [
        (H1, "", b""),
        (H1, "", PREFACE),
        (H1_TLS, "", b""),
        (H1_TLS, "", b"\x16\x03\x01"),
        (H1, "proxy_protocol = true", b"PROXY TCP4 192.0."),
    ];
    for (client, listener, opening) in openings {
        let listener = format!("header_timeout = \"100ms\"\n{listener}");
        let rig = Rig::start((client, H1), &listener, "").await;
        let mut socket = connect_and_write(rig.ringway.address(), opening).await;
        let _ = read_to_close(&mut socket).await;
        settle(&rig.ringway).await;
    }
}

#[tokio::test]
async fn an_idle_connection_is_closed_and_a_busy_one_is_not() {
    for client in [H1, H2, H1_TLS] {
        let mut rig = Rig::start((client, H1), "idle_timeout = \"300ms\"", "").await;
        let (busy, waiting) = rig.begin(empty_get()).await;
        let mut idle = rig.connect().await;
        let answer = async { rig.call().await.responder.send(200, full("")) };
        assert_eq!(tokio::join!(idle.get("/", &[]), answer).0.status, 200);
        rig.ringway.wait_for_metric("ringway_listener_connections", &[], 1.0).await;
        waiting.responder.send(200, full(""));
        assert_eq!(busy.response().await.status(), 200);
    }
}

#[tokio::test]
async fn an_upstream_that_does_not_answer_gives_504() {
    for pair in PAIRS {
        let rig = Rig::start(pair, "", "response_timeout = \"100ms\"").await;
        for body in ["", "data"] {
            let response = rig.send(request("POST", &[], full(body))).await.response().await;
            assert_refused(&response, 504, "response_timeout");
        }
        settle(&rig.ringway).await;
    }
}

#[tokio::test]
async fn an_upload_that_stalls_gets_408_however_short_the_response_timeout() {
    for pair in PAIRS {
        let pool = format!("{SHORT_STREAM_IDLE}\nresponse_timeout = \"50ms\"");
        let (rig, (upload, body)) = (Rig::start(pair, "", &pool).await, Feed::new());
        upload.send("part");
        let response = rig.send(request("POST", &[], body)).await.response().await;
        assert_refused(&response, 408, "body_timeout");
        drop((upload, response));
        settle(&rig.ringway).await;
    }
}

#[tokio::test]
async fn an_upstream_that_stops_reading_is_given_up() {
    for pair in PAIRS {
        let (rig, (upload, body)) = (Rig::start(pair, "", SHORT_STREAM_IDLE).await, Feed::new());
        upload.flood();
        let response = rig.send(request("POST", &[], body)).await.response().await;
        assert_refused(&response, 504, "stream_timeout");
        wait_until_nothing_is_in_flight(&rig.ringway).await;
    }
}

#[tokio::test]
async fn a_response_that_stalls_is_cut() {
    for pair in PAIRS {
        let mut rig = Rig::start(pair, "", SHORT_STREAM_IDLE).await;
        let ((pending, call), (download, body)) = (rig.begin(empty_get()).await, Feed::new());
        call.responder.send(200, body);
        assert!(read_all(pending.response().await.into_body()).await.is_err());
        download.wait_until_dropped().await;
        settle(&rig.ringway).await;
        assert_eq!(access_lines(&rig.ringway, 1).await[0]["cause"], "stream_timeout");
    }
}

#[tokio::test]
async fn a_client_that_stops_reading_is_given_up() {
    for pair in PAIRS.into_iter().chain([(H1_TLS, H1)]) {
        let mut rig = Rig::start(pair, "", SHORT_STREAM_IDLE).await;
        let ((pending, call), (download, body)) = (rig.begin(empty_get()).await, Feed::new());
        download.flood();
        call.responder.send(200, body);
        let response = pending.response().await;
        wait_until_nothing_is_in_flight(&rig.ringway).await;
        assert!(read_all(response.into_body()).await.is_err());
        download.wait_until_dropped().await;
        settle(&rig.ringway).await;
    }
}

#[tokio::test]
async fn the_response_timeout_starts_with_the_last_byte_of_a_stated_length() {
    let rig = Rig::start((H2, H1), "", "response_timeout = \"100ms\"").await;
    for data in ["", "data"] {
        let ((upload, body), length) = (Feed::new(), data.len().to_string());
        upload.send(data);
        let pending = rig.send(request("POST", &[("content-length", &length)], body)).await;
        assert_refused(&pending.response().await, 504, "response_timeout");
    }
}

#[tokio::test]
async fn an_http2_client_that_takes_no_data_cannot_hold_a_refusal_open() {
    let backend = Backend::start("a");
    let pool = "key = \"header:x-key\"\nmissing_key = \"reject\"";
    let ringway = in_front_of(&backend, "idle_timeout = \"300ms\"", pool).await;
    let no_window = greeting(&[0, 4, 0, 0, 0, 0]);
    let opening = [no_window, frame(HEADERS, WHOLE_MESSAGE, 1, GET_BLOCK)].concat();
    let mut socket = connect_and_write(ringway.address(), opening).await;
    assert_eq!(next_frame(&mut socket, RST_STREAM).await.unwrap().stream, 1);
}

#[tokio::test]
async fn an_upload_that_stalls_after_its_response_is_given_up() {
    for pair in PAIRS {
        let mut rig = Rig::start(pair, "", SHORT_STREAM_IDLE).await;
        let (_upload, body) = Feed::new();
        let (pending, call) = rig.begin(request("POST", &[], body)).await;
        call.responder.send(200, full(""));
        let _response = pending.response().await;
        assert!(read_all(call.body).await.is_err());
    }
}
