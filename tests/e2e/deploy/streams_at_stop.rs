//! A stream that a stop ends is closed as one whose key has moved.

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{Request, Response};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use rustix::process::Signal;
use testkit::hold::{RESTART, server, site_of};
use testkit::websocket::WebSocket;
use testkit::{Backend, Connection, Ringway, config, full, soon, with_server};

#[tokio::test]
async fn a_websocket_gets_1012_at_the_timeout_and_at_a_second_signal_with_a_key_or_without() {
    let a = [server("a")];
    let keyed = site_of("", &a);
    let keyless = config("", &format!("balance = 'round_robin'\n{}", Backend::upstreams(&a)));
    for (config, limit) in [(&keyed, "100ms"), (&keyless, "0s"), (&keyed, "1h")] {
        let settings = format!("shutdown_timeout = '{limit}'\naccess_log = 'access.log'");
        let mut ringway = Ringway::start(&with_server(config, &settings)).await;
        let (mut socket, _) = WebSocket::open(ringway.address(), "alice").await;
        ringway.signal(Signal::TERM);
        if limit == "1h" {
            ringway.wait_for_log("stopping once").await;
            assert!(socket.echoes().await);
            ringway.signal(Signal::TERM);
        }
        assert_eq!(socket.closing_code().await, RESTART, "{limit}");
        assert!(ringway.exit().await.success());
        let log = std::fs::read_to_string(ringway.path("access.log")).unwrap();
        assert!(log.contains("\"shutdown\""), "{log}");
    }
}

#[tokio::test]
async fn an_event_stream_ends_in_order_and_a_grpc_call_is_unavailable() {
    let a = Backend::with("a", |request| async move {
        let content_type = request.headers().get("content-type").cloned();
        let content_type = content_type.unwrap_or("text/event-stream".parse().unwrap());
        let first = stream::iter([Ok(Frame::data(Bytes::from("\0\0\0\0\0")))]);
        let body = StreamBody::new(first.chain(stream::pending())).boxed_unsync();
        Response::builder().header("content-type", content_type).body(body).unwrap()
    });
    let config = config("", &Backend::upstreams([&a]));
    let mut ringway = Ringway::start(&with_server(&config, "shutdown_timeout = '100ms'")).await;
    let events = Request::get("/").body(full("")).unwrap();
    let events = ringway.connect().await.open(events).await.unwrap();
    let call = Request::post("http://a.test/").header("content-type", "application/grpc");
    let mut over_http2 = Connection::http2(ringway.address()).await;
    let call = over_http2.open(call.body(full("")).unwrap()).await.unwrap();

    ringway.signal(Signal::TERM);
    soon("the events to end", events.collect()).await.unwrap();
    let call = soon("the call to end", call.collect()).await.unwrap();
    assert_eq!(call.trailers().unwrap()["grpc-status"], "14");
    assert!(ringway.exit().await.success());
}
