//! What the metrics and the access log get when a request ends.

use std::net::IpAddr;
use std::rc::Rc;
use std::time::SystemTime;

use http::request::Parts;
use http::{Method, StatusCode, Uri, Version};
use serde::Serialize;
use tokio::time::Instant;
use tracing::warn;

use crate::balance::InFlight;
use crate::hold::Lease;
use crate::protocol::StreamError;
use crate::protocol::failure::Failure;
use crate::protocol::local_response::LocalResponse;
use crate::runtime::clock;
use crate::upstream::LocalUpstream;
use crate::worker::{ClientConnection, PoolCounters};

/// Longer targets are cut, to bound the memory of a full log queue.
const MAX_LOGGED_TARGET: usize = 4096;

/// How an exchange ended. The log line, the counters and the connection's future follow from it.
#[derive(Clone, Copy)]
pub(crate) enum Outcome {
    /// The client has the whole response that it was meant to get.
    Whole,
    /// The client has an error response of Ringway's own instead.
    Refused(Failure),
    /// The client has a part of a response or none, or its upload did not get through.
    Cut(StreamError),
}

pub(crate) struct ExchangeRecord<'a> {
    client: &'a ClientConnection,
    pub started: Instant,
    /// Set by an exchange that has read the clock at its end anyway.
    pub ended: Option<Instant>,
    pub client_ip: IpAddr,
    pub pool: Option<Rc<PoolCounters>>,
    pub key_hash: Option<u64>,
    /// It is made only if a template uses `{request_id}`.
    pub request_id: Option<Box<str>>,
    /// Keeps the request's key held while the request lasts.
    pub lease: Option<Lease>,
    pub attempts: u32,
    /// The bytes of the response's body.
    pub bytes: u64,
    /// Why the attempt failed, for the error log. It may name an address.
    pub detail: Option<Box<str>>,
    status: Option<StatusCode>,
    /// Kept only for the access log.
    line: Option<Box<RequestLine>>,
    upstream: Option<Rc<LocalUpstream>>,
    in_flight: Option<InFlight>,
    is_closed: bool,
}

struct RequestLine {
    method: Method,
    uri: Uri,
    version: Version,
}

#[derive(Serialize)]
struct LogLine<'a> {
    time: String,
    listener: std::net::SocketAddr,
    client: IpAddr,
    method: Option<&'a str>,
    target: Option<&'a str>,
    protocol: Option<String>,
    status: u16,
    bytes: u64,
    /// In seconds.
    duration: f64,
    pool: Option<&'a str>,
    key_hash: Option<String>,
    upstream: Option<&'a str>,
    attempts: u32,
    cause: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    request_id: Option<&'a str>,
}

impl<'a> ExchangeRecord<'a> {
    /// `head` is `None` for a request that could not be read.
    pub(crate) fn new(client: &'a ClientConnection, head: Option<&Parts>) -> Self {
        let logged = head.filter(|_| client.worker.view().access_log().is_some());
        Self {
            client,
            started: Instant::now(),
            ended: None,
            client_ip: client.peer,
            pool: None,
            key_hash: None,
            request_id: None,
            lease: None,
            attempts: 0,
            bytes: 0,
            detail: None,
            status: None,
            line: logged.map(|head| {
                Box::new(RequestLine {
                    method: head.method.clone(),
                    uri: head.uri.clone(),
                    version: head.version,
                })
            }),
            upstream: None,
            in_flight: None,
            is_closed: false,
        }
    }

    pub(crate) fn begin_attempt(&mut self, in_flight: InFlight) -> Rc<LocalUpstream> {
        self.attempts += 1;
        self.upstream.insert(self.in_flight.insert(in_flight).upstream.clone()).clone()
    }

    /// Sends the current attempt to another upstream, before anything was sent.
    pub(crate) fn redirect_attempt(&mut self, in_flight: InFlight) -> Rc<LocalUpstream> {
        self.attempts -= 1;
        self.begin_attempt(in_flight)
    }

    pub(crate) fn fail_attempt(&mut self, failure: Failure) {
        self.blame_upstream(failure);
        self.in_flight = None;
    }

    /// Counts a failure against the upstream that has the request, unless it was not its fault.
    fn blame_upstream(&mut self, failure: Failure) {
        let detail = self.detail.take();
        let Some(InFlight { upstream, .. }) = &self.in_flight else { return };
        if failure.is_upstreams() {
            upstream.counts.errors.of(failure).add(1);
            if let Some(skipped) = upstream.shared.log_throttle.admit() {
                let pool = self.pool.as_ref().map(|pool| &pool.name);
                let (upstream, cause) = (&upstream.shared.name, failure.cause());
                let what = detail.as_deref().unwrap_or(failure.text());
                warn!(pool, upstream, cause, skipped, "a request failed: {what}");
            }
        }
    }

    pub(crate) fn in_flight(&mut self) -> Option<&mut InFlight> {
        self.in_flight.as_mut()
    }

    /// The upstream that has the request now.
    pub(crate) fn upstream(&self) -> Option<Rc<LocalUpstream>> {
        self.in_flight.as_ref().map(|in_flight| in_flight.upstream.clone())
    }

    pub(crate) fn count_response(&self, status: StatusCode) {
        if let Some(upstream) = &self.upstream {
            // RFC 9110, section 15: a code above 599 is treated as a 5xx.
            upstream.counts.responses[usize::from(status.as_u16() / 100).min(5) - 1].add(1);
        }
    }

    pub(crate) fn answered_by_upstream(&mut self, status: StatusCode) {
        self.status = Some(status);
        self.count_response(status);
        // How long a tunnel lasts says nothing of how fast requests are.
        if let (StatusCode::SWITCHING_PROTOCOLS, Some(pool)) = (status, &self.pool) {
            pool.counts.durations.observe(self.started.elapsed());
        }
    }

    pub(crate) fn answered_locally(&mut self, LocalResponse(response): &LocalResponse) {
        self.status = Some(response.status);
        let ClientConnection { listener, worker, .. } = self.client;
        listener.state.local_responses.of(worker.index).add(response.cause, response.status);
    }

    /// Gives the metrics and the access log their one entry for this request.
    pub(crate) fn close(&mut self, outcome: Outcome) {
        let now = self.ended.unwrap_or_else(Instant::now);
        let cause = match outcome {
            Outcome::Whole => None,
            Outcome::Refused(failure) => Some(failure),
            Outcome::Cut(error) => Some(error.failure),
        };
        // Either side can cut a tunnel or leave it silent, so the upstream is not blamed.
        let is_tunnel = self.status == Some(StatusCode::SWITCHING_PROTOCOLS);
        if let (Some(failure), false) = (cause, is_tunnel) {
            self.blame_upstream(failure);
        }
        if let Some(upstream) = &self.upstream {
            upstream.counts.last_used.set(clock::millis(now));
        }
        if let (Some(pool), false) = (&self.pool, is_tunnel) {
            pool.counts.durations.observe(now - self.started);
        }
        if let (Some(pool), Some(Failure::KeyMoved)) = (&self.pool, cause) {
            pool.counts.streams_closed.add(1);
        }
        if let Some(lease) = self.lease.take() {
            lease.end(clock::micros(now));
        }
        self.in_flight = None;
        self.is_closed = true;
        if let Some(log) = self.client.worker.view().access_log() {
            log.send(self.log_line(now, cause));
        }
    }

    fn log_line(&self, now: Instant, cause: Option<Failure>) -> Vec<u8> {
        let line = self.line.as_deref();
        let target = line.and_then(|line| line.uri.path_and_query()).map(|target| target.as_str());
        let entry = LogLine {
            time: humantime::format_rfc3339_millis(SystemTime::now()).to_string(),
            listener: self.client.listener.state.address,
            client: self.client_ip,
            method: line.map(|line| shortened(line.method.as_str(), 64)),
            target: target.map(|target| shortened(target, MAX_LOGGED_TARGET)),
            protocol: line.map(|line| format!("{:?}", line.version)),
            status: self.status.or(cause.map(Failure::status)).unwrap_or_default().as_u16(),
            bytes: self.bytes,
            duration: (now - self.started).as_micros() as f64 / 1e6,
            pool: self.pool.as_ref().map(|pool| pool.name.as_str()),
            key_hash: self.key_hash.map(|hash| format!("{hash:016x}")),
            upstream: self.upstream.as_ref().map(|upstream| upstream.shared.name.as_str()),
            attempts: self.attempts,
            cause: cause.map(Failure::cause),
            request_id: self.request_id.as_deref(),
        };
        let mut json = serde_json::to_vec(&entry).expect("the line has only strings and numbers");
        json.push(b'\n');
        json
    }
}

/// A record that was never closed belongs to a task that was stopped or has panicked.
impl Drop for ExchangeRecord<'_> {
    fn drop(&mut self) {
        if !self.is_closed {
            let is_stopping = self.client.worker.has_stopped();
            self.close(Outcome::Cut(
                if is_stopping { Failure::Shutdown } else { Failure::Panic }.into(),
            ));
        }
    }
}

fn shortened(text: &str, most: usize) -> &str {
    &text[..text.floor_char_boundary(most)]
}
