//! Peers that write HTTP byte by byte.

use std::net::SocketAddr;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::*;

pub const GET: &str = "GET / HTTP/1.1\r\nHost: x\r\n\r\n";
pub const LAST_GET: &str = "GET /last HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n";

/// A connection with or without TLS.
pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Duplex for T {}

pub async fn write(socket: &mut impl Duplex, bytes: impl AsRef<[u8]>) {
    socket.write_all(bytes.as_ref()).await.unwrap();
    socket.flush().await.unwrap();
}

pub async fn connect_and_write(address: SocketAddr, bytes: impl AsRef<[u8]>) -> TcpStream {
    let mut socket = Connection::socket(address).await;
    write(&mut socket, bytes).await;
    socket
}

/// Reads through `end`, or to the connection's end.
pub async fn read_until(socket: &mut impl Duplex, end: &str) -> String {
    let mut read = Vec::new();
    while !read.ends_with(end.as_bytes())
        && let Ok(byte) = soon(end, socket.read_u8()).await
    {
        read.push(byte);
    }
    String::from_utf8_lossy(&read).into_owned()
}

pub async fn read_head(socket: &mut impl Duplex) -> String {
    read_until(socket, "\r\n\r\n").await
}

pub async fn read_to_close(socket: &mut impl Duplex) -> std::io::Result<Vec<u8>> {
    let mut read = Vec::new();
    soon("the connection to close", socket.read_to_end(&mut read)).await.map(|_| read)
}

/// Answers one request with `response`, and closes.
pub fn canned(response: &'static str) -> Backend {
    Backend::raw("a", move |mut socket| async move {
        read_head(&mut socket).await;
        let _ = socket.write_all(response.as_bytes()).await;
    })
}

/// The status of each HTTP/1 response in `text`.
pub fn statuses(text: &str) -> Vec<u16> {
    text.split("HTTP/1.").skip(1).map(|rest| rest[2..5].parse().unwrap()).collect()
}

pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const RST_STREAM: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const PING: u8 = 6;
pub const GOAWAY: u8 = 7;
pub const ACK: u8 = 1;
/// `:status: 200` in HPACK.
pub const OK_BLOCK: &[u8] = b"\x88";
pub const END_STREAM: u8 = 1;
pub const END_HEADERS: u8 = 4;
/// END_STREAM and END_HEADERS.
pub const WHOLE_MESSAGE: u8 = 5;
/// `GET http://x/` in HPACK.
pub const GET_BLOCK: &[u8] = b"\x82\x86\x84\x01\x01x";

pub struct RawFrame {
    pub kind: u8,
    pub flags: u8,
    pub stream: u32,
    pub payload: Bytes,
}

pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

pub fn greeting(settings: &[u8]) -> Vec<u8> {
    [PREFACE, &frame(SETTINGS, 0, 0, settings)].concat()
}

/// The next HTTP/2 frame, unless the connection ends first.
pub async fn any_frame(socket: &mut impl Duplex) -> Option<RawFrame> {
    let mut head = [0; 9];
    socket.read_exact(&mut head).await.ok()?;
    let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
    socket.read_exact(&mut payload).await.ok()?;
    let stream = u32::from_be_bytes([head[5], head[6], head[7], head[8]]);
    Some(RawFrame { kind: head[3], flags: head[4], stream, payload: payload.into() })
}

/// Skips frames until one of this kind arrives.
pub async fn next_frame(socket: &mut impl Duplex, kind: u8) -> Option<RawFrame> {
    loop {
        let frame = soon("a frame", any_frame(socket)).await?;
        if frame.kind == kind {
            return Some(frame);
        }
    }
}

/// An HTTP/2 server's side of the handshake.
pub async fn greet_client(socket: &mut impl Duplex) -> Option<()> {
    socket.read_exact(&mut [0; PREFACE.len()]).await.ok()?;
    next_frame(socket, SETTINGS).await?;
    let settings = [frame(SETTINGS, 0, 0, b""), frame(SETTINGS, ACK, 0, b"")];
    socket.write_all(&settings.concat()).await.ok()
}
