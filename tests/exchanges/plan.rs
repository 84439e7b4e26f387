//! Draws from a seed the pools, the clients, and what each peer does in each exchange.

use std::cell::RefCell;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use http::{Method, Version};

use crate::message::{Cut, Framing, How, Message, Place};
use crate::record::Record;

/// The timeouts of an impatient pool.
pub const SHORT_TIMEOUT: Duration = Duration::from_millis(200);
/// Ringway closes a connection rather than skip more of an unwanted body than this.
const MAX_DISCARD: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transport {
    Tcp,
    Tls,
    Unix,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// Each fault of its upstreams belongs to one exchange.
    Steady,
    /// The same, with timeouts that a stall outlasts.
    Impatient,
    /// One of its two upstreams ends each connection as it accepts it.
    HalfDead,
    /// Its upstreams end connections at any byte, whoever is using them.
    Unreliable,
}

#[derive(Clone, Copy, Debug)]
pub struct Pool {
    pub index: usize,
    pub kind: Kind,
    pub transport: Transport,
    pub is_http2: bool,
    pub has_retry_on: bool,
    pub request_buffer: usize,
    pub max_body_size: Option<usize>,
}

#[derive(Clone, Copy, Debug)]
pub struct Client {
    pub version: Version,
    pub is_tls: bool,
    /// Its listener has `half_close`.
    pub may_half_close: bool,
    /// How many requests it pipelines, or has open as streams.
    pub at_once: usize,
    /// Its connections end at any byte, beneath TLS and HTTP/2.
    pub is_unreliable: bool,
}

#[derive(Debug)]
pub struct Exchange {
    pub tag: usize,
    pub client: Client,
    pub pool: Pool,
    pub method: Method,
    pub request: Message,
    pub is_tunnel: bool,
    pub expects_continue: bool,
    pub asks_to_close: bool,
    /// The client shuts its sending side after the request.
    pub half_closes: bool,
    pub reads_after: Option<Duration>,
    /// The client goes away during the response.
    pub leaves: Option<Cut>,
    /// To the first attempt, and to any later one.
    pub answers: [Answer; 2],
    pub record: RefCell<Record>,
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub response: Message,
    pub reads_after: Option<Duration>,
    pub sends_continue: bool,
    pub sends_hints: bool,
    /// The upstream answers once it has this much of the request's body.
    pub early_at: Option<usize>,
    /// After an early answer it takes no more of the request.
    pub abandons_upload: bool,
    pub announces_close: bool,
    /// Over HTTP/1, bytes that nobody asked for follow in the response's last write.
    pub has_stray_bytes: bool,
}

pub fn chance(rng: &mut Rng, percent: u8) -> bool {
    rng.u8(..100) < percent
}

fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

/// One of each kind, transport and version.
pub fn pools(rng: &mut Rng) -> Vec<Pool> {
    let mut pools = Vec::new();
    for kind in [Kind::Steady, Kind::Impatient, Kind::HalfDead, Kind::Unreliable] {
        for transport in [Transport::Tcp, Transport::Tls, Transport::Unix] {
            for is_http2 in [false, true] {
                pools.push(Pool {
                    index: pools.len(),
                    kind,
                    transport,
                    is_http2,
                    has_retry_on: rng.bool(),
                    request_buffer: pick(rng, &[0, 0, 1 << 10, 100_000]),
                    max_body_size: pick(rng, &[None, None, None, Some(1500), Some(70_000)]),
                });
            }
        }
    }
    pools
}

/// The exchanges by tag, and the tags of each client.
pub fn exchanges(mut rng: Rng, count: usize, pools: &[Pool]) -> (Vec<Exchange>, Vec<Range<usize>>) {
    let mut exchanges = Vec::new();
    let mut clients = Vec::new();
    while exchanges.len() < count {
        let client = Client::draw(&mut rng);
        let tags = exchanges.len()..count.min(exchanges.len() + rng.usize(1..30));
        exchanges.extend(tags.clone().map(|tag| Exchange::draw(&mut rng, tag, client, pools)));
        clients.push(tags);
    }
    // Ringway frees what an idle connection holds. Only a long round has time to wait for that,
    // and only near its start.
    for exchange in exchanges.iter_mut().take(count / 10).skip(300).step_by(400) {
        if exchange.client.version != Version::HTTP_2 && !exchange.is_tunnel {
            exchange.request.pause =
                Some((Place::Start, Duration::from_millis(rng.u64(500..5000))));
        }
    }
    (exchanges, clients)
}

impl Client {
    fn draw(rng: &mut Rng) -> Self {
        let (version, at_once) = match rng.u8(..10) {
            0 => (Version::HTTP_10, 1),
            1..5 => (Version::HTTP_11, 1),
            5 | 6 => (Version::HTTP_11, rng.usize(2..5)),
            _ => (Version::HTTP_2, rng.usize(1..9)),
        };
        Self {
            version,
            is_tls: chance(rng, 25),
            may_half_close: rng.bool(),
            at_once,
            is_unreliable: chance(rng, 5),
        }
    }
}

impl Exchange {
    fn draw(rng: &mut Rng, tag: usize, client: Client, pools: &[Pool]) -> Self {
        // Half go to the six steady pools, where the most can be demanded.
        let pool = if chance(rng, 35) { pick(rng, &pools[..6]) } else { pick(rng, pools) };
        let is_http1 = client.version != Version::HTTP_2;
        // Nobody can tell a tunnel that an unreliable peer closed from one that is whole.
        let is_reliable = !client.is_unreliable && pool.kind != Kind::Unreliable;
        let is_tunnel = client.version == Version::HTTP_11 && is_reliable && chance(rng, 6);
        let method = match rng.u8(..20) {
            _ if is_tunnel => Method::GET,
            0 => Method::HEAD,
            1..8 => Method::GET,
            8..13 => Method::PUT,
            _ => Method::POST,
        };
        let has_body = matches!(method, Method::PUT | Method::POST);
        let framing = match has_body && client.version != Version::HTTP_10 && rng.bool() {
            _ if is_tunnel => Framing::Close,
            true => Framing::Chunked,
            false => Framing::Length,
        };
        let has_bytes = has_body || (is_tunnel && chance(rng, 80));
        let request = message(rng, pool, framing, has_bytes, 4);
        let leaves = Cut { at: Place::draw(rng), how: pick(rng, &[How::Close, How::Reset]) };
        let leaves = if is_tunnel { Cut { how: How::Reset, ..leaves } } else { leaves };
        Self {
            tag,
            client,
            pool,
            is_tunnel,
            expects_continue: has_body && client.version != Version::HTTP_10 && chance(rng, 8),
            asks_to_close: is_http1 && !is_tunnel && chance(rng, 3),
            half_closes: is_http1 && !is_tunnel && chance(rng, 2),
            reads_after: stall(rng, pool),
            leaves: chance(rng, 3).then_some(leaves),
            answers: [(); 2].map(|()| Answer::draw(rng, pool, &method, &request)),
            method,
            request,
            record: RefCell::default(),
        }
    }

    pub fn answer(&self, attempt: usize) -> &Answer {
        &self.answers[attempt.min(1)]
    }

    pub fn target(&self) -> String {
        format!("/{}/{}", self.pool.index, self.tag)
    }

    pub fn is_too_large(&self) -> bool {
        !self.is_tunnel && self.pool.max_body_size.is_some_and(|most| self.request.length > most)
    }

    pub fn has_client_fault(&self) -> bool {
        self.request.cut.is_some()
            || self.leaves.is_some()
            || (self.half_closes && !self.client.may_half_close)
    }

    /// Whether an HTTP/1 connection may end after it, though its response does not say so.
    pub fn is_last_on_connection(&self) -> bool {
        self.has_client_fault()
            || self.is_tunnel
            || self.asks_to_close
            || self.half_closes
            || self.request.length > MAX_DISCARD
    }
}

impl Answer {
    fn draw(rng: &mut Rng, pool: Pool, method: &Method, request: &Message) -> Self {
        let is_tunnel = request.framing == Framing::Close;
        let status = match rng.u8(..20) {
            _ if is_tunnel => 101,
            0 => 204,
            1 => 403,
            2 | 3 => 503,
            _ => 200,
        };
        let has_body = status != 204 && method != Method::HEAD;
        let framing = match rng.u8(..20) {
            _ if is_tunnel => Framing::Close,
            _ if !has_body => Framing::Length,
            0 | 1 if !pool.is_http2 && pool.kind != Kind::Unreliable => Framing::Close,
            0..9 => Framing::Chunked,
            _ => Framing::Length,
        };
        let mut response = message(rng, pool, framing, has_body, 8);
        // A tunnel's end is most at risk when much is still on its way.
        if is_tunnel && chance(rng, 5) {
            response.length = rng.usize(..1 << 20);
        }
        // A Unix socket has no reset.
        if framing == Framing::Close && pool.transport == Transport::Unix {
            response.cut = None;
        }
        let early_at = match request.length {
            _ if is_tunnel => Some(0),
            0 => None,
            length => chance(rng, 20).then(|| rng.usize(..length) * rng.usize(..2)),
        };
        let abandons_upload = early_at.is_some() && chance(rng, 25);
        Self {
            status,
            response,
            reads_after: stall(rng, pool),
            sends_continue: chance(rng, 90),
            sends_hints: chance(rng, 3),
            early_at,
            abandons_upload,
            announces_close: abandons_upload || framing == Framing::Close || chance(rng, 3),
            has_stray_bytes: early_at.is_none() && framing != Framing::Close && chance(rng, 3),
        }
    }
}

fn message(rng: &mut Rng, pool: Pool, framing: Framing, has_body: bool, cuts: u8) -> Message {
    let length = match rng.u16(..1000) {
        _ if !has_body => 0,
        0..50 => 0,
        50..840 => rng.usize(1..2000),
        840..940 => rng.usize(..20_000),
        // Buffers, frames and windows end near these.
        940..975 => (1 << rng.u8(10..17)) + rng.usize(..5) - 2,
        975..998 => rng.usize(..300_000),
        _ => rng.usize(..3 << 20),
    };
    // Only a reset shows that a body without framing was cut.
    let how = if framing == Framing::Close { How::Reset } else { How::draw(rng) };
    Message {
        seed: rng.u64(..),
        length,
        framing,
        has_trailers: framing == Framing::Chunked && chance(rng, 25),
        pause: stall(rng, pool).map(|time| (Place::draw(rng), time)),
        cut: chance(rng, cuts).then(|| Cut { at: Place::draw(rng), how }),
    }
}

fn stall(rng: &mut Rng, pool: Pool) -> Option<Duration> {
    match rng.u8(..100) {
        0 if pool.kind == Kind::Impatient => Some(SHORT_TIMEOUT * rng.u32(9..15) / 10),
        0..5 => Some(Duration::from_millis(rng.u64(1..20))),
        _ => None,
    }
}
