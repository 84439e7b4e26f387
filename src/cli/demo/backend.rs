//! A backend that says who it is, and can be told to fail its health checks.

use std::cell::Cell;
use std::convert::Infallible;
use std::future::ready;
use std::rc::Rc;

use http::{Method, Request, Response, StatusCode};
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use crate::net::Acceptor;

pub(crate) async fn serve(mut acceptor: Acceptor, name: &'static str) {
    let healthy = Rc::new(Cell::new(true));
    loop {
        let Ok(socket) = TcpStream::from_std(acceptor.accept().await.0) else { continue };
        let healthy = healthy.clone();
        let service = service_fn(move |request| {
            ready(Ok::<_, Infallible>(respond(&request, name, &healthy)))
        });
        tokio::task::spawn_local(Builder::new().serve_connection(TokioIo::new(socket), service));
    }
}

fn respond<B>(request: &Request<B>, name: &str, healthy: &Cell<bool>) -> Response<String> {
    let mut response = Response::new(String::new());
    *response.body_mut() = match (request.method(), request.uri().path()) {
        (&Method::POST, "/fail") => {
            healthy.set(false);
            format!("{name} now fails its health checks\n")
        }
        (&Method::POST, "/recover") => {
            healthy.set(true);
            format!("{name} now passes its health checks\n")
        }
        (_, "/healthz") if healthy.get() => "ok\n".to_owned(),
        (_, "/healthz") => {
            *response.status_mut() = StatusCode::SERVICE_UNAVAILABLE;
            "failing on request\n".to_owned()
        }
        _ => {
            let user = request.headers().get("x-user-id").map(|user| user.as_bytes());
            let user = String::from_utf8_lossy(user.unwrap_or(b"a user without X-User-Id"));
            format!("{user} is served by {name}\n")
        }
    };
    response
}
