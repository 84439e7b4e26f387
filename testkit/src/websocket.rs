//! Both ends of an echoing WebSocket.

use std::net::SocketAddr;

use futures_util::{SinkExt, StreamExt};
use http::{HeaderMap, Request, Response};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::Role;
use tokio_tungstenite::{WebSocketStream, client_async};

use crate::{Body, Connection, full, soon};

pub const PATH: &str = "/socket";

pub fn accept(request: Request<Incoming>) -> Response<Body> {
    let key = derive_accept_key(request.headers()["sec-websocket-key"].as_bytes());
    tokio::spawn(async move {
        let Ok(upgraded) = hyper::upgrade::on(request).await else { return };
        let io = TokioIo::new(upgraded);
        let (back, messages) =
            WebSocketStream::from_raw_socket(io, Role::Server, None).await.split();
        let _ = messages.forward(back).await;
    });
    let response = Response::builder().status(101).header("sec-websocket-accept", key);
    response.header("connection", "upgrade").header("upgrade", "websocket").body(full("")).unwrap()
}

pub struct WebSocket(WebSocketStream<TcpStream>);

impl WebSocket {
    /// Returns the socket and the headers of the 101 response.
    pub async fn open(address: SocketAddr, user: &str) -> (Self, HeaderMap) {
        let mut request = format!("ws://{address}{PATH}").into_client_request().unwrap();
        request.headers_mut().insert("x-user", user.parse().unwrap());
        let opening = client_async(request, Connection::socket(address).await);
        let (stream, response) = soon("a WebSocket to open", opening).await.unwrap();
        (Self(stream), response.into_parts().0.headers)
    }

    pub async fn echoes(&mut self) -> bool {
        let message = Message::text("still there?");
        self.0.send(message.clone()).await.is_ok()
            && soon("an echo", self.0.next()).await.and_then(Result::ok) == Some(message)
    }

    /// Waits for the other end to close, and gives the code of its Close frame.
    pub async fn closing_code(&mut self) -> Option<u16> {
        match soon("a WebSocket to close", self.0.next()).await {
            Some(Ok(Message::Close(frame))) => frame.map(|frame| frame.code.into()),
            _ => None,
        }
    }
}
