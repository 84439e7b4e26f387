//! The admin listener: metrics, probes, the status API and its page. All of it is read-only.

mod api;
mod exposition;
mod metrics;
mod page;
mod usage;

use std::convert::Infallible;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use http_body_util::Full;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpStream;
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};

pub(crate) use api::{KeyLocation, status};

use crate::net::{Acceptor, ListenSocket};
use crate::process::{Phase, Process};
use crate::runtime::supervision;

const MAX_CONNECTIONS: usize = 256;
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
/// After this long a connection is asked to close. It is cut `HEADER_TIMEOUT` later.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(60);
/// When the listener closes, how long a connection stays open for a request that is on its way.
const CLOSING_GRACE: Duration = Duration::from_millis(500);
const TEXT: &str = "text/plain; charset=utf-8";
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    connect-src 'self'; img-src 'self' data:; base-uri 'none'; frame-ancestors 'none'";

pub(crate) async fn serve(socket: ListenSocket, process: Rc<Process>) {
    let mut acceptor = Acceptor::new(socket);
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    // The sender is dropped with this future, when the listener closes.
    let (_is_open, closed) = watch::channel(());
    while let Ok(permit) = permits.clone().acquire_owned().await {
        let Ok(socket) = TcpStream::from_std(acceptor.accept().await.0) else { continue };
        let process = process.clone();
        let closed = closed.clone();
        tokio::task::spawn_local(async move {
            serve_connection(socket, &process, closed).await;
            drop(permit);
        });
    }
}

async fn serve_connection(socket: TcpStream, process: &Process, mut closed: watch::Receiver<()>) {
    let service =
        service_fn(|request| std::future::ready(Ok::<_, Infallible>(respond(&request, process))));
    let connection = Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIMEOUT)
        .serve_connection(TokioIo::new(socket), service);
    let mut connection = std::pin::pin!(connection);
    // After an upgrade, a scraper has to reconnect to reach the new process.
    let listener_closed = async {
        let _ = closed.changed().await;
        sleep(CLOSING_GRACE).await;
    };
    tokio::select! {
        _ = connection.as_mut() => return,
        _ = timeout(CONNECTION_LIFETIME, listener_closed) => {}
    }
    connection.as_mut().graceful_shutdown();
    let _ = timeout(HEADER_TIMEOUT, connection).await;
}

fn respond<B>(request: &Request<B>, process: &Process) -> Response<Full<Bytes>> {
    if ![Method::GET, Method::HEAD].contains(request.method()) {
        let mut response =
            reply(StatusCode::METHOD_NOT_ALLOWED, TEXT, "the admin listener is read-only\n");
        response.headers_mut().insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
        return response;
    }
    let query = request.uri().query().unwrap_or_default();
    let json = |result: Result<serde_json::Value, api::ApiError>| {
        let (status, value) = match result {
            Ok(value) => (StatusCode::OK, value),
            Err(api::ApiError { status, message }) => {
                (status, serde_json::json!({ "error": message }))
            }
        };
        reply(status, "application/json", format!("{value}\n"))
    };
    match request.uri().path() {
        "/metrics" => reply(StatusCode::OK, exposition::CONTENT_TYPE, metrics::render(process)),
        "/healthz" if supervision::lost().is_some() => {
            reply(StatusCode::SERVICE_UNAVAILABLE, TEXT, "a vital part has died\n")
        }
        "/healthz" => reply(StatusCode::OK, TEXT, "ok\n"),
        "/readyz" => match process.phase.get() {
            Phase::Ready if let Some(awaited) = process.sources.awaited() => {
                reply(StatusCode::SERVICE_UNAVAILABLE, TEXT, format!("waiting for {awaited}\n"))
            }
            Phase::Ready => reply(StatusCode::OK, TEXT, "ready\n"),
            Phase::Starting => reply(StatusCode::SERVICE_UNAVAILABLE, TEXT, "starting\n"),
            Phase::Stopping => reply(StatusCode::SERVICE_UNAVAILABLE, TEXT, "stopping\n"),
        },
        "/api/status" => json(Ok(api::status(process))),
        "/api/locate" => json(api::locate(&process.snapshot(), query)),
        "/api/usage" => json(api::usage(process, query)),
        "/api/ring" => json(api::ring(&process.snapshot(), query)),
        path => match page::asset(path) {
            Some((content_type, text)) => reply(StatusCode::OK, content_type, text),
            None => reply(StatusCode::NOT_FOUND, TEXT, "not found; the status page is at /\n"),
        },
    }
}

fn reply(
    status: StatusCode,
    content_type: &'static str,
    body: impl Into<Bytes>,
) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, text)| (name, HeaderValue::from_static(text))));
    response
}
