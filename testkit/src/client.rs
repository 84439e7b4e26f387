//! Clients that never retry.

use std::net::SocketAddr;

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::{Body, full, soon};

pub enum Connection {
    Http1(http1::SendRequest<Body>),
    Http2(http2::SendRequest<Body>),
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Reply {
    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap()
    }
}

impl Connection {
    pub async fn http1(address: SocketAddr) -> Self {
        Self::over(Self::socket(address).await, false).await
    }

    pub async fn http2(address: SocketAddr) -> Self {
        Self::over(Self::socket(address).await, true).await
    }

    pub async fn socket(address: SocketAddr) -> TcpStream {
        let socket = TcpStream::connect(address).await.unwrap();
        socket.set_nodelay(true).unwrap();
        socket
    }

    pub async fn over(
        io: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        http2: bool,
    ) -> Self {
        let io = TokioIo::new(io);
        if http2 {
            let mut builder = http2::Builder::new(TokioExecutor::new());
            let (sender, connection) =
                builder.max_header_list_size(1 << 20).handshake(io).await.unwrap();
            tokio::spawn(connection);
            return Self::Http2(sender);
        }
        let (sender, connection) =
            http1::Builder::new().max_headers(2000).handshake(io).await.unwrap();
        tokio::spawn(connection.with_upgrades());
        Self::Http1(sender)
    }

    /// Returns with the response's head. A request without a host is for `example.test`.
    pub async fn open(&mut self, mut request: Request<Body>) -> hyper::Result<Response<Incoming>> {
        let sent = async {
            match self {
                Self::Http1(sender) => {
                    request.headers_mut().entry("host").or_insert("example.test".parse().unwrap());
                    sender.ready().await?;
                    sender.send_request(request).await
                }
                Self::Http2(sender) => {
                    if request.uri().host().is_none() {
                        let host = request.headers_mut().remove("host");
                        let host =
                            host.as_ref().map_or("example.test", |host| host.to_str().unwrap());
                        *request.uri_mut() =
                            format!("http://{host}{}", request.uri()).parse().unwrap();
                    }
                    sender.send_request(request).await
                }
            }
        };
        soon("a response", sent).await
    }

    pub async fn try_send(
        &mut self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: impl Into<Bytes>,
    ) -> hyper::Result<Reply> {
        let request = Request::builder().method(method).uri(target);
        let request =
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let (head, body) = self.open(request.body(full(body)).unwrap()).await?.into_parts();
        let body = soon("a response's body", body.collect()).await?.to_bytes();
        Ok(Reply { status: head.status.as_u16(), headers: head.headers, body })
    }

    pub async fn send(
        &mut self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: impl Into<Bytes>,
    ) -> Reply {
        self.try_send(method, target, headers, body).await.unwrap()
    }

    pub async fn get(&mut self, target: &str, headers: &[(&str, &str)]) -> Reply {
        self.send("GET", target, headers, "").await
    }
}

/// One GET on a connection of its own.
pub async fn get(address: SocketAddr, target: &str, headers: &[(&str, &str)]) -> Reply {
    Connection::http1(address).await.get(target, headers).await
}

/// Writes `request` as it is, and reads until the server closes.
pub async fn raw(address: SocketAddr, request: impl AsRef<[u8]>) -> String {
    let (mut socket, mut response) = (Connection::socket(address).await, Vec::new());
    socket.write_all(request.as_ref()).await.unwrap();
    soon("the connection to close", socket.read_to_end(&mut response)).await.unwrap();
    String::from_utf8_lossy(&response).into_owned()
}
