//! Both ends of many server-sent event streams. They are silent until the upstream is told to
//! publish, so the benchmark knows exactly how many events a proxy passed while it was timed.

use std::net::SocketAddr;
use std::num::NonZeroU64;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use crate::head::{read_head, read_some};
use crate::{Result, connect, total};

const OPENED_AT_ONCE: u64 = 64;
/// 20,000 events a second, which leaves both CPUs time to spare.
const EVENTS_PER_TICK: usize = 20;
const TICK: Duration = Duration::from_millis(1);

const STREAM_HEAD: &str = "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\
                           Cache-Control: no-cache\r\nTransfer-Encoding: chunked\r\n\r\n";
const EVENT: &str =
    "data: {\"room\":\"general\",\"user\":\"alice\",\"text\":\"see you at 10\"}\n\n";
/// An event has this byte once, and the framing never, however a proxy cuts the chunks.
const EVENT_MARK: u8 = b'}';

static SUBSCRIBERS: Mutex<Vec<TcpStream>> = Mutex::new(Vec::new());
static RECEIVED: AtomicU64 = AtomicU64::new(0);

/// `GET /publish/N` sends N events to every stream. Any other request opens a stream.
pub async fn upstream(mut stream: TcpStream) -> Result<()> {
    let head = read_head(&mut stream).await?;
    match head.split(' ').nth(1).and_then(|path| path.strip_prefix("/publish/")) {
        Some(events_each) => {
            publish(events_each.parse()?).await?;
            stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n").await?;
        }
        None => {
            stream.write_all(STREAM_HEAD.as_bytes()).await?;
            SUBSCRIBERS.lock().unwrap().push(stream);
        }
    }
    Ok(())
}

async fn publish(events_each: u16) -> Result<()> {
    let chunk = format!("{:x}\r\n{EVENT}\r\n", EVENT.len());
    let mut streams = std::mem::take(&mut *SUBSCRIBERS.lock().unwrap());
    // The order of opening is also the order in a proxy's memory, which would flatter its caches.
    fastrand::shuffle(&mut streams);
    let mut ticks = tokio::time::interval(TICK);
    for _ in 0..events_each {
        for batch in streams.chunks_mut(EVENTS_PER_TICK) {
            ticks.tick().await;
            for stream in batch {
                stream.write_all(chunk.as_bytes()).await?;
            }
        }
    }
    SUBSCRIBERS.lock().unwrap().append(&mut streams);
    Ok(())
}

/// Prints "open" once all the streams are, and "received N" when they have had N events each, on
/// average. It fails if a stream ends.
pub async fn listen(proxy: SocketAddr, streams: NonZeroU64) -> Result<()> {
    let mut openers = JoinSet::new();
    for first in 0..OPENED_AT_ONCE {
        openers.spawn(async move {
            let mut opened = Vec::new();
            for room in (first..streams.get()).step_by(OPENED_AT_ONCE as usize) {
                opened.push(open(proxy, room).await?);
            }
            Result::Ok(opened)
        });
    }
    let mut readers = JoinSet::new();
    while let Some(opened) = openers.join_next().await {
        readers.extend(opened??.into_iter().map(|stream| count_events(stream, streams)));
    }
    println!("open");
    total(readers).await.map(drop)
}

async fn open(proxy: SocketAddr, room: u64) -> Result<TcpStream> {
    let mut stream = connect(proxy).await?;
    let request = format!(
        "GET /stream/{room} HTTP/1.1\r\nHost: localhost\r\nAccept: text/event-stream\r\n\r\n"
    );
    stream.write_all(request.as_bytes()).await?;
    let head = read_head(&mut stream).await?;
    if !head.starts_with("HTTP/1.1 200") {
        return Err(format!("a stream was answered with {:?}", head.lines().next()).into());
    }
    Ok(stream)
}

async fn count_events(mut stream: TcpStream, streams: NonZeroU64) -> Result<u64> {
    let mut buffer = [0; 256];
    loop {
        let length = read_some(&mut stream, &mut buffer).await?;
        for _ in buffer[..length].iter().filter(|&&byte| byte == EVENT_MARK) {
            let received = RECEIVED.fetch_add(1, Relaxed) + 1;
            if received % streams == 0 {
                println!("received {}", received / streams);
            }
        }
    }
}
