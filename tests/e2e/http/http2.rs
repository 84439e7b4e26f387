//! What only HTTP/2 has: shared connections, stream limits, GOAWAY and resets.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use futures_util::future::join_all;
use http::{Request, Response, Version};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use testkit::rig::*;
use testkit::wire::*;
use testkit::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Notify;

const HTTP2_POOL: &str = "protocol = \"http2\"";

#[tokio::test]
async fn each_stream_lands_where_its_key_does_over_http1() {
    let backends = Backend::several(["a", "b", "c"]);
    let pool = format!("key = \"header:x-key\"\n{}", Backend::upstreams(&backends));
    let ringway = Ringway::start(&config("", &pool)).await;
    let (mut one, mut two) = (ringway.connect().await, Connection::http2(ringway.address()).await);
    let mut owners = HashSet::new();
    for key in (0..30).map(|key| key.to_string()) {
        let owner = two.get("/", &[("x-key", &key)]).await.body;
        assert_eq!(one.get("/", &[("x-key", &key)]).await.body, owner);
        owners.insert(owner);
    }
    assert_eq!(owners.len(), 3);
}

#[tokio::test]
async fn an_http1_upstream_gets_one_host_one_cookie_and_an_origin_form_target() {
    let backend = Backend::start("a");
    let ringway = in_front_of(&backend, "", "").await;
    let mut client = Connection::http2(ringway.address()).await;
    let headers = [("cookie", "a=1"), ("host", "site.test:81"), ("cookie", "b=2")];
    assert_eq!(client.get("http://site.test:81/p?q", &headers).await.status, 200);
    let head = &backend.seen()[0].head;
    assert_eq!((head.version, head.uri.to_string().as_str()), (Version::HTTP_11, "/p?q"));
    assert!(head.headers.get_all("host").iter().eq(["site.test:81"]));
    assert!(head.headers.get_all("cookie").iter().eq(["a=1; b=2"]));
    assert_eq!(client.get("http://site.test/", &[("host", "other.test")]).await.status, 400);
}

#[tokio::test]
async fn requests_share_an_upstream_connection_up_to_its_stream_limit() {
    let mut rig = Rig::start((H1, H2), "", "").await;
    let mut exchanges = Vec::new();
    for _ in 0..3 * UPSTREAM_STREAMS {
        exchanges.push(rig.begin(request("POST", &[], full("data"))).await);
    }
    assert_eq!(exchanges.iter().map(|(_, call)| call.port).collect::<HashSet<_>>().len(), 3);
    for (pending, call) in exchanges {
        call.responder.send(200, full(read_all(call.body).await.unwrap()));
        assert_eq!(read_all(pending.response().await.into_body()).await.unwrap(), "data");
    }
}

#[tokio::test]
async fn no_post_is_lost_or_repeated_when_the_upstream_keeps_going_away() {
    let served = Arc::new(AtomicUsize::new(0));
    let counter = served.clone();
    let backend = Backend::raw("a", move |socket| {
        let (counter, leave) = (counter.clone(), Arc::new(Notify::new()));
        let left = leave.clone();
        let service = hyper::service::service_fn(move |request: Request<Incoming>| {
            if counter.fetch_add(1, SeqCst) % 10 == 9 {
                leave.notify_one();
            }
            async { hyper::Result::Ok(Response::new(full(request.collect().await?.to_bytes()))) }
        });
        async move {
            let builder = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
            let mut connection = Box::pin(builder.serve_connection(TokioIo::new(socket), service));
            tokio::select! {
                _ = &mut connection => return,
                () = left.notified() => connection.as_mut().graceful_shutdown(),
            }
            let _ = connection.await;
        }
    });
    let ringway = in_front_of(&backend, "", HTTP2_POOL).await;
    join_all((0..8).map(async |_| {
        let mut client = ringway.connect().await;
        for _ in 0..25 {
            assert_eq!(client.send("POST", "/", &[], "data").await.text(), "data");
        }
    }))
    .await;
    assert_eq!(served.load(SeqCst), 200);
}

/// Ends its first request's connection with the frame that `farewell` makes, and answers the rest.
fn upstream_that_leaves_once(farewell: fn(u32) -> Vec<u8>) -> Backend {
    let requests = Arc::new(AtomicUsize::new(0));
    Backend::raw("a", move |mut socket| {
        let requests = requests.clone();
        async move {
            let _ = socket.write_all(&frame(SETTINGS, 0, 0, &[])).await;
            let _ = socket.read_exact(&mut [0; PREFACE.len()]).await;
            while let Some(RawFrame { stream, .. }) = next_frame(&mut socket, HEADERS).await {
                if requests.fetch_add(1, SeqCst) == 0 {
                    write(&mut socket, farewell(stream)).await;
                    socket.shutdown().await.unwrap();
                } else {
                    let _ = socket.write_all(&frame(HEADERS, WHOLE_MESSAGE, stream, b"\x88")).await;
                }
            }
        }
    })
}

#[tokio::test]
async fn a_post_is_sent_again_only_if_the_upstream_says_that_it_was_not_processed() {
    let before_it = |_| frame(GOAWAY, 0, 0, &[0; 8]);
    let refused = |stream| frame(RST_STREAM, 0, stream, &[0, 0, 0, 7]);
    let after_it = |stream: u32| frame(GOAWAY, 0, 0, &[stream.to_be_bytes(), [0; 4]].concat());
    let farewells: [fn(u32) -> Vec<u8>; 3] = [before_it, refused, after_it];
    for (farewell, status) in farewells.into_iter().zip([200, 200, 502]) {
        let backend = upstream_that_leaves_once(farewell);
        let ringway = in_front_of(&backend, "", HTTP2_POOL).await;
        assert_eq!(ringway.connect().await.send("POST", "/", &[], "data").await.status, status);
    }
}

#[tokio::test]
async fn a_stream_past_the_limit_is_refused() {
    let rig = Rig::start((H2, H1), "", "").await;
    let streams = (0..257).flat_map(|n| frame(HEADERS, WHOLE_MESSAGE, 2 * n + 1, GET_BLOCK));
    let opening: Vec<u8> = greeting(&[]).into_iter().chain(streams).collect();
    let mut socket = connect_and_write(rig.ringway.address(), opening).await;
    let reset = next_frame(&mut socket, RST_STREAM).await.unwrap();
    assert_eq!((reset.stream, &reset.payload[..]), (513, &[0, 0, 0, 7][..]));
    drop(socket);
    settle(&rig.ringway).await;
}

#[tokio::test]
async fn a_flood_of_resets_ends_the_connection() {
    let rig = Rig::start((H2, H1), "", "").await;
    let opened_and_reset = |id| {
        [frame(HEADERS, WHOLE_MESSAGE, id, GET_BLOCK), frame(RST_STREAM, 0, id, &[0, 0, 0, 8])]
    };
    let streams = (0..500).flat_map(|n| opened_and_reset(2 * n + 1)).flatten();
    let opening: Vec<u8> = greeting(&[]).into_iter().chain(streams).collect();
    let mut socket = connect_and_write(rig.ringway.address(), opening).await;
    let farewell = next_frame(&mut socket, GOAWAY).await.unwrap();
    assert_eq!(farewell.payload[7], 11, "ENHANCE_YOUR_CALM");
    drop(socket);
    settle(&rig.ringway).await;
}

#[tokio::test]
async fn a_client_that_does_not_read_holds_up_no_other_on_the_same_upstream_connection() {
    let mut rig = Rig::start((H2, H2), "", "").await;
    let ((slow, first), (download, body)) = (rig.begin(empty_get()).await, Feed::new());
    download.flood();
    first.responder.send(200, body);
    let _unread = slow.response().await;
    let (quick, second) = rig.begin(empty_get()).await;
    assert_eq!(second.port, first.port);
    second.responder.send(200, full(vec![0; 8 << 20]));
    assert_eq!(read_all(quick.response().await.into_body()).await.unwrap().len(), 8 << 20);
}

#[tokio::test]
async fn new_requests_avoid_a_connection_whose_window_an_unread_upload_has_used_up() {
    let mut rig = Rig::start((H1, H2), "", "").await;
    let (upload, body) = Feed::new();
    upload.flood();
    let (_pending, unread) = rig.begin(request("POST", &[], body)).await;
    let mut client = rig.connect().await;
    let is_avoided = async || rig.port_for(&mut client, "GET", &[]).await != unread.port;
    eventually("another connection", is_avoided).await;
    let (_pending, call) = rig.begin(request("POST", &[], full(vec![0; 8000]))).await;
    assert_eq!(read_all(call.body).await.unwrap().len(), 8000);
}

/// Makes the frame that fails a stream, or `None` to close the connection.
type Failing = fn(u32) -> Option<Vec<u8>>;

/// Answers the first `good` requests of its first connection. It then does `fail` to every request
/// there, and answers on other connections. Returns how many requests each connection has had.
fn upstream_with_a_bad_connection(good: usize, fail: Failing) -> (Backend, Arc<Mutex<Vec<usize>>>) {
    let counts = Arc::new(Mutex::new(Vec::new()));
    let shared = counts.clone();
    let backend = Backend::raw("a", move |mut socket| {
        let counts = shared.clone();
        async move {
            greet_client(&mut socket).await;
            let mut index = None;
            while let Some(RawFrame { stream, .. }) = next_frame(&mut socket, HEADERS).await {
                let fails = {
                    let mut counts = counts.lock().unwrap();
                    let index = *index.get_or_insert_with(|| {
                        counts.push(0);
                        counts.len() - 1
                    });
                    counts[index] += 1;
                    index == 0 && counts[0] > good
                };
                let answer = Some(frame(HEADERS, WHOLE_MESSAGE, stream, OK_BLOCK));
                let Some(answer) = (if fails { fail(stream) } else { answer }) else { return };
                write(&mut socket, answer).await;
            }
        }
    });
    (backend, counts)
}

#[tokio::test]
async fn a_request_that_an_upstream_connection_failed_is_retried_on_one_of_its_own() {
    let enhance_your_calm = |stream| Some(frame(RST_STREAM, 0, stream, &[0, 0, 0, 11]));
    let failures: [Failing; 2] = [enhance_your_calm, |_| None];
    for (fail, good) in failures.into_iter().flat_map(|fail| [(fail, 0), (fail, 1)]) {
        let (backend, counts) = upstream_with_a_bad_connection(good, fail);
        let ringway = in_front_of(&backend, "", HTTP2_POOL).await;
        let mut client = ringway.connect().await;
        for _ in 0..good + 3 {
            assert_eq!(client.get("/", &[]).await.status, 200);
        }
        assert_eq!(*counts.lock().unwrap(), [good + 1, 1, 2]);
    }
}

#[tokio::test]
async fn a_short_body_too_notices_that_its_connections_window_is_used_up() {
    let (sender, mut requests) = tokio::sync::mpsc::unbounded_channel();
    let connections = Arc::new(AtomicUsize::new(0));
    let backend = Backend::raw("a", move |mut socket| {
        let (sender, connection) = (sender.clone(), connections.fetch_add(1, SeqCst));
        async move {
            greet_client(&mut socket).await;
            while let Some(frame) = any_frame(&mut socket).await {
                let _ = sender.send((connection, frame.kind, frame.flags));
            }
        }
    });
    let ringway = Ringway::start(
        &config("", &format!("{HTTP2_POOL}\n{}", Backend::upstreams([&backend])))
            .replace("workers = 2", "workers = 1"),
    )
    .await;
    let mut clients = Vec::new();
    let mut post = async |length: usize| {
        let head = format!("POST / HTTP/1.1\r\nHost: x\r\nContent-Length: {length}\r\n\r\n");
        clients.push(connect_and_write(ringway.address(), head + &"x".repeat(length)).await);
    };
    let mut next = async |kind, flags| loop {
        let frame = soon("a frame", requests.recv()).await.unwrap();
        if (frame.1, frame.2) == (kind, flags) {
            return frame.0;
        }
    };
    // This fills the window exactly, so it does not wait itself.
    post(65_535).await;
    let full = next(DATA, END_STREAM).await;
    for attempt in 0.. {
        assert!(attempt < 100, "every request took the full connection");
        post(2).await;
        if next(HEADERS, END_HEADERS).await != full {
            break;
        }
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
    }
}
