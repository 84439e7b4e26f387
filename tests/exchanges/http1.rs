//! HTTP/1 messages on the wire, for clients and upstreams alike.

use std::io::{self, ErrorKind, Write};

use bytes::{Buf, BytesMut};
use fastrand::Rng;
use http::{HeaderMap, HeaderName, HeaderValue};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::message::{Framing, How, Message, Step, pause};
use crate::record::{Body, trailers_of};

pub struct Head {
    /// The start line's three parts.
    pub line: [String; 3],
    pub headers: HeaderMap,
}

/// What is left of the body that is being read.
#[derive(Clone, Copy, PartialEq)]
pub enum Rest {
    Bytes(usize),
    Chunks,
    InChunk(usize),
    UntilClose,
}

pub struct Reader<R> {
    stream: R,
    buffer: BytesMut,
    pub rest: Rest,
}

impl Head {
    pub fn has(&self, name: &str, value: &str) -> bool {
        self.headers.get(name).is_some_and(|found| found == value)
    }

    pub fn stated_framing(&self) -> Option<Rest> {
        if self.has("transfer-encoding", "chunked") {
            return Some(Rest::Chunks);
        }
        self.headers.get("content-length")?.to_str().ok()?.parse().ok().map(Rest::Bytes)
    }
}

/// What no cut explains. The message quotes the bytes.
fn malformed(bytes: &[u8]) -> io::Error {
    io::Error::other(format!("malformed: {}", bytes[..bytes.len().min(100)].escape_ascii()))
}

pub fn is_malformed(error: &str) -> bool {
    error.starts_with("malformed")
}

impl<R: AsyncRead + Unpin> Reader<R> {
    pub fn new(stream: R) -> Self {
        Self { stream, buffer: BytesMut::new(), rest: Rest::Bytes(0) }
    }

    /// Whether there is a byte to read, rather than a clean end.
    async fn has_more(&mut self) -> io::Result<bool> {
        Ok(!self.buffer.is_empty() || self.fill().await? > 0)
    }

    /// Waits for the connection's end. After a whole message, nothing else may come.
    pub async fn expect_end(&mut self) -> io::Result<()> {
        let is_between_messages = self.rest == Rest::Bytes(0);
        match self.has_more().await {
            Ok(true) if is_between_messages => Err(malformed(&self.buffer)),
            _ => Ok(()),
        }
    }

    async fn fill(&mut self) -> io::Result<usize> {
        self.buffer.reserve(32 << 10);
        self.stream.read_buf(&mut self.buffer).await
    }

    async fn line(&mut self) -> io::Result<String> {
        loop {
            if let Some(end) = memchr::memchr(b'\n', &self.buffer) {
                let line = self.buffer.split_to(end + 1);
                let text = str::from_utf8(&line).ok().and_then(|text| text.strip_suffix("\r\n"));
                return text.map(str::to_owned).ok_or_else(|| malformed(&line));
            }
            if self.fill().await? == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
        }
    }

    async fn fields(&mut self) -> io::Result<HeaderMap> {
        let mut fields = HeaderMap::new();
        loop {
            let line = self.line().await?;
            if line.is_empty() {
                return Ok(fields);
            }
            let field = line.split_once(": ").and_then(|(name, value)| {
                HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok())
            });
            let (name, value) = field.ok_or_else(|| malformed(line.as_bytes()))?;
            fields.append(name, value);
        }
    }

    pub async fn head(&mut self) -> io::Result<Head> {
        self.rest = Rest::UntilClose;
        let line = self.line().await?;
        let parts: Vec<_> = line.splitn(3, ' ').map(str::to_owned).collect();
        let line = parts.try_into().map_err(|_| malformed(line.as_bytes()))?;
        Ok(Head { line, headers: self.fields().await? })
    }

    /// Reads until `body` has ended or has `enough` bytes. A later call goes on from there.
    pub async fn read(&mut self, body: &Body, enough: usize) {
        while body.end.get().is_none() && body.received.get() < enough {
            if let Err(error) = self.advance(body).await {
                body.finish(Err(error));
            }
        }
    }

    async fn advance(&mut self, body: &Body) -> io::Result<()> {
        let most = match self.rest {
            Rest::Bytes(0) => 0,
            Rest::Chunks => return self.begin_chunk(body).await,
            Rest::InChunk(0) => {
                let line = self.line().await?;
                self.rest = Rest::Chunks;
                return if line.is_empty() { Ok(()) } else { Err(malformed(line.as_bytes())) };
            }
            Rest::Bytes(left) | Rest::InChunk(left) => match self.has_more().await? {
                true => left,
                false => return Err(ErrorKind::UnexpectedEof.into()),
            },
            Rest::UntilClose => usize::MAX * usize::from(self.has_more().await?),
        };
        if most == 0 {
            body.finish(io::Result::Ok(()));
        }
        let count = most.min(self.buffer.len());
        body.add(&self.buffer[..count]);
        self.buffer.advance(count);
        if let Rest::Bytes(left) | Rest::InChunk(left) = &mut self.rest {
            *left -= count;
        }
        Ok(())
    }

    async fn begin_chunk(&mut self, body: &Body) -> io::Result<()> {
        let line = self.line().await?;
        match usize::from_str_radix(&line, 16).map_err(|_| malformed(line.as_bytes()))? {
            0 => {
                body.add_trailers(&self.fields().await?);
                self.rest = Rest::Bytes(0);
            }
            size => self.rest = Rest::InChunk(size),
        }
        Ok(())
    }
}

/// A message as bytes, and the steps in which they are sent.
pub struct Encoded {
    pub bytes: Vec<u8>,
    pub head_length: usize,
    pub steps: Vec<Step>,
}

fn add_fields(bytes: &mut Vec<u8>, fields: &HeaderMap) {
    for (name, value) in fields {
        for part in [name.as_ref(), b": ".as_slice(), value.as_bytes(), b"\r\n"] {
            bytes.extend_from_slice(part);
        }
    }
    bytes.extend_from_slice(b"\r\n");
}

impl Encoded {
    /// `start` is the start line and any headers that only HTTP/1 has.
    pub fn new(start: String, headers: &HeaderMap, message: &Message, tag: usize) -> Self {
        let mut bytes = start.into_bytes();
        if message.framing == Framing::Chunked {
            bytes.extend_from_slice(b"transfer-encoding: chunked\r\n");
        }
        add_fields(&mut bytes, headers);
        let head_length = bytes.len();
        let body = message.body();
        if message.framing == Framing::Chunked {
            let mut rng = Rng::with_seed(message.seed);
            let size = body.len() / [1, 1, 2, 3, 7, 40][rng.usize(..6)] + 1;
            for chunk in body.chunks(size) {
                let extension = if rng.u8(..20) == 0 { ";a=b" } else { "" };
                write!(bytes, "{:x}{extension}\r\n", chunk.len()).unwrap();
                bytes.extend_from_slice(chunk);
                bytes.extend_from_slice(b"\r\n");
            }
            bytes.extend_from_slice(b"0\r\n");
            let trailers = message.has_trailers.then(|| trailers_of(tag));
            add_fields(&mut bytes, &trailers.unwrap_or_default());
        } else {
            bytes.extend_from_slice(&body);
        }
        let steps = message.steps(head_length, bytes.len());
        Self { bytes, head_length, steps }
    }

    /// Sends it, and returns its cut if it has one. What follows the head waits for `go_ahead`,
    /// if there is one, and is left out if that says no.
    pub async fn send(
        &self,
        to: &mut (impl AsyncWrite + Unpin),
        mut go_ahead: Option<impl Future<Output = bool>>,
    ) -> io::Result<Option<How>> {
        for step in &self.steps {
            match step {
                Step::Pause(time) => pause(*time).await,
                Step::Cut(how) => return Ok(Some(*how)),
                Step::Send(range) => {
                    let mut start = range.start;
                    if let Some(go_ahead) = go_ahead.take_if(|_| range.end >= self.head_length) {
                        write(to, &self.bytes[start..self.head_length]).await?;
                        start = self.head_length;
                        if !go_ahead.await {
                            return Ok(None);
                        }
                    }
                    write(to, &self.bytes[start..range.end]).await?;
                }
            }
        }
        Ok(None)
    }
}

pub async fn write(to: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    to.write_all(bytes).await?;
    to.flush().await
}
