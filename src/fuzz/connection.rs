//! A whole connection of a client, and a whole response of an upstream, through the proxy.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;
use std::{env, fs, process};

use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::runtime::LocalRuntime;
use tokio::task::{spawn_local, yield_now};
use tokio::time::timeout;

use super::framing;
use crate::protocol::failure::Failure;
use crate::server::fuzz::Proxy;

const CONFIG: &str = "
[[listener]]
address = '127.0.0.1:0'
half_close = true
trusted_proxies = '127.0.0.1'
[[route]]
path_prefix = '/api'
strip_prefix = true
pool = 'web'
request_headers.set.x-b = '{header:x-a} {query:key} {cookie:key} {uri}'
response_headers.add.x-b = '{header:x-a} {path:2}'
[[route]]
path_regex = '^/old(.*)'
redirect = '{1}?{query}'
[[route]]
path_prefix = '/admin'
respond = 403
[pool.web]
request_buffer = 12
key = ['header:x-key', 'cookie:key', 'query:key', 'json:$.key', 'form:key', 'host + path:2']
learn = ['cookie:key', 'json:$.key']
max_held_keys = 100
pin = {}
upstream_header = 'x-upstream'
health = { interval = '1d' }
";
const OK: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";
const REQUESTS: [&str; 4] = [
    "GET / HTTP/1.1\r\nHost: h\r\nTE: trailers\r\n\r\n",
    "GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n",
    "HEAD / HTTP/1.1\r\nHost: h\r\n\r\n",
    "POST / HTTP/1.1\r\nHost: h\r\nContent-Length: 1\r\n\r\nx",
];
/// Rounds of the event loop, in which all that can happen without a timer does.
const TURNS: usize = 8;
const HANG: Duration = Duration::from_secs(60);

thread_local! {
    /// Never dropped, since its tasks would outlive the thread's other values.
    static RIG: &'static Rig = Box::leak(Box::new(Rig::start()));
}

struct Rig {
    runtime: LocalRuntime,
    proxy: Proxy,
    upstream: Rc<ScriptedUpstream>,
}

#[derive(Default)]
struct ScriptedUpstream {
    /// What to send in place of `OK`, before closing.
    script: RefCell<Option<Vec<u8>>>,
    heads: Cell<u64>,
    whole: Cell<u64>,
}

struct RunResult {
    /// What the client got.
    reply: Vec<u8>,
    /// The requests that the upstream saw the head of, and the end of.
    heads: u64,
    whole: u64,
    /// What Ringway counted.
    requests: u64,
    responses: u64,
    errors: u64,
}

/// The upstream sees exactly the requests that were counted, and the client gets their responses.
pub fn client(input: &[u8]) {
    let RunResult { reply, heads, whole, requests, responses, .. } =
        RIG.with(|it| it.run(input, None));
    assert!(responses <= whole && heads <= requests, "{responses} {whole} {heads} {requests}");
    // An HTTP/2 client can leave before its response, and an HTTP/1 client here never does.
    if reply.starts_with(b"HTTP/") || !input.trim_ascii_start().starts_with(b"PRI * HTTP/2") {
        let (mut rest, mut passed_on) = (&reply[..], 0);
        while let Some(head) = framing::head(&mut rest) {
            assert!(head.start.starts_with(b"HTTP/1."));
            passed_on +=
                u64::from(head.start.ends_with(b" 200 OK") && head.only("x-upstream").is_some());
            // The answer to a HEAD states a length too.
            if !rest.is_empty() && !rest.starts_with(b"HTTP/1.") {
                head.body(&mut rest).expect("a whole body");
            }
        }
        assert_eq!((responses, passed_on, rest), (whole, whole, &b""[..]));
    }
}

/// Whatever the upstream sends, it is asked once, and the client gets one response and no more.
/// The first byte chooses the request.
pub fn upstream(input: &[u8]) {
    let Some((&choice, response)) = input.split_first() else { return };
    let request = REQUESTS[usize::from(choice) % REQUESTS.len()];
    let outcome = RIG.with(|rig| rig.run(request.as_bytes(), Some(response.to_vec())));
    assert_eq!((outcome.whole, outcome.requests), (1, 1));
    assert!(outcome.responses <= 1 && outcome.responses + outcome.errors >= 1);

    let mut rest = &outcome.reply[..];
    let mut heads = std::iter::from_fn(|| framing::head(&mut rest));
    let Some(head) = heads.find(|head| head.start[9] != b'1') else {
        return assert!(outcome.errors > 0, "no response, and no error");
    };
    let has_body = !request.starts_with("HEAD") && !matches!(&head.start[9..12], b"204" | b"304");
    match if has_body { head.body(&mut rest) } else { Some(true) } {
        Some(true) => assert!(rest.is_empty(), "bytes after the response"),
        Some(false) => {}
        None => assert!(outcome.errors > 0, "a cut body, and no error"),
    }
}

impl Rig {
    fn start() -> Self {
        let (runtime, upstream) =
            (crate::net::runtime().unwrap(), Rc::<ScriptedUpstream>::default());
        let path = env::temp_dir().join(format!("ringway-fuzz-{}.sock", process::id()));
        let _ = fs::remove_file(&path);
        let proxy = runtime.block_on(async {
            let (listener, upstream) = (UnixListener::bind(&path).unwrap(), upstream.clone());
            spawn_local(async move {
                loop {
                    spawn_local(upstream.clone().serve(listener.accept().await.unwrap().0));
                }
            });
            Proxy::start(format!("{CONFIG}upstreams = 'unix:{}'", path.display())).await
        });
        Self { runtime, proxy, upstream }
    }

    fn run(&self, input: &[u8], script: Option<Vec<u8>>) -> RunResult {
        self.upstream.script.replace(script);
        let (before, mut reply) = (self.counts(), Vec::new());
        self.runtime.block_on(async {
            let (mut socket, serving) = self.proxy.connect();
            let (mut reader, mut writer) = socket.split();
            let sending = async {
                write_in_pieces(&mut writer, input).await;
                let _ = writer.shutdown().await;
            };
            let all = async { tokio::join!(sending, reader.read_to_end(&mut reply), serving).2 };
            timeout(HANG, all).await.expect("the connection's end").unwrap();
            settle().await;
        });
        let [requests, responses, errors, in_flight] = {
            let after = self.counts();
            std::array::from_fn(|index| after[index] - before[index])
        };
        assert_eq!(in_flight, 0);
        let (heads, whole) = (self.upstream.heads.take(), self.upstream.whole.take());
        RunResult { reply, heads, whole, requests, responses, errors }
    }

    fn counts(&self) -> [u64; 4] {
        let pool = &self.proxy.snapshot.load().pools[0];
        let (durations, upstream) =
            (&pool.members.counts.of(0).durations, pool.members[0].upstream.counts.of(0));
        [
            durations.buckets.iter().map(|count| count.get()).sum(),
            upstream.responses.iter().map(|count| count.get()).sum(),
            Failure::ALL.iter().map(|&failure| upstream.errors.of(failure).get()).sum(),
            upstream.in_flight.get(),
        ]
    }
}

impl ScriptedUpstream {
    async fn serve(self: Rc<Self>, mut socket: UnixStream) {
        let (mut received, mut has_head) = (Vec::new(), false);
        while let Ok(1..) = socket.read_buf(&mut received).await {
            let mut rest = &received[..];
            let Some(head) = framing::head(&mut rest) else { continue };
            let words = head.start.split(|&byte| byte == b' ').count();
            assert!(words == 3 && head.start.ends_with(b" HTTP/1.1"), "a bad request line");
            assert!(head.only("host").is_some() && head.only("x-forwarded-for").is_some());
            self.heads.update(|count| count + u64::from(!has_head));
            has_head = head.body(&mut rest).is_none();
            if has_head {
                continue;
            }
            assert!(rest.is_empty(), "bytes after a request");
            self.whole.update(|count| count + 1);
            received.clear();
            let script = self.script.borrow().clone();
            match script {
                Some(script) => return write_in_pieces(&mut socket, &script).await,
                None => drop(socket.write_all(OK).await),
            }
        }
    }
}

/// The bytes themselves choose where they are split.
async fn write_in_pieces(socket: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) {
    let size = 1 + bytes.len() / 8 + crc32fast::hash(bytes) as usize % (bytes.len() + 1);
    for piece in bytes.chunks(size) {
        let _ = socket.write_all(piece).await;
        settle().await;
    }
}

async fn settle() {
    for _ in 0..TURNS {
        yield_now().await;
    }
}
