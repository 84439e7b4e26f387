//! `on_move = "close"`.

use bytes::Bytes;
use http::Response;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use testkit::hold::*;
use testkit::rig::{Feed, H1, H2, PAIRS, Rig, next_data, read_all, request};
use testkit::wire::read_head;
use testkit::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc;

const KEYED: &str = "key = \"header:x-user\"\non_move = \"close\"";
const CLOSE_FRAME: &[u8] = b"\x88\x02\x03\xf4";

/// Adds an upstream `b`, which lives as long as the result.
async fn scale_out(ringway: &Ringway) -> Backend {
    let (b, text) = (server("b"), std::fs::read_to_string(ringway.path("ringway.toml")).unwrap());
    ringway
        .reload(&text.replace("upstreams = [", &format!("upstreams = [{}, ", b.entry(""))))
        .await;
    b
}

#[tokio::test]
async fn exactly_the_websockets_whose_key_moved_are_told_to_reconnect() {
    let a = [server("a")];
    let ringway = Ringway::start(&site_of(CLOSE, &a)).await;
    let (mut moving, mut staying) = (Vec::new(), Vec::new());
    for (to_b, at_a) in keys_of("b").zip(keys_of("a")).take(10) {
        moving.push(join(&ringway, &to_b, "a").await);
        moving.push(join(&ringway, &to_b, "a").await);
        staying.push(join(&ringway, &at_a, "a").await);
    }
    let _b = scale_out(&ringway).await;
    for socket in &mut moving {
        assert_eq!(socket.closing_code().await, RESTART);
    }
    ringway.wait_for_metric("ringway_streams_closed_total", &[], 20.0).await;
    for socket in &mut staying {
        assert!(socket.echoes().await);
    }
    join(&ringway, &some_keys_of::<1>("b")[0], "b").await;
    assert_eq!(count(&ringway, "streams_off_owner").await, 0.0);
    assert_eq!(ringway.metric("upstream_errors_total", &[]).await, 0.0);
}

#[tokio::test]
async fn a_recovery_closes_streams_but_a_pool_with_nowhere_to_go_does_not() {
    let backends = servers();
    backends[1].set_healthy(false);
    let ringway = Ringway::start(&site_of(CLOSE, &backends)).await;
    let [key] = some_keys_of("b");
    let mut socket = join(&ringway, &key, "a").await;
    backends[0].set_healthy(false);
    ringway.wait_for_log("upstream is down:").await;
    assert!(socket.echoes().await);

    backends[0].set_healthy(true);
    ringway.wait_for_log("upstream is up").await;
    assert!(socket.echoes().await);
    backends[1].set_healthy(true);
    assert_eq!(socket.closing_code().await, RESTART);
}

/// A tunnel whose key is about to move, and through which `start` has come.
struct Tunnel {
    ringway: Ringway,
    client: TcpStream,
    upstream: TcpStream,
    _a: Backend,
}

impl Tunnel {
    async fn open(protocol: &str, start: &[u8]) -> Self {
        let (sender, mut sockets) = mpsc::unbounded_channel();
        let a = Backend::raw("a", move |mut socket| {
            let sender = sender.clone();
            async move {
                if !read_head(&mut socket).await.is_empty() {
                    sender.send(socket).unwrap();
                }
            }
        });
        let pool = format!("{KEYED}\n{}", Backend::upstreams([&a]));
        let ringway = Ringway::start(&config("", &pool)).await;
        let ([key], mut client) = (some_keys_of("b"), Connection::socket(ringway.address()).await);
        let upgrade = format!("Connection: upgrade\r\nUpgrade: {protocol}\r\n\r\n");
        let head = format!("GET / HTTP/1.1\r\nHost: a\r\nx-user: {key}\r\n{upgrade}");
        client.write_all(head.as_bytes()).await.unwrap();
        let mut upstream = soon("the request", sockets.recv()).await.unwrap();
        let answer = format!("HTTP/1.1 101 Switching Protocols\r\n{upgrade}");
        upstream.write_all(&[answer.as_bytes(), start].concat()).await.unwrap();
        assert!(read_head(&mut client).await.ends_with("\r\n\r\n"));
        soon("the start", client.read_exact(&mut vec![0; start.len()])).await.unwrap();
        Self { ringway, client, upstream, _a: a }
    }

    async fn rest(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        soon("the tunnel's end", self.client.read_to_end(&mut rest)).await.unwrap();
        rest
    }
}

#[tokio::test]
async fn a_frame_that_is_under_way_is_finished_before_the_close_frame() {
    let frame = b"\x81\x05hello";
    for sent in [1, 2, 4] {
        let mut tunnel = Tunnel::open("websocket", &frame[..sent]).await;
        let _b = scale_out(&tunnel.ringway).await;
        tunnel.upstream.write_all(&[&frame[sent..], b"\x81\x04late"].concat()).await.unwrap();
        assert_eq!(tunnel.rest().await, [&frame[sent..], CLOSE_FRAME].concat());
    }
}

#[tokio::test]
async fn nothing_is_written_into_a_frame_that_never_ends_or_into_another_protocol() {
    for (protocol, start) in [("websocket", &b"\x81\x05he"[..]), ("other", b"\x81\x00")] {
        let mut tunnel = Tunnel::open(protocol, start).await;
        let _b = scale_out(&tunnel.ringway).await;
        // Without frames, only a reset can show that the stream was cut.
        let end =
            if protocol == "websocket" { Ok(0) } else { Err(std::io::ErrorKind::ConnectionReset) };
        for peer in [&mut tunnel.client, &mut tunnel.upstream] {
            assert_eq!(soon("the end", peer.read(&mut [0])).await.map_err(|it| it.kind()), end);
        }
    }
}

#[tokio::test]
async fn a_client_that_is_sending_gets_the_close_frame_too() {
    let mut tunnel = Tunnel::open("websocket", b"\x81\x01").await;
    let _b = scale_out(&tunnel.ringway).await;
    // Closing the socket with these bytes unread would reset the connection.
    tunnel.client.write_all(b"\x81\x81\0\0\0\0x").await.unwrap();
    tunnel.upstream.write_all(b"y").await.unwrap();
    assert_eq!(tunnel.rest().await, [b"y", CLOSE_FRAME].concat());
}

/// A response of `content_type`, which stays open.
async fn stream(rig: &mut Rig, method: &str, key: &str, content_type: &str) -> (Feed, Incoming) {
    let headers = [("x-user", key), ("content-type", content_type), ("te", "trailers")];
    let (pending, call) = rig.begin(request(method, &headers, full(""))).await;
    let (feed, body) = Feed::new();
    let response = Response::builder().header("content-type", content_type).body(body).unwrap();
    call.responder.0.send(response).unwrap();
    feed.send("\0\0\0\0\0");
    let mut body = pending.response().await.into_body();
    next_data(&mut body).await;
    (feed, body)
}

#[tokio::test]
async fn a_moved_event_stream_ends_in_order_and_other_requests_finish() {
    let [[moving], [staying]] = ["b", "a"].map(some_keys_of);
    let run = async |pair| {
        let mut rig = Rig::start(pair, "", KEYED).await;
        let (source, moved) = stream(&mut rig, "GET", &moving, "text/event-stream").await;
        let others = [
            stream(&mut rig, "GET", &staying, "text/event-stream").await,
            stream(&mut rig, "GET", &moving, "video/mp4").await,
        ];
        let (waiting, call) = rig.begin(request("POST", &[("x-user", &moving)], full("x"))).await;
        let _b = scale_out(&rig.ringway).await;
        assert_eq!(read_all(moved).await.unwrap(), Bytes::new());
        source.wait_until_dropped().await;

        for (feed, body) in others {
            feed.send("the rest");
            drop(feed);
            assert_eq!(read_all(body).await.unwrap(), "the rest");
        }
        call.responder.send(200, full(""));
        assert_eq!(waiting.response().await.status(), 200);
        assert_eq!(count(&rig.ringway, "streams_closed_total").await, 1.0);
    };
    futures_util::future::join_all(PAIRS.map(run)).await;
}

#[tokio::test]
async fn a_moved_event_stream_that_answers_a_post_never_looks_whole() {
    let ([key], mut rig) = (some_keys_of("b"), Rig::start((H1, H1), "", KEYED).await);
    let (_feed, body) = stream(&mut rig, "POST", &key, "text/event-stream; charset=utf-8").await;
    let _b = scale_out(&rig.ringway).await;
    assert!(read_all(body).await.is_err());
}

#[tokio::test]
async fn a_moved_grpc_stream_ends_as_unavailable() {
    let [[moving], [staying]] = ["b", "a"].map(some_keys_of);
    let mut rig = Rig::start((H2, H2), "", KEYED).await;
    let (_feed, moved) = stream(&mut rig, "POST", &moving, "application/grpc").await;
    let (feed, mut kept) = stream(&mut rig, "POST", &staying, "application/grpc").await;
    let _b = scale_out(&rig.ringway).await;
    let ended = soon("the call's end", moved.collect()).await.unwrap();
    assert_eq!(ended.trailers().unwrap()["grpc-status"], "14");
    feed.send("more");
    assert_eq!(next_data(&mut kept).await, "more");
}
