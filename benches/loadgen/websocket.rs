//! Both ends of a WebSocket that carries binary messages of one size. With a fixed key and fixed
//! frames they cost less than any proxy between them, which a general library would not.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use crate::head::{read_head, read_some};
use crate::{Result, connect, total};

const CONNECTIONS: u64 = 64;
const MESSAGE_BYTES: usize = 64;

// The example pair in RFC 6455, section 1.3.
const KEY: &str = "dGhlIHNhbXBsZSBub25jZQ==";
const ACCEPT: &str = "s3pPLMBiTxaQ9kYGzzhZRbK+xOo=";
const UPGRADE: &str = "Connection: Upgrade\r\nUpgrade: websocket";

const FINAL_BINARY: u8 = 0x82;
const MASKED: u8 = 0x80;
const CLIENT_HEADER: [u8; 2] = [FINAL_BINARY, MASKED | MESSAGE_BYTES as u8];
const SERVER_HEADER: [u8; 2] = [FINAL_BINARY, MESSAGE_BYTES as u8];

/// The header, the mask and the message.
type ClientFrame = [u8; 2 + 4 + MESSAGE_BYTES];
type ServerFrame = [u8; 2 + MESSAGE_BYTES];

pub async fn echo(mut stream: TcpStream) -> Result<()> {
    if !read_head(&mut stream).await?.contains(KEY) {
        return Err("not a WebSocket handshake".into());
    }
    let head = format!(
        "HTTP/1.1 101 Switching Protocols\r\n{UPGRADE}\r\nSec-WebSocket-Accept: {ACCEPT}\r\n\r\n"
    );
    stream.write_all(head.as_bytes()).await?;
    let mut frame: ClientFrame = [0; _];
    loop {
        stream.read_exact(&mut frame).await?;
        if !frame.starts_with(&CLIENT_HEADER) {
            return Err("not a message of the expected size".into());
        }
        stream.write_all(&answer_to(&frame)).await?;
    }
}

/// Keeps one message in flight on each connection, and counts the echoes.
pub async fn load(proxy: SocketAddr, duration: Duration) -> Result<u64> {
    let deadline = Instant::now() + duration;
    let mut clients = JoinSet::new();
    for room in 0..CONNECTIONS {
        clients.spawn(async move {
            let mut stream = open(proxy, room).await?;
            let mut echoes = 0;
            while Instant::now() < deadline {
                exchange(&mut stream).await?;
                echoes += 1;
            }
            Ok(echoes)
        });
    }
    total(clients).await
}

/// Opens connections that fall silent after one echo. It prints "open" once all are, and "closed"
/// for each that the proxy ends.
pub async fn idle(proxy: SocketAddr, connections: u64, at_once: NonZeroUsize) -> Result<()> {
    let mut openers = JoinSet::new();
    for first in 0..at_once.get() as u64 {
        openers.spawn(async move {
            for room in (first..connections).step_by(at_once.get()) {
                let mut stream = open(proxy, room).await?;
                exchange(&mut stream).await?;
                tokio::spawn(report_close(stream));
            }
            Ok(0)
        });
    }
    total(openers).await?;
    println!("open");
    std::future::pending().await
}

async fn report_close(mut stream: TcpStream) {
    // A close frame, the end of the stream and a reset all mean the same here.
    let _ = stream.read_u8().await;
    println!("closed");
}

async fn open(proxy: SocketAddr, room: u64) -> Result<TcpStream> {
    let mut stream = connect(proxy).await?;
    let request = format!(
        "GET /stream/{room} HTTP/1.1\r\nHost: localhost\r\n{UPGRADE}\r\n\
         Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: {KEY}\r\n\r\n"
    );
    stream.write_all(request.as_bytes()).await?;
    let head = read_head(&mut stream).await?;
    if !head.starts_with("HTTP/1.1 101") || !head.contains(ACCEPT) {
        return Err(format!("the upgrade was answered with {:?}", head.lines().next()).into());
    }
    Ok(stream)
}

async fn exchange(stream: &mut TcpStream) -> Result<()> {
    let mut frame: ClientFrame = [0; _];
    fastrand::fill(&mut frame);
    frame[..2].copy_from_slice(&CLIENT_HEADER);
    stream.write_all(&frame).await?;
    // A read that does not fill its buffer tells tokio that no second one is needed.
    let mut buffer = [0; 2 * size_of::<ServerFrame>()];
    let mut length = 0;
    while length < size_of::<ServerFrame>() {
        length += read_some(stream, &mut buffer[length..]).await?;
    }
    if buffer[..length] != answer_to(&frame) {
        return Err("an echo differs from its message".into());
    }
    Ok(())
}

fn answer_to(frame: &ClientFrame) -> ServerFrame {
    let (mask, message) = frame[2..].split_at(4);
    std::array::from_fn(|index| match index.checked_sub(2) {
        None => SERVER_HEADER[index],
        Some(offset) => message[offset] ^ mask[offset % 4],
    })
}
