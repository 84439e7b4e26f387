//! Upstreams that share a port and differ in their loopback address, as DNS discovery needs.

use std::convert::Infallible;
use std::net::Ipv4Addr;

use http::Response;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::{Port, full};

/// Each pod answers with its own IP address.
pub struct Pods {
    pub port: u16,
    _reserved: Port,
    _serving: JoinSet<()>,
}

pub fn ip(pod: u8) -> Ipv4Addr {
    Ipv4Addr::new(127, 0, 1, pod)
}

impl Pods {
    /// Starts the pods 1 to `count`.
    pub async fn start(count: u8) -> Self {
        let (reserved, mut serving) = (Port::reserve(), JoinSet::new());
        let port = reserved.address.port();
        for ip in (1..=count).map(ip) {
            let listener = TcpListener::bind((ip, port)).await.unwrap();
            let answer =
                move |_| async move { Ok::<_, Infallible>(Response::new(full(ip.to_string()))) };
            serving.spawn(async move {
                while let Ok((socket, _)) = listener.accept().await {
                    let io = TokioIo::new(socket);
                    tokio::spawn(Builder::new().serve_connection(io, service_fn(answer)));
                }
            });
        }
        Self { port, _reserved: reserved, _serving: serving }
    }

    /// The pool setting that finds these under `name`.
    pub fn discover(&self, name: &str) -> String {
        format!("upstreams = [{{ discover = \"{name}:{}\" }}]", self.port)
    }
}
