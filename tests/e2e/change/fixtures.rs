//! Upstreams with long-lived work, certificates, and short ways to configure them.

use std::net::SocketAddr;
use std::path::Path;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{Request, Response};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use serde_json::Value;
use testkit::keys::{KEY, listening_on};
use testkit::tls::{CERTIFICATES, Leaf, handshake};
use testkit::websocket::{self, WebSocket};
use testkit::{Backend, Connection, Reply, Ringway, config, eventually, full, soon};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::task::JoinHandle;

pub const QUICK_CHECKS: &str =
    "health = { path = \"/healthz\", interval = \"50ms\", timeout = \"10s\" }";
/// A [`SlowBackend`] answers no such check until it is released.
pub const HELD_CHECKS: &str = "health = { path = \"/wait\", timeout = \"1m\", interval = \"1m\" }";

/// A pool of `backends`, keyed by `x-user`, with the further `settings`.
pub fn pool<'a>(backends: impl IntoIterator<Item = &'a Backend>, settings: &str) -> String {
    format!("{KEY}\n{}\n{settings}", Backend::upstreams(backends))
}

/// A whole configuration with only `backend`.
pub fn serving(backend: &Backend) -> String {
    config("", &pool([backend], ""))
}

/// As [`serving`], with the listener on `address`.
pub fn serving_on(address: impl std::fmt::Display, backend: &Backend) -> String {
    listening_on(address, &serving(backend))
}

pub async fn upstream_status(ringway: &Ringway, name: &str) -> Value {
    let status = ringway.status().await;
    let upstreams = status["pools"][0]["upstreams"].as_array().unwrap();
    upstreams.iter().find(|upstream| upstream["name"] == name).expect(name).clone()
}

pub async fn wait_until_served_by(ringway: &Ringway, name: &str) {
    eventually(name, async || ringway.get("/", &[]).await.text() == name).await;
}

pub async fn wait_until_refused(address: SocketAddr) {
    eventually("the port to close", async || TcpStream::connect(address).await.is_err()).await;
}

/// Answers with its name, but holds `/wait` and the end of `/download` until it is released.
pub struct SlowBackend {
    pub backend: Backend,
    released: watch::Sender<bool>,
    arrived: watch::Receiver<usize>,
}

impl SlowBackend {
    pub fn start(name: &'static str) -> Self {
        let ((released, release), (arrivals, arrived)) = (watch::channel(false), watch::channel(0));
        let backend = Backend::with(name, move |request| {
            let (mut release, arrivals) = (release.clone(), arrivals.clone());
            let held = async move {
                let _ = release.wait_for(|&released| released).await;
                name
            };
            async move {
                match request.uri().path() {
                    websocket::PATH => websocket::accept(request),
                    "/wait" => {
                        arrivals.send_modify(|count| *count += 1);
                        Response::new(full(held.await))
                    }
                    "/download" => {
                        let parts = stream::iter(["from "]).chain(stream::once(held));
                        let frames = parts.map(|text| Ok(Frame::data(Bytes::from(text))));
                        Response::new(StreamBody::new(frames).boxed_unsync())
                    }
                    _ => Response::new(full(name)),
                }
            }
        });
        Self { backend, released, arrived }
    }

    pub fn release(&self) {
        self.released.send_replace(true);
    }

    /// Sends a request for `/wait`, and returns once it has reached the backend.
    pub async fn hold(&self, mut connection: Connection) -> JoinHandle<hyper::Result<Reply>> {
        let (mut arrived, before) = (self.arrived.clone(), *self.arrived.borrow());
        let reply =
            tokio::spawn(async move { connection.try_send("POST", "/wait", &[], "x").await });
        soon("the request to arrive", arrived.wait_for(|&count| count > before)).await.unwrap();
        reply
    }
}

/// A waiting request, a download and a WebSocket, all at one [`SlowBackend`].
pub struct InFlight {
    request: JoinHandle<hyper::Result<Reply>>,
    download: Response<Incoming>,
    socket: WebSocket,
}

impl InFlight {
    pub async fn begin(ringway: &Ringway, at: &SlowBackend) -> Self {
        let request = at.hold(ringway.connect().await).await;
        let download = Request::get("/download").body(full("")).unwrap();
        let download = ringway.connect().await.open(download).await.unwrap();
        Self { request, download, socket: WebSocket::open(ringway.address(), "1").await.0 }
    }

    /// Asserts that all of it ends well, and gives the waiting request's reply.
    pub async fn finish(mut self, at: &SlowBackend) -> Reply {
        assert!(self.socket.echoes().await, "the WebSocket was closed");
        at.release();
        let download = soon("the download", self.download.collect()).await.unwrap().to_bytes();
        assert_eq!(download, format!("from {}", at.backend.name));
        let reply = self.request.await.unwrap().unwrap();
        assert_eq!(reply.text(), at.backend.name);
        reply
    }
}

pub struct Certificate(Leaf);

impl Certificate {
    /// Writes a new one where [`CERTIFICATES`] looks for it.
    pub fn issue(directory: &Path) -> Self {
        Self(Leaf::write_new(directory, "example.test"))
    }

    /// `None` unless `address` presents this certificate.
    pub async fn connect(&self, address: SocketAddr) -> Option<Connection> {
        let socket = Connection::socket(address).await;
        let stream = handshake(&self.0.client(false), socket, "example.test").await.ok()?;
        Some(Connection::over(stream, false).await)
    }

    pub async fn wait_until_served(&self, address: SocketAddr) {
        eventually("the certificate", async || self.connect(address).await.is_some()).await;
    }
}

/// Serves `pool` over TLS.
pub async fn start_with_tls(pool: &str) -> (Ringway, Certificate) {
    let directory = tempfile::TempDir::new().unwrap();
    let certificate = Certificate::issue(directory.path());
    (Ringway::start_in(directory, &config(CERTIFICATES, pool)).await, certificate)
}
