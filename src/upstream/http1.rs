//! An HTTP/1.1 exchange with an upstream. It has no task: the request that holds it drives it.
//!
//! hyper's state does not belong to a connection. Between exchanges it is kept as a spare, and the
//! next request puts its own stream under it. So idle connections hold no buffers, and the memory
//! in use is the one that was used last.

use std::cell::RefCell;
use std::mem;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::response::Parts;
use http::{HeaderMap, Request, Response, StatusCode, Version};
use hyper::body::Incoming;
use hyper::client::conn::http1::{Builder, Connection, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::time::Instant;

use super::exchange::{MAX_RESPONSE_HEAD, Reach, SendError};
use super::idle::{Idle, Terms};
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
const MAX_SPARES: usize = 256;
/// After an exchange of more than this, hyper's buffers have grown too large to keep.
const MAX_BYTES_FOR_SPARE: usize = 32 << 10;

thread_local! {
    #[expect(clippy::vec_box, reason = "they move in and out on every request")]
    static SPARES: RefCell<Vec<Box<Http1>>> = const { RefCell::new(Vec::new()) };
}

pub struct Http1 {
    driver: Driver,
    relay: Relay,
    deadline: Deadline,
    terms: Terms,
    /// The response is not known to be HTTP/1.1. After one in HTTP/1.0, hyper would speak that.
    may_be_old: bool,
}

struct Driver {
    phase: Phase,
    /// It holds the stream.
    meter: Rc<Meter>,
    hyper: Option<Box<Hyper>>,
}

enum Phase {
    Ready,
    Busy,
    /// With what was read past the response, which after a 101 is the tunnel's.
    Ended(Bytes),
}

type Hyper = (SendRequest<Outbound>, Connection<TokioIo<Metered>, Outbound>);

impl Driver {
    fn drive(&mut self, cx: &mut Context<'_>) {
        let (Phase::Busy, Some(hyper)) = (&self.phase, &mut self.hyper) else { return };
        let meter = &self.meter;
        // Bytes past the response end it too, so a spare never has any.
        if hyper.1.poll_without_shutdown(cx).is_ready() {
            let rest = self.hyper.take().map(|hyper| hyper.1.into_parts().read_buf);
            self.phase = Phase::Ended(rest.unwrap_or_default());
        // hyper is ready for another request even while the last one's end is still going out.
        } else if hyper.0.is_ready() && !meter.write_blocked.get() {
            self.phase = Phase::Ready;
            if meter.read.get().saturating_add(meter.written.get()) > MAX_BYTES_FOR_SPARE
                && let Some(hyper) = self.hyper.take()
                && !hyper.1.into_parts().read_buf.is_empty()
            {
                self.phase = Phase::Ended(Bytes::new());
            }
        }
    }
}

/// Lets go of this thread's spares, so that they do not outlast a burst.
pub fn drop_spares() {
    SPARES.take();
}

fn new_hyper(meter: Rc<Meter>) -> Box<Hyper> {
    let handshake = Builder::new()
        .max_buf_size(MAX_BUFFER)
        .max_header_size(MAX_RESPONSE_HEAD)
        .max_headers(MAX_FIELDS)
        // RFC 9112, sections 5.1 and 5.2: a proxy mends these in a response.
        .allow_spaces_after_header_name_in_responses(true)
        .allow_obsolete_multiline_headers_in_responses(true)
        .handshake(TokioIo::new(Metered(meter)));
    let hyper = handshake.now_or_never().and_then(Result::ok);
    Box::new(hyper.expect("an HTTP/1 handshake does no I/O"))
}

impl Http1 {
    pub fn over(Idle { stream, terms }: Idle) -> Box<Self> {
        let mut exchange = SPARES.with_borrow_mut(Vec::pop).unwrap_or_else(|| {
            let meter = Rc::new(Meter { is_http1: true, ..Meter::default() });
            let driver = Driver { phase: Phase::Ready, meter, hyper: None };
            Box::new(Self {
                driver,
                relay: Relay::new(),
                deadline: Deadline::default(),
                terms,
                may_be_old: false,
            })
        });
        exchange.terms = terms;
        exchange.driver.meter.stream.replace(Some(stream));
        exchange
    }

    /// The connection, if the exchange is over on both sides.
    pub fn into_idle(mut self: Box<Self>) -> Option<Idle> {
        let Phase::Ready = self.driver.phase else { return None };
        let stream = self.driver.meter.stream.take()?;
        let mut terms = self.terms;
        terms.idle_since = Some(Instant::now());
        if mem::take(&mut self.may_be_old) {
            self.driver.hyper = None;
        }
        SPARES.with_borrow_mut(|spares| {
            if spares.len() < MAX_SPARES {
                spares.push(self);
            }
        });
        Some(Idle { stream, terms })
    }

    pub fn send(
        &mut self,
        request: Request<Outbound>,
    ) -> impl Future<Output = hyper::Result<Response<Incoming>>> + use<> {
        let Driver { phase, meter, hyper } = &mut self.driver;
        *phase = Phase::Busy;
        self.may_be_old = true;
        meter.interim.replace(Interim::default());
        meter.read.set(0);
        meter.written.set(0);
        meter.read_limit.set(Some(MAX_BYTES_BEFORE_RESPONSE));
        // One more system call is worth it for a request that could not be sent twice.
        meter.probe_first.set(self.terms.idle_since.is_some() && !request.method().is_idempotent());
        hyper.get_or_insert_with(|| new_hyper(meter.clone())).0.send_request(request)
    }

    /// Drives the connection, then polls whatever waits on it.
    pub fn poll<T>(
        &mut self,
        cx: &mut Context<'_>,
        poll: impl FnOnce(&mut Context<'_>, &mut Deadline) -> Poll<T>,
    ) -> Poll<T> {
        self.relay.poll(cx, |cx| {
            self.driver.drive(cx);
            poll(cx, &mut self.deadline)
        })
    }

    /// The 1xx responses that have come since the last call.
    pub fn take_interim(&self) -> Vec<(StatusCode, HeaderMap)> {
        mem::take(&mut self.driver.meter.interim.borrow_mut().responses)
    }

    pub fn diagnose(&self, error: &hyper::Error) -> SendError {
        let (failure, reach) = match (self.driver.meter.written.get(), self.driver.meter.read.get())
        {
            (0, _) => (Failure::UpstreamClosed, Reach::Unsent),
            (_, 0) => (Failure::UpstreamClosed, Reach::Unanswered),
            _ if error.is_parse() => (Failure::InvalidResponse, Reach::Final),
            _ => (Failure::ResponseCut, Reach::Final),
        };
        SendError { failure, reach, stale: self.terms.idle_since.is_some() }
    }

    /// Lets the body come.
    pub fn note_response(&mut self, head: &Parts) {
        self.driver.meter.read_limit.set(None);
        self.terms.follow(&head.headers);
        self.may_be_old = head.version != Version::HTTP_11;
    }

    pub fn is_write_blocked(&self) -> bool {
        self.driver.meter.write_blocked.get()
    }

    /// Drives the exchange to its end, or until no byte has moved for `idle_limit`.
    pub async fn finish(&mut self, idle_limit: Duration) {
        let (mut moved, mut until) = ((0, 0), Instant::now() + idle_limit);
        std::future::poll_fn(|cx| {
            self.relay.poll(cx, |cx| {
                self.driver.drive(cx);
                let now_moved = (self.driver.meter.read.get(), self.driver.meter.written.get());
                if mem::replace(&mut moved, now_moved) != now_moved {
                    until = Instant::now() + idle_limit;
                }
                let over = !matches!(self.driver.phase, Phase::Busy);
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
        let Phase::Ended(early) = &mut self.driver.phase else { return None };
        Some((self.driver.meter.stream.take()?, mem::take(early)))
    }
}
