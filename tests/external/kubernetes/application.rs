//! A server with sessions in memory, which stands in for the containers of `app.yaml`.

use std::collections::HashSet;
use std::convert::Infallible;
use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use http::{Method, Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use testkit::{Body, full};
use tokio::net::TcpListener;
use tokio::task::{JoinHandle, JoinSet};

pub const PORT: u16 = 8080;

/// POST starts the session of `X-User-Id`, and DELETE ends it. It answers with its name, and with
/// 401 for a session that it does not have.
pub struct Application {
    /// How many it has accepted, those of health checks too.
    pub connections: Arc<AtomicUsize>,
    task: JoinHandle<()>,
}

impl Application {
    pub async fn start(name: &str, ip: Ipv4Addr) -> Self {
        let listener = TcpListener::bind((ip, PORT)).await.unwrap();
        let name = name.to_owned();
        let sessions = Arc::<Mutex<HashSet<String>>>::default();
        let service = service_fn(move |request| {
            let response = respond(&name, &mut sessions.lock().unwrap(), &request);
            async { Ok::<_, Infallible>(response) }
        });
        let connections = Arc::<AtomicUsize>::default();
        let count = connections.clone();
        let task = tokio::spawn(async move {
            let mut open = JoinSet::new();
            while let Ok((socket, _)) = listener.accept().await {
                count.fetch_add(1, SeqCst);
                open.spawn(Builder::new().serve_connection(TokioIo::new(socket), service.clone()));
            }
        });
        Self { connections, task }
    }

    /// Closes the port and every connection.
    pub async fn stop(self) {
        self.task.abort();
        let _ = self.task.await;
    }
}

fn respond(
    name: &str,
    sessions: &mut HashSet<String>,
    request: &Request<Incoming>,
) -> Response<Body> {
    let user = request.headers().get("x-user-id").map(|user| user.to_str().unwrap());
    let is_known = user.is_none_or(|user| match *request.method() {
        Method::POST => sessions.insert(user.to_owned()),
        Method::DELETE => sessions.remove(user),
        _ => sessions.contains(user),
    });
    Response::builder()
        .status(if is_known { 200 } else { 401 })
        .body(full(name.to_owned()))
        .unwrap()
}
