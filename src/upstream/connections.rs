//! The pool of open connections to one upstream. Each worker has one. A client connection that logs
//! in with NTLM gets a private one.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use http::HeaderValue;
use tokio::sync::watch;
use tokio::time::Instant;

use super::dial::DialError;
use super::{Upstream, keep_alive};
use crate::config::Protocol;
use crate::protocol::failure::Failure;
use crate::protocol::{Delivery, SendError, UpstreamRequest, http1, http2};

const MAX_IDLE_CONNECTIONS: usize = 1024;
/// How long an idle connection keeps its codec, and so its buffers.
const CODEC_IDLE_TIME: Duration = Duration::from_millis(500);
/// How many new HTTP/2 connections a request waits for, only to find them full.
const MAX_DIALS_WAITED_FOR: usize = 8;

pub(crate) struct ConnectionPool {
    pub upstream: Arc<Upstream>,
    /// The most recently used one is last, and is taken first: it is the least likely to be closed.
    idle: RefCell<Vec<PooledConnection>>,
    /// HTTP/2 connections, each with the upstream's epoch when it was opened.
    multiplexed: RefCell<Vec<(Rc<http2::UpstreamConnection>, u32)>>,
    dials: RefCell<Vec<PendingConnect>>,
    /// The stream limit of the newest HTTP/2 connection.
    max_streams: Cell<usize>,
    is_retired: Cell<bool>,
}

/// An HTTP/1 connection between its requests.
struct PooledConnection {
    connection: http1::IdleConnection,
    since: Instant,
    options: ReuseLimits,
}

#[derive(Clone, Copy)]
struct ReuseLimits {
    epoch: u32,
    /// How long it may be idle, from the upstream's `Keep-Alive` header.
    max_idle: Duration,
}

/// An HTTP/2 connection that is being opened.
struct PendingConnect {
    waiting: usize,
    result: watch::Receiver<Option<Result<Rc<http2::UpstreamConnection>, DialError>>>,
}

/// What a request asks of a connection that is already open.
#[derive(Clone, Copy)]
pub(crate) struct ConnectionNeeds {
    pub protocol: Protocol,
    pub keeps_header_case: bool,
    pub max_idle: Duration,
    /// The request could not be sent again if it crossed with the upstream's close.
    pub is_unrepeatable: bool,
}

/// A connection that one attempt is using. Dropping it closes an HTTP/1 connection.
pub(crate) struct Checkout {
    pub request: UpstreamRequest,
    /// `None` for a connection that has had no other request.
    pub was_idle_for: Option<Duration>,
    pool: Rc<ConnectionPool>,
    options: ReuseLimits,
}

impl ConnectionPool {
    pub(crate) fn new(upstream: Arc<Upstream>) -> Rc<Self> {
        let (idle, multiplexed, dials, is_retired) = Default::default();
        let max_streams = Cell::new(usize::MAX);
        Rc::new(Self { upstream, idle, multiplexed, dials, max_streams, is_retired })
    }

    pub(crate) fn reuse(
        self: &Rc<Self>,
        needs: ConnectionNeeds,
        now: Instant,
    ) -> Option<Box<Checkout>> {
        let epoch = self.upstream.epoch();
        if needs.protocol == Protocol::Http2 {
            let multiplexed = self.multiplexed.borrow();
            let (open, _) = multiplexed.iter().find(|(open, began)| {
                *began == epoch && open.is_usable(now, needs.max_idle) && open.has_room()
            })?;
            return Some(self.open_stream(open));
        }
        let mut idle = self.idle.borrow_mut();
        loop {
            let idle_for = now.duration_since(idle.last()?.since);
            // The connection stays in the pool, for other requests and to learn how long the
            // upstream keeps it open.
            if needs.is_unrepeatable && !self.upstream.safe_idle_time.covers(idle_for) {
                return None;
            }
            let last = idle.pop()?;
            // One more system call is worth it for a request that could not be sent twice.
            if self.is_usable(&last, idle_for, needs.max_idle)
                && (!needs.is_unrepeatable || last.connection.socket().is_silent())
            {
                let request =
                    UpstreamRequest::Http1(last.connection.reuse(needs.keeps_header_case));
                let was_idle_for = Some(idle_for);
                return Some(self.check_out(request, was_idle_for, last.options));
            }
        }
    }

    pub(crate) async fn connect(
        self: &Rc<Self>,
        ConnectionNeeds { protocol, keeps_header_case, .. }: ConnectionNeeds,
        limit: Duration,
    ) -> Result<Box<Checkout>, DialError> {
        if protocol == Protocol::Http1 {
            let options = ReuseLimits { epoch: self.upstream.epoch(), max_idle: Duration::MAX };
            let dial = self.upstream.dial(protocol, None, limit);
            let stream = self.upstream.dial_for_request(limit, dial).await?;
            let request =
                UpstreamRequest::Http1(http1::UpstreamRequest::new(stream, keeps_header_case));
            return Ok(self.check_out(request, None, options));
        }
        for _ in 0..MAX_DIALS_WAITED_FOR {
            let mut dial = self.join_dial(limit);
            let result = dial.wait_for(Option::is_some).await.ok().and_then(|done| done.clone());
            let open = result.ok_or(Failure::ConnectFailed)??;
            if open.has_room() {
                return Ok(self.open_stream(&open));
            }
        }
        Err(Failure::Exhausted.into())
    }

    /// A burst of requests shares as few new connections as can carry it. Each connect is timed,
    /// and counted towards the upstream's health, only once.
    fn join_dial(
        self: &Rc<Self>,
        limit: Duration,
    ) -> watch::Receiver<Option<Result<Rc<http2::UpstreamConnection>, DialError>>> {
        let mut dials = self.dials.borrow_mut();
        dials.retain(|dial| dial.result.has_changed().is_ok());
        if let Some(dial) = dials.iter_mut().find(|dial| dial.waiting < self.max_streams.get()) {
            dial.waiting += 1;
            return dial.result.clone();
        }
        let ((done, result), this) = (watch::channel(None), self.clone());
        tokio::task::spawn_local(async move {
            let (upstream, epoch) = (&this.upstream, this.upstream.epoch());
            let opened = upstream.dial_for_request(limit, upstream.dial_http2(None, limit)).await;
            if let (Ok(open), false) = (&opened, this.is_retired.get()) {
                this.max_streams.set(open.max_streams());
                this.multiplexed.borrow_mut().push((open.clone(), epoch));
            }
            done.send_replace(Some(opened));
        });
        dials.push(PendingConnect { waiting: 1, result: result.clone() });
        result
    }

    fn open_stream(self: &Rc<Self>, open: &Rc<http2::UpstreamConnection>) -> Box<Checkout> {
        let was_idle_for = (!open.is_unused()).then_some(Duration::ZERO);
        let options = ReuseLimits { epoch: 0, max_idle: Duration::MAX };
        self.check_out(
            UpstreamRequest::Http2(http2::UpstreamRequest::new(open.clone())),
            was_idle_for,
            options,
        )
    }

    /// The result is boxed, because it is large and is passed on many times.
    #[inline]
    fn check_out(
        self: &Rc<Self>,
        request: UpstreamRequest,
        idle: Option<Duration>,
        options: ReuseLimits,
    ) -> Box<Checkout> {
        Box::new(Checkout { request, was_idle_for: idle, pool: self.clone(), options })
    }

    fn is_usable(&self, idle: &PooledConnection, idle_for: Duration, max_idle: Duration) -> bool {
        // An idle connection with anything to read is closed or out of step. This makes no system
        // call unless the runtime has reported an event.
        if idle.connection.socket().is_readable() {
            self.upstream.safe_idle_time.note_closed(idle_for);
            return false;
        }
        idle.options.epoch == self.upstream.epoch()
            && idle_for < idle.options.max_idle.min(max_idle)
    }

    /// Closes the connections that have expired or that the upstream has closed.
    pub(crate) fn sweep(&self, now: Instant, max_idle: Duration) {
        self.idle.borrow_mut().retain_mut(|idle| {
            idle.connection.socket().set_waker(&Context::from_waker(Waker::noop()));
            let idle_for = now.duration_since(idle.since);
            if idle_for >= CODEC_IDLE_TIME {
                idle.connection.drop_codec();
            }
            let is_usable = self.is_usable(idle, idle_for, max_idle);
            if is_usable {
                self.upstream.safe_idle_time.note_open(idle_for);
            }
            is_usable
        });
        let epoch = self.upstream.epoch();
        let mut multiplexed = self.multiplexed.borrow_mut();
        multiplexed.retain(|(open, began)| *began == epoch && open.is_usable(now, max_idle));
        self.dials.borrow_mut().retain(|dial| dial.result.has_changed().is_ok());
    }

    /// For an upstream that has left its pool: its requests finish, and nothing is kept.
    pub(crate) fn retire(&self) {
        self.is_retired.set(true);
        self.idle.take();
        self.multiplexed.take();
        self.dials.take();
    }
}

impl Checkout {
    /// Takes note of a `Keep-Alive` header, to close the connection before the upstream does.
    pub(crate) fn follow_keep_alive(&mut self, announcement: &HeaderValue) {
        self.options.max_idle =
            keep_alive::announced(announcement).unwrap_or(self.options.max_idle);
    }

    /// Learns what a failed attempt says about the upstream's connections.
    pub(crate) fn note_failure(&self, failed: &SendError) {
        match (&self.request, self.was_idle_for) {
            // A shared connection that let a request time out may be dead without anyone knowing.
            (UpstreamRequest::Http2(request), _)
                if failed.error.failure == Failure::ResponseTimeout =>
            {
                request.retire()
            }
            (UpstreamRequest::Http1(_), Some(idle_for)) if failed.delivery != Delivery::Final => {
                self.pool.upstream.safe_idle_time.note_closed(idle_for);
            }
            _ => {}
        }
    }

    /// Frees the connection for the next request, if the exchange on it is over.
    pub(crate) fn release(self, now: Instant) {
        let Self { request: UpstreamRequest::Http1(request), pool, options, .. } = self else {
            return;
        };
        let has_room = pool.idle.borrow().len() < MAX_IDLE_CONNECTIONS;
        if let Some(connection) = request.finish().filter(|_| has_room && !pool.is_retired.get()) {
            pool.idle.borrow_mut().push(PooledConnection { connection, since: now, options });
        }
    }
}
