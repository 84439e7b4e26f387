//! An HTTP/1.1 connection to an upstream. It has no task: the request that holds it drives it.

use std::mem;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::{HeaderMap, HeaderName, Request, Response, StatusCode};
use hyper::body::{Body, Incoming};
use hyper::client::conn::http1::{Builder, Connection, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, ReadBuf};
use tokio::time::Instant;

use super::exchange::{MAX_IDLE, MAX_RESPONSE_HEAD, Reach, SendError};
use super::interim::Interim;
use super::meter::{Meter, Metered};
use super::outbound::Outbound;
use super::relay::Relay;
use crate::failure::Failure;
use crate::net::{Deadline, MAX_FIELDS, Stream};

const MAX_BUFFER: usize = 256 << 10;
/// hyper reads 1xx responses for as long as they come, which leaves no turn to timers or to other
/// tasks. This has room for the final head and for the start of the body that is read with it.
const MAX_BYTES_BEFORE_RESPONSE: usize = 2 << 20;

static KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");

pub struct Http1 {
    state: State,
    meter: Rc<Meter>,
    relay: Relay,
    deadline: Deadline,
    /// How long it may wait for its next request.
    max_idle: Duration,
    /// `None` until it has served a request.
    idle_since: Option<Instant>,
    epoch: u32,
}

/// hyper has the stream only during an exchange, so that an idle connection holds no buffers.
enum State {
    Idle(Stream),
    Busy(Box<Hyper>),
    /// After a 101 the stream lives on, with what was read past the response.
    Ended(Option<Box<(Stream, Bytes)>>),
}

type Hyper = (SendRequest<Outbound>, Connection<TokioIo<Metered>, Outbound>);

impl State {
    fn drive(&mut self, cx: &mut Context<'_>, meter: &Meter) {
        let Self::Busy(hyper) = self else { return };
        let ended = hyper.1.poll_without_shutdown(cx).is_ready();
        // hyper is ready for another request even while the last one's end is still going out.
        if (ended || (hyper.0.is_ready() && !meter.write_blocked.get()))
            && let Self::Busy(hyper) = mem::replace(self, Self::Ended(None))
        {
            let parts = hyper.1.into_parts();
            let stream = parts.io.into_inner().stream;
            *self = match !ended && parts.read_buf.is_empty() {
                true => Self::Idle(stream),
                false => Self::Ended(Some(Box::new((stream, parts.read_buf)))),
            };
        }
    }
}

impl Http1 {
    pub fn new(stream: Stream, epoch: u32) -> Box<Self> {
        Box::new(Self {
            state: State::Idle(stream),
            meter: Rc::new(Meter { is_http1: true, ..Meter::default() }),
            relay: Relay::new(),
            deadline: Deadline::default(),
            max_idle: MAX_IDLE,
            idle_since: None,
            epoch,
        })
    }

    pub fn send(
        &mut self,
        request: Request<Outbound>,
    ) -> impl Future<Output = hyper::Result<Response<Incoming>>> + use<> {
        let State::Idle(stream) = mem::replace(&mut self.state, State::Ended(None)) else {
            unreachable!("a link is made of an idle connection, and sends once");
        };
        self.meter.interim.replace(Interim::default());
        self.meter.read.set(0);
        self.meter.written.set(0);
        self.meter.read_limit.set(Some(MAX_BYTES_BEFORE_RESPONSE));
        // One more system call is worth it for a request that could not be sent twice.
        self.meter.probe_first.set(self.idle_since.is_some() && !request.method().is_idempotent());

        let handshake = Builder::new()
            .max_buf_size(MAX_BUFFER)
            .max_header_size(MAX_RESPONSE_HEAD)
            .max_headers(MAX_FIELDS)
            .writev(!request.body().is_end_stream())
            // RFC 9112, sections 5.1 and 5.2: a proxy mends these in a response.
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .handshake(TokioIo::new(Metered { stream, meter: self.meter.clone() }));
        let hyper = handshake.now_or_never().and_then(Result::ok);
        let mut hyper = Box::new(hyper.expect("an HTTP/1 handshake does no I/O"));
        let response = hyper.0.send_request(request);
        self.state = State::Busy(hyper);
        response
    }

    /// Drives the connection, then polls whatever waits on it.
    pub fn poll<T>(
        &mut self,
        cx: &mut Context<'_>,
        poll: impl FnOnce(&mut Context<'_>, &mut Deadline) -> Poll<T>,
    ) -> Poll<T> {
        self.relay.poll(cx, |cx| {
            self.state.drive(cx, &self.meter);
            poll(cx, &mut self.deadline)
        })
    }

    /// The 1xx responses that have come since the last call.
    pub fn take_interim(&self) -> Vec<(StatusCode, HeaderMap)> {
        mem::take(&mut self.meter.interim.borrow_mut().responses)
    }

    pub fn diagnose(&self, error: &hyper::Error) -> SendError {
        let (failure, reach) = match (self.meter.written.get(), self.meter.read.get()) {
            (0, _) => (Failure::UpstreamClosed, Reach::Unsent),
            (_, 0) => (Failure::UpstreamClosed, Reach::Unanswered),
            _ if error.is_parse() => (Failure::InvalidResponse, Reach::Final),
            _ => (Failure::ResponseCut, Reach::Final),
        };
        SendError { failure, reach, stale: self.idle_since.is_some() }
    }

    /// Lets the body come, and follows `Keep-Alive: timeout=N`, to give the connection up before
    /// the upstream does.
    pub fn note_response(&mut self, headers: &HeaderMap) {
        self.meter.read_limit.set(None);
        let hint = headers.get(&KEEP_ALIVE).and_then(|value| value.to_str().ok());
        let mut parameters = hint.into_iter().flat_map(|hint| hint.split(','));
        let seconds =
            parameters.find_map(|text| text.trim().strip_prefix("timeout=")?.parse().ok());
        if let Some(timeout) = seconds.map(Duration::from_secs) {
            self.max_idle = (timeout - (timeout / 2).min(Duration::from_secs(1))).min(MAX_IDLE);
        }
    }

    /// Whether the last exchange is over on both sides.
    pub fn is_ready(&self) -> bool {
        matches!(self.state, State::Idle(_))
    }

    pub fn is_write_blocked(&self) -> bool {
        self.meter.write_blocked.get()
    }

    pub fn rest(&mut self, now: Instant) {
        self.idle_since = Some(now);
    }

    /// Whether an idle connection is still fit for a request.
    pub fn is_usable(&mut self, epoch: u32, now: Instant) -> bool {
        let State::Idle(stream) = &mut self.state else { return false };
        let expired = self.idle_since.is_some_and(|since| now >= since + self.max_idle);
        // It has nothing to say, and this makes no system call unless the runtime has news of it.
        let mut cx = Context::from_waker(Waker::noop());
        let heard = Pin::new(stream).poll_read(&mut cx, &mut ReadBuf::new(&mut [0])).is_ready();
        self.epoch == epoch && !expired && !heard
    }

    /// Drives the exchange to its end, or until no byte has moved for `idle_limit`.
    pub async fn finish(&mut self, idle_limit: Duration) {
        let (mut moved, mut until) = ((0, 0), Instant::now() + idle_limit);
        std::future::poll_fn(|cx| {
            self.relay.poll(cx, |cx| {
                self.state.drive(cx, &self.meter);
                let now_moved = (self.meter.read.get(), self.meter.written.get());
                if mem::replace(&mut moved, now_moved) != now_moved {
                    until = Instant::now() + idle_limit;
                }
                let over = !matches!(self.state, State::Busy(_));
                if over || self.deadline.passed(cx, until) {
                    Poll::Ready(())
                } else {
                    Poll::Pending
                }
            })
        })
        .await;
    }

    pub fn take_upgraded(&mut self) -> Option<(Stream, Bytes)> {
        match &mut self.state {
            State::Ended(upgraded) => upgraded.take().map(|upgraded| *upgraded),
            State::Idle(_) | State::Busy(_) => None,
        }
    }
}
