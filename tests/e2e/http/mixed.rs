//! Both versions, pipelining, cancels, slow readers and reloads at once, from a seed.
//! `RINGWAY_LONG_TESTS=1` makes it long.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use http::{Request, Response};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper_util::rt::{TokioExecutor, TokioIo};
use testkit::rig::*;
use testkit::wire::*;
use testkit::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::sleep;

const SEED: u64 = 11;
const CLIENTS: u64 = 6;
const SIZES: [usize; 8] = [0, 1, 20, 1000, 16_384, 17_500, 70_000, 300_000];

#[derive(Debug, Clone, Copy, PartialEq)]
enum End {
    Whole,
    CancelInUpload,
    CancelBeforeResponse,
    CancelInResponse,
}

/// A request and its response are derived from a tag, so each side knows what should arrive.
#[derive(Debug, Clone, Copy)]
struct Script {
    tag: u64,
    pool: &'static str,
    upload: usize,
    download: usize,
    is_upload_chunked: bool,
    is_download_chunked: bool,
    is_read_slowly: bool,
    end: End,
}

impl Script {
    fn of(tag: u64) -> Self {
        let mut rng = Rng::with_seed(tag);
        let pool = rng.choice(["web", "two", "buffered"]).unwrap();
        let end = match rng.u8(..12) {
            0 if pool != "buffered" => End::CancelInUpload,
            1 => End::CancelBeforeResponse,
            2 => End::CancelInResponse,
            _ => End::Whole,
        };
        Self {
            tag,
            pool,
            upload: if rng.bool() { 0 } else { rng.choice(SIZES).unwrap() },
            download: rng.choice(SIZES).unwrap(),
            is_upload_chunked: end == End::CancelInUpload || rng.u8(..3) == 0,
            is_download_chunked: end == End::CancelInResponse || rng.u8(..3) == 0,
            is_read_slowly: rng.u8(..6) == 0,
            end,
        }
    }

    fn target(&self) -> String {
        format!("/{}/{}", self.pool, self.tag)
    }

    fn method(&self) -> &'static str {
        if self.upload == 0 && !self.is_upload_chunked { "GET" } else { "POST" }
    }

    fn bytes(&self, size: usize) -> Bytes {
        let word = format!("{}\r\n\r\n", self.tag);
        Bytes::from(word.repeat(size / word.len() + 1)).slice(..size)
    }

    fn pieces(&self, size: usize) -> Vec<Bytes> {
        let (mut rng, mut rest, mut pieces) =
            (Rng::with_seed(!self.tag), self.bytes(size), Vec::new());
        while !rest.is_empty() {
            pieces.push(rest.split_to(rng.usize(1..=size / 3 + 1).min(rest.len())));
        }
        pieces
    }

    fn body(&self, size: usize, is_chunked: bool, ends: bool) -> Body {
        if !is_chunked {
            return full(self.bytes(size));
        }
        let frames = stream::iter(self.pieces(size)).map(|piece| Ok(Frame::data(piece)));
        StreamBody::new(frames.chain(stream::pending().take(usize::from(!ends)))).boxed_unsync()
    }
}

#[derive(Default)]
struct Observed {
    sent: Mutex<HashMap<String, Script>>,
    /// The tags of the requests whose head has reached an upstream.
    arrived: Mutex<HashSet<u64>>,
    /// The tags of uploads that ended cleanly at an upstream, but differed from what was sent.
    corrupted: Mutex<Vec<u64>>,
}

async fn answer(request: Request<Incoming>, observed: Arc<Observed>) -> Response<Body> {
    let script = Script::of(request.uri().path().rsplit('/').next().unwrap().parse().unwrap());
    observed.arrived.lock().unwrap().insert(script.tag);
    let Ok(upload) = request.into_body().collect().await else { return Response::new(full("cut")) };
    if upload.to_bytes() != script.bytes(script.upload) || script.end == End::CancelInUpload {
        observed.corrupted.lock().unwrap().push(script.tag);
    }
    if script.end == End::CancelBeforeResponse {
        return std::future::pending().await;
    }
    let body = script.body(script.download, script.is_download_chunked, script.end == End::Whole);
    Response::builder().header("x-tag", script.tag).body(body).unwrap()
}

fn backend(name: &str, http2: bool, observed: &Arc<Observed>) -> Backend {
    let observed = observed.clone();
    if !http2 {
        return Backend::with(name, move |request| answer(request, observed.clone()));
    }
    Backend::raw(name, move |socket| {
        let observed = observed.clone();
        let service = hyper::service::service_fn(move |request| {
            let response = answer(request, observed.clone());
            async { Ok::<_, Infallible>(response.await) }
        });
        let mut builder = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
        let serving =
            builder.max_concurrent_streams(8).serve_connection(TokioIo::new(socket), service);
        async { drop(serving.await) }
    })
}

async fn play(connection: &mut Connection, script: Script, observed: &Observed) {
    observed.sent.lock().unwrap().insert(script.target(), script);
    let (upload, fed) = Feed::new();
    let body = match script.end {
        End::CancelInUpload => fed,
        _ => script.body(script.upload, script.is_upload_chunked, true),
    };
    upload.send(script.bytes(script.upload));
    let request = Request::builder().method(script.method()).uri(script.target());
    let opening = connection.open(request.body(body).unwrap());
    if let End::CancelInUpload | End::CancelBeforeResponse = script.end {
        let has_arrived = async || observed.arrived.lock().unwrap().contains(&script.tag);
        tokio::select! {
            response = opening => panic!("{script:?} got {response:?}"),
            () = eventually("the request to arrive", has_arrived) => return upload.fail("cancelled"),
        }
    }
    let (head, mut body) = opening.await.unwrap().into_parts();
    assert!(
        head.status == 200 && head.headers["x-tag"] == script.tag.to_string(),
        "{script:?} got {head:?}"
    );
    let mut read = Vec::new();
    while (script.end == End::Whole || read.len() < script.download / 2)
        && let Some(frame) = soon("a response's body", body.frame()).await
    {
        read.extend_from_slice(&frame.unwrap().into_data().unwrap());
        if script.is_read_slowly {
            sleep(Duration::from_millis(3)).await;
        }
    }
    let size = if script.end == End::Whole { script.download } else { read.len() };
    assert!(read == script.bytes(size), "{script:?} got {} other bytes", read.len());
}

async fn one_at_a_time(address: SocketAddr, scripts: Vec<Script>, observed: &Observed) {
    let mut connection = Connection::http1(address).await;
    for script in scripts {
        play(&mut connection, script, observed).await;
        if script.end != End::Whole {
            connection = Connection::http1(address).await;
        }
    }
}

async fn multiplexed(address: SocketAddr, scripts: Vec<Script>, observed: &Observed) {
    let Connection::Http2(sender) = Connection::http2(address).await else { unreachable!() };
    let stream =
        async |script| play(&mut Connection::Http2(sender.clone()), script, observed).await;
    join_all(scripts.into_iter().map(stream)).await;
}

async fn pipelined(address: SocketAddr, mut scripts: Vec<Script>, observed: &Observed) {
    scripts.retain(|script| script.end == End::Whole);
    let mut requests = Vec::new();
    for script in &scripts {
        observed.sent.lock().unwrap().insert(script.target(), *script);
        let start = format!("{} {} HTTP/1.1\r\nHost: x\r\n", script.method(), script.target());
        if script.is_upload_chunked {
            requests.push(format!("{start}Transfer-Encoding: chunked\r\n\r\n").into());
            for piece in script.pieces(script.upload).into_iter().chain([Bytes::new()]) {
                requests.extend([format!("{:x}\r\n", piece.len()).into(), piece, "\r\n".into()]);
            }
        } else {
            let head = format!("{start}Content-Length: {}\r\n\r\n", script.upload);
            requests.extend([head.into(), script.bytes(script.upload)]);
        }
    }
    let (mut from, mut to) = tokio::io::split(Connection::socket(address).await);
    let (mut responses, mut copy) = tokio::io::duplex(1 << 16);
    let read = async {
        for script in scripts {
            if script.is_read_slowly {
                sleep(Duration::from_millis(20)).await;
            }
            let head = read_head(&mut responses).await;
            assert!(head.contains(&format!("x-tag: {}\r\n", script.tag)), "{script:?} got {head}");
            let body = read_framed(&mut responses, &head).await;
            assert!(
                body == script.bytes(script.download),
                "{script:?} got {} other bytes",
                body.len()
            );
        }
    };
    let requests = requests.concat();
    let move_bytes =
        async { tokio::join!(to.write_all(&requests), tokio::io::copy(&mut from, &mut copy)) };
    tokio::select! {
        () = read => {}
        ended = move_bytes => panic!("the connection ended: {ended:?}"),
    }
}

async fn read_framed(stream: &mut impl Duplex, head: &str) -> Vec<u8> {
    let stated = head.lines().find_map(|line| line.strip_prefix("content-length: "));
    let mut body = Vec::new();
    loop {
        let size = match stated {
            Some(length) => length.parse().unwrap(),
            None => usize::from_str_radix(read_until(stream, "\r\n").await.trim(), 16).unwrap(),
        };
        let mut part = vec![0; size];
        soon("a response's body", stream.read_exact(&mut part)).await.unwrap();
        body.append(&mut part);
        if stated.is_none() {
            assert_eq!(read_until(stream, "\r\n").await, "\r\n");
        }
        if stated.is_some() || size == 0 {
            return body;
        }
    }
}

/// Each pool has two of its three upstreams.
fn configuration(old: &[Backend; 3], new: &[Backend; 3], turn: usize) -> String {
    let pool = |backends: &[Backend; 3]| {
        let upstreams = Backend::upstreams([&backends[turn % 3], &backends[(turn + 1) % 3]]);
        format!("key = \"path\"\n{PATIENT_HANDSHAKES}\n{upstreams}")
    };
    let route = |name| format!("[[route]]\npath_prefix = \"/{name}\"\npool = \"{name}\"");
    let pools = [
        pool(old),
        format!("[pool.two]\nprotocol = \"http2\"\n{}", pool(new)),
        format!("[pool.buffered]\nrequest_buffer = \"32KiB\"\n{}", pool(old)),
        route("two"),
        route("buffered"),
    ];
    with_access_log(&config("pool = \"web\"", &pools.join("\n")), "access.log")
}

#[tokio::test]
async fn mixed_traffic_is_delivered_whole_logged_once_and_leaves_nothing_behind() {
    let rounds =
        if std::env::var("RINGWAY_LONG_TESTS").is_ok_and(|it| it == "1") { 400 } else { 8 };
    let observed = Arc::<Observed>::default();
    let [old, new] =
        [false, true].map(|http2| ["a", "b", "c"].map(|name| backend(name, http2, &observed)));
    let ringway = Ringway::start(&configuration(&old, &new, 0)).await;
    let address = ringway.address();

    let client = async |number| {
        let mut rng = Rng::with_seed(SEED * CLIENTS + number);
        for _ in 0..rounds {
            let scripts = (0..rng.usize(1..16)).map(|_| Script::of(rng.u64(..))).collect();
            match rng.u8(..3) {
                0 => one_at_a_time(address, scripts, &observed).await,
                1 => multiplexed(address, scripts, &observed).await,
                _ => pipelined(address, scripts, &observed).await,
            }
        }
    };
    let reloads = async {
        for turn in 1.. {
            ringway.reload(&configuration(&old, &new, turn)).await;
            sleep(Duration::from_millis(100)).await;
        }
    };
    tokio::select! {
        _ = join_all((0..CLIENTS).map(client)) => {}
        () = reloads => {}
    }

    settle(&ringway).await;
    for gauge in ["ringway_worker_connections", "ringway_request_buffer_bytes"] {
        ringway.wait_for_metric(gauge, &[], 0.0).await;
    }
    let metrics = ringway.metrics().await;
    assert_eq!(metrics.sum("ringway_upstream_errors_total", &[]), 0.0);
    assert_eq!(metrics.sum("ringway_http2_errors_total", &[]), 0.0);
    assert!(metrics.sum("ringway_config_reloads_total", &[("result", "success")]) > 0.0);
    assert_eq!(*observed.corrupted.lock().unwrap(), [0; 0]);

    let mut sent = std::mem::take(&mut *observed.sent.lock().unwrap());
    let count = sent.len();
    eprintln!("{count} requests");
    for line in access_lines(&ringway, count).await {
        let script = sent.remove(line["target"].as_str().unwrap()).expect("one line a request");
        let is_true = match script.end {
            End::Whole => {
                line["status"] == 200 && line["bytes"] == script.download && line["cause"].is_null()
            }
            End::CancelInResponse => line["status"] == 200 && line["cause"] == "client_closed",
            _ => line["status"] == 499 && line["cause"] == "client_closed",
        };
        assert!(is_true && line["pool"] == script.pool, "{script:?} was logged as {line}");
    }
    assert_eq!(std::fs::read_to_string(ringway.path("access.log")).unwrap().lines().count(), count);
}
