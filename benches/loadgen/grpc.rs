//! Both ends of a unary gRPC call that echoes its message. The method's name carries the key.

use std::net::SocketAddr;
use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use bytes::{BufMut, Bytes};
use h2::RecvStream;
use h2::client::SendRequest;
use h2::server::SendResponse;
use http::header::{CONTENT_TYPE, TE};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, StatusCode};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use crate::{Result, connect, total};

const CONNECTIONS: u64 = 8;
const LOAD_STREAMS: u64 = 16;
/// More streams mean more calls for each system call, which filling millions of keys needs.
const FILL_STREAMS: u64 = 64;
const MESSAGE_BYTES: u8 = 64;

const GRPC: HeaderValue = HeaderValue::from_static("application/grpc");
const STATUS: HeaderName = HeaderName::from_static("grpc-status");
const OK: HeaderValue = HeaderValue::from_static("0");

#[derive(Clone, Copy)]
enum Kind {
    Echo,
    /// A GET that is answered with 204: the cheapest way to show a proxy a key.
    Touch,
}

pub async fn echo(stream: TcpStream) -> Result<()> {
    let mut connection = h2::server::handshake(stream).await?;
    while let Some(call) = connection.accept().await {
        let (request, respond) = call?;
        tokio::spawn(answer(request.into_body(), respond));
    }
    Ok(())
}

async fn answer(mut body: RecvStream, mut respond: SendResponse<Bytes>) -> Result<()> {
    let message = read_all(&mut body).await?;
    if message.is_empty() {
        respond
            .send_response(Response::builder().status(StatusCode::NO_CONTENT).body(())?, true)?;
        return Ok(());
    }
    let head = Response::builder().header(CONTENT_TYPE, GRPC).body(())?;
    let mut response = respond.send_response(head, false)?;
    response.send_data(message.into(), false)?;
    Ok(response.send_trailers(HeaderMap::from_iter([(STATUS, OK)]))?)
}

/// Calls with random keys from the first `keys`, and counts the calls.
pub async fn load(proxy: SocketAddr, duration: Duration, keys: NonZeroU64) -> Result<u64> {
    let deadline = Instant::now() + duration;
    let next_key = move || (Instant::now() < deadline).then(|| fastrand::u64(..keys.get()));
    call_all(proxy, LOAD_STREAMS, Kind::Echo, |_| std::iter::from_fn(next_key)).await
}

/// Touches each of the first `keys` once.
pub async fn fill(proxy: SocketAddr, keys: u64) -> Result<u64> {
    let callers = (CONNECTIONS * FILL_STREAMS) as usize;
    call_all(proxy, FILL_STREAMS, Kind::Touch, |caller| (caller..keys).step_by(callers)).await
}

async fn call_all<K>(
    proxy: SocketAddr,
    streams: u64,
    kind: Kind,
    keys_of: impl Fn(u64) -> K,
) -> Result<u64>
where
    K: Iterator<Item = u64> + Send + 'static,
{
    let mut callers = JoinSet::new();
    for _ in 0..CONNECTIONS {
        let (channel, connection) = h2::client::handshake(connect(proxy).await?).await?;
        tokio::spawn(connection);
        for _ in 0..streams {
            let (mut channel, keys) = (channel.clone(), keys_of(callers.len() as u64));
            callers.spawn(async move {
                let mut calls = 0;
                for key in keys {
                    std::future::poll_fn(|context| channel.poll_ready(context)).await?;
                    match kind {
                        Kind::Echo => call(&mut channel, key).await?,
                        Kind::Touch => touch(&mut channel, key).await?,
                    }
                    calls += 1;
                }
                Ok(calls)
            });
        }
    }
    total(callers).await
}

async fn call(channel: &mut SendRequest<Bytes>, key: u64) -> Result<()> {
    let request = Request::post(uri_for(key))
        .header(CONTENT_TYPE, GRPC)
        .header(TE, HeaderValue::from_static("trailers"))
        .body(())?;
    let message = message_for(key);
    let (response, mut upload) = channel.send_request(request, false)?;
    upload.send_data(message.clone(), true)?;
    let (head, mut body) = response.await?.into_parts();
    if head.status != StatusCode::OK {
        return Err(format!("status {}", head.status).into());
    }
    let echo = read_all(&mut body).await?;
    let trailers = body.trailers().await?.unwrap_or(head.headers);
    match trailers.get(STATUS) {
        Some(status) if status == OK && echo == message => Ok(()),
        Some(status) if status == OK => Err("an echo differs from its message".into()),
        status => Err(format!("grpc-status {status:?}").into()),
    }
}

async fn touch(channel: &mut SendRequest<Bytes>, key: u64) -> Result<()> {
    let (response, _) = channel.send_request(Request::get(uri_for(key)).body(())?, true)?;
    match response.await?.status() {
        StatusCode::NO_CONTENT => Ok(()),
        status => Err(format!("status {status}").into()),
    }
}

fn uri_for(key: u64) -> String {
    format!("http://localhost/bench.Echo/Call{key}")
}

/// No compression, the length, and bytes that no other key has.
fn message_for(key: u64) -> Bytes {
    let mut message = Vec::with_capacity(5 + usize::from(MESSAGE_BYTES));
    message.put_u8(0);
    message.put_u32(MESSAGE_BYTES.into());
    for _ in 0..MESSAGE_BYTES / 8 {
        message.put_u64(key);
    }
    message.into()
}

async fn read_all(body: &mut RecvStream) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    while let Some(chunk) = body.data().await.transpose()? {
        body.flow_control().release_capacity(chunk.len())?;
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes)
}
