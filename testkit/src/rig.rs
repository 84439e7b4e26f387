//! Ringway between a client and an upstream that a test moves one step at a time.

use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tempfile::TempDir;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

use crate::tls::{Authority, Leaf, handshake, tls_client, tls_server};
use crate::wire::Duplex;
use crate::*;

#[derive(Debug, Clone, Copy)]
pub struct Side {
    pub http2: bool,
    pub tls: bool,
}

pub const H1: Side = Side { http2: false, tls: false };
pub const H2: Side = Side { http2: true, tls: false };
pub const H1_TLS: Side = Side { http2: false, tls: true };
pub const H2_TLS: Side = Side { http2: true, tls: true };
/// Every combination of versions: the client's side, then the upstream's.
pub const PAIRS: [(Side, Side); 4] = [(H1, H1), (H1, H2), (H2, H1), (H2, H2)];

/// A request that has reached the upstream.
pub struct Call {
    pub head: Parts,
    pub body: Incoming,
    pub responder: Responder,
    /// Ringway's port on this connection, which tells the upstream's connections apart.
    pub port: u16,
}

pub struct Responder(pub oneshot::Sender<Response<Body>>);

impl Responder {
    pub fn send(self, status: u16, body: Body) {
        let _ = self.0.send(Response::builder().status(status).body(body).unwrap());
    }
}

pub struct Rig {
    pub ringway: Ringway,
    authority: Authority,
    pub calls: mpsc::UnboundedReceiver<Call>,
    client: Side,
    _backend: Backend,
}

/// A pool's settings for TLS, whose first handshake can take seconds on a busy machine.
pub const PATIENT_HANDSHAKES: &str = "connect_timeout = \"30s\"\nhealth = { timeout = \"30s\" }";
/// The most streams that the upstream takes on a connection.
pub const UPSTREAM_STREAMS: usize = 4;

impl Rig {
    /// It has one worker, so all requests share upstream connections.
    pub async fn start((client, upstream): (Side, Side), listener: &str, pool: &str) -> Self {
        eprintln!("client: {client:?}, upstream: {upstream:?}");
        let (directory, authority) = (TempDir::new().unwrap(), Authority::new("root", None));
        let (mut listener, mut pool) = (listener.to_owned(), pool.to_owned());
        let leaf = authority.issue("example.test");
        if client.tls {
            listener += &format!("\ncertificates = [{}]", leaf.write(directory.path(), "site"));
        }
        if upstream.tls {
            authority.write(directory.path());
            pool += "\ntls = { ca = \"ca.pem\", server_name = \"example.test\" }\n";
            pool += PATIENT_HANDSHAKES;
        }
        if upstream.http2 {
            pool += "\nprotocol = \"http2\"";
        }
        let (backend, calls) = scripted_upstream(upstream, &leaf);
        let text = config(&listener, &format!("{pool}\n{}", Backend::upstreams([&backend])));
        let text = with_access_log(&text, "access.log").replace("workers = 2", "workers = 1");
        let ringway = Ringway::start_in(directory, &text).await;
        Self { ringway, authority, calls, client, _backend: backend }
    }

    pub async fn connect(&self) -> Connection {
        self.connect_over(Connection::socket(self.ringway.address()).await).await
    }

    pub async fn connect_over(&self, socket: TcpStream) -> Connection {
        Connection::over(self.stream_over(socket).await, self.client.http2).await
    }

    /// A client's connection, for a test that speaks HTTP by itself.
    pub async fn stream(&self) -> Box<dyn Duplex> {
        self.stream_over(Connection::socket(self.ringway.address()).await).await
    }

    pub async fn stream_over(&self, socket: TcpStream) -> Box<dyn Duplex> {
        if !self.client.tls {
            return Box::new(socket);
        }
        let client = tls_client(&self.authority, rustls::ALL_VERSIONS, self.client.http2);
        Box::new(handshake(&client, socket, "example.test").await.unwrap())
    }

    /// Makes one whole exchange, and gives the port of the upstream connection that it took.
    pub async fn port_for(
        &mut self,
        client: &mut Connection,
        method: &str,
        headers: &[(&str, &str)],
    ) -> u16 {
        let answer = async {
            let call = self.call().await;
            call.responder.send(200, full(""));
            call.port
        };
        let (reply, port) = tokio::join!(client.send(method, "/", headers, ""), answer);
        assert_eq!(reply.status, 200);
        port
    }

    /// Sends a request on a connection of its own, which closes after the exchange.
    pub async fn send(&self, request: Request<Body>) -> Pending {
        let mut connection = self.connect().await;
        Pending(tokio::spawn(async move { connection.open(request).await }))
    }

    pub async fn call(&mut self) -> Call {
        soon("a request at the upstream", self.calls.recv()).await.unwrap()
    }

    /// Sends a request, and waits until the upstream has its head.
    pub async fn begin(&mut self, request: Request<Body>) -> (Pending, Call) {
        (self.send(request).await, self.call().await)
    }
}

pub struct Pending(pub JoinHandle<hyper::Result<Response<Incoming>>>);

impl Pending {
    pub async fn response(self) -> Response<Incoming> {
        self.0.await.unwrap().unwrap()
    }
}

pub fn scripted_upstream(side: Side, leaf: &Leaf) -> (Backend, mpsc::UnboundedReceiver<Call>) {
    let acceptor = tls_server(leaf, side.http2);
    let (calls, received) = mpsc::unbounded_channel();
    let backend = Backend::raw("a", move |socket| {
        let (acceptor, calls) = (acceptor.clone(), calls.clone());
        async move {
            let port = socket.peer_addr().map_or(0, |peer| peer.port());
            if !side.tls {
                serve(socket, side, port, calls).await;
            } else if let Ok(stream) = acceptor.accept(socket).await {
                serve(stream, side, port, calls).await;
            }
        }
    });
    (backend, received)
}

async fn serve(
    io: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    side: Side,
    port: u16,
    calls: mpsc::UnboundedSender<Call>,
) {
    let service = service_fn(move |request: Request<Incoming>| {
        let ((head, body), (responder, response)) = (request.into_parts(), oneshot::channel());
        let _ = calls.send(Call { head, body, responder: Responder(responder), port });
        response
    });
    let io = TokioIo::new(io);
    let _ = if side.http2 {
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder.max_header_list_size(1 << 20).max_concurrent_streams(UPSTREAM_STREAMS as u32);
        builder.serve_connection(io, service).await
    } else {
        http1::Builder::new().max_headers(2000).serve_connection(io, service).with_upgrades().await
    };
}

pub fn request(method: &str, headers: &[(&str, &str)], body: Body) -> Request<Body> {
    let add = |request: http::request::Builder, (name, value): &(&str, &str)| {
        request.header(*name, *value)
    };
    headers.iter().fold(Request::builder().method(method), add).body(body).unwrap()
}

pub fn empty_get() -> Request<Body> {
    request("GET", &[], full(""))
}

/// The writing end of a body. Dropping it ends the body.
pub struct Feed(pub mpsc::UnboundedSender<Result<Frame<Bytes>, BodyError>>);

type BodyError = Box<dyn std::error::Error + Send + Sync>;

impl Feed {
    pub fn new() -> (Self, Body) {
        let (sender, mut frames) = mpsc::unbounded_channel();
        let frames = futures_util::stream::poll_fn(move |cx| frames.poll_recv(cx));
        (Self(sender), StreamBody::new(frames).boxed_unsync())
    }

    pub fn send(&self, data: impl Into<Bytes>) {
        let _ = self.0.send(Ok(Frame::data(data.into())));
    }

    pub fn fail(self, error: impl Into<BodyError>) {
        let _ = self.0.send(Err(error.into()));
    }

    /// Queues more than all the buffers and windows on the way can hold.
    pub fn flood(&self) {
        let block = Bytes::from(vec![b'x'; 1 << 20]);
        (0..256).for_each(|_| self.send(block.clone()));
    }

    pub async fn wait_until_dropped(&self) {
        soon("the body to be dropped", self.0.closed()).await;
    }
}

pub async fn read_all(body: Incoming) -> hyper::Result<Bytes> {
    Ok(soon("a body's end", body.collect()).await?.to_bytes())
}

pub async fn next_data(body: &mut Incoming) -> Bytes {
    soon("a part of a body", body.frame()).await.unwrap().unwrap().into_data().unwrap()
}

/// Ringway in front of `backend` alone.
pub async fn in_front_of(backend: &Backend, listener: &str, pool: &str) -> Ringway {
    Ringway::start(&config(listener, &format!("{pool}\n{}", Backend::upstreams([backend])))).await
}

pub async fn wait_until_nothing_is_in_flight(ringway: &Ringway) {
    ringway.wait_for_metric("ringway_upstream_in_flight", &[], 0.0).await;
}

/// Waits until no request is in flight and no client is connected.
pub async fn settle(ringway: &Ringway) {
    wait_until_nothing_is_in_flight(ringway).await;
    ringway.wait_for_metric("ringway_listener_connections", &[], 0.0).await;
}

pub fn with_access_log(config: &str, destination: &str) -> String {
    with_server(config, &format!("access_log = \"{destination}\""))
}

/// Waits for `count` lines in `access.log`.
pub async fn access_lines(ringway: &Ringway, count: usize) -> Vec<serde_json::Value> {
    let read = || std::fs::read_to_string(ringway.path("access.log")).unwrap_or_default();
    eventually("the access log", async || read().matches('\n').count() >= count).await;
    read().lines().take(count).map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[track_caller]
pub fn assert_refused(response: &Response<Incoming>, status: u16, cause: &str) {
    let explanation = response.headers()["proxy-status"].to_str().unwrap();
    assert_eq!(response.status(), status, "{explanation}");
    assert!(explanation.ends_with(&format!("details=\"{cause}\"")), "{explanation}");
}
