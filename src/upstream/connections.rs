//! Open connections to one upstream: a worker's, or one client connection's own.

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
use crate::protocol::{Link, http1, http2};

const MAX_IDLE_CONNECTIONS: usize = 1024;
/// How long an idle connection keeps its codec, and so its buffers.
const CODEC_IDLE_TIME: Duration = Duration::from_millis(500);
/// How many new HTTP/2 connections a request waits for, only to find them full.
const MAX_DIALS_WAITED_FOR: usize = 8;

pub struct Connections {
    pub upstream: Arc<Upstream>,
    /// The most recently used last: it is the least likely to have been closed.
    idle: RefCell<Vec<Idle>>,
    /// Each with the upstream's epoch at its start.
    multiplexed: RefCell<Vec<(Rc<http2::Connection>, u32)>>,
    dials: RefCell<Vec<Dial>>,
    /// Of the last HTTP/2 connection.
    max_streams: Cell<usize>,
    is_retired: Cell<bool>,
}

/// An HTTP/1 connection between its requests.
struct Idle {
    connection: http1::IdleConnection,
    since: Instant,
    terms: ConnectionOptions,
}

#[derive(Clone, Copy)]
struct ConnectionOptions {
    epoch: u32,
    /// What the upstream has announced.
    max_idle: Duration,
}

/// An HTTP/2 connection that is being opened.
struct Dial {
    waiting: usize,
    result: watch::Receiver<Option<Result<Rc<http2::Connection>, DialError>>>,
}

/// What a request asks of a connection that is already open.
#[derive(Clone, Copy)]
pub struct Needs {
    pub protocol: Protocol,
    pub keeps_header_case: bool,
    pub max_idle: Duration,
    /// It could not be sent again if the upstream were just closing.
    pub is_unrepeatable: bool,
}

/// One attempt's hold on a connection. Dropping it closes an HTTP/1 connection.
pub struct Checkout {
    pub link: Link,
    /// `None` for a connection that has had no other request.
    pub was_idle_for: Option<Duration>,
    home: Rc<Connections>,
    terms: ConnectionOptions,
}

impl Connections {
    pub fn new(upstream: Arc<Upstream>) -> Rc<Self> {
        let (idle, multiplexed, dials, is_retired) = Default::default();
        let max_streams = Cell::new(usize::MAX);
        Rc::new(Self { upstream, idle, multiplexed, dials, max_streams, is_retired })
    }

    pub fn reuse(self: &Rc<Self>, needs: Needs, now: Instant) -> Option<Box<Checkout>> {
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
            // It stays, for other requests and to show how long the upstream keeps it.
            if needs.is_unrepeatable && !self.upstream.trust.covers(idle_for) {
                return None;
            }
            let last = idle.pop()?;
            // One more system call is worth it for a request that could not be sent twice.
            if self.is_usable(&last, idle_for, needs.max_idle)
                && (!needs.is_unrepeatable || last.connection.stream().is_silent())
            {
                let link = Link::Http1(last.connection.reuse(needs.keeps_header_case));
                let was_idle_for = Some(idle_for);
                return Some(self.check_out(link, was_idle_for, last.terms));
            }
        }
    }

    pub async fn connect(
        self: &Rc<Self>,
        Needs { protocol, keeps_header_case, .. }: Needs,
        limit: Duration,
    ) -> Result<Box<Checkout>, DialError> {
        if protocol == Protocol::Http1 {
            let terms = ConnectionOptions { epoch: self.upstream.epoch(), max_idle: Duration::MAX };
            let dial = self.upstream.dial(protocol, None, limit);
            let stream = self.upstream.judged(limit, dial).await?;
            let link = Link::Http1(http1::Link::new(stream, keeps_header_case));
            return Ok(self.check_out(link, None, terms));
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

    /// A burst shares as few new connections as can take it. Each is timed and judged once, and
    /// the wait for one is never held against the upstream.
    fn join_dial(
        self: &Rc<Self>,
        limit: Duration,
    ) -> watch::Receiver<Option<Result<Rc<http2::Connection>, DialError>>> {
        let mut dials = self.dials.borrow_mut();
        dials.retain(|dial| dial.result.has_changed().is_ok());
        if let Some(dial) = dials.iter_mut().find(|dial| dial.waiting < self.max_streams.get()) {
            dial.waiting += 1;
            return dial.result.clone();
        }
        let ((done, result), this) = (watch::channel(None), self.clone());
        tokio::task::spawn_local(async move {
            let (upstream, epoch) = (&this.upstream, this.upstream.epoch());
            let opened = upstream.judged(limit, upstream.dial_http2(None, limit)).await;
            if let (Ok(open), false) = (&opened, this.is_retired.get()) {
                this.max_streams.set(open.max_streams());
                this.multiplexed.borrow_mut().push((open.clone(), epoch));
            }
            done.send_replace(Some(opened));
        });
        dials.push(Dial { waiting: 1, result: result.clone() });
        result
    }

    fn open_stream(self: &Rc<Self>, open: &Rc<http2::Connection>) -> Box<Checkout> {
        let was_idle_for = (!open.is_unused()).then_some(Duration::ZERO);
        let terms = ConnectionOptions { epoch: 0, max_idle: Duration::MAX };
        self.check_out(Link::Http2(http2::Link::new(open.clone())), was_idle_for, terms)
    }

    /// Boxed, since it is large and is handed on many times.
    #[inline]
    fn check_out(
        self: &Rc<Self>,
        link: Link,
        idle: Option<Duration>,
        terms: ConnectionOptions,
    ) -> Box<Checkout> {
        Box::new(Checkout { link, was_idle_for: idle, home: self.clone(), terms })
    }

    fn is_usable(&self, idle: &Idle, idle_for: Duration, max_idle: Duration) -> bool {
        // It has nothing to say, and this makes no system call unless the runtime has news of it.
        if idle.connection.stream().has_news() {
            self.upstream.trust.note_closed(idle_for);
            return false;
        }
        idle.terms.epoch == self.upstream.epoch() && idle_for < idle.terms.max_idle.min(max_idle)
    }

    /// Closes the connections that have expired or that the upstream has closed.
    pub fn sweep(&self, now: Instant, max_idle: Duration) {
        self.idle.borrow_mut().retain_mut(|idle| {
            idle.connection.stream().attend(&Context::from_waker(Waker::noop()));
            let idle_for = now.duration_since(idle.since);
            if idle_for >= CODEC_IDLE_TIME {
                idle.connection.drop_codec();
            }
            let is_usable = self.is_usable(idle, idle_for, max_idle);
            if is_usable {
                self.upstream.trust.note_open(idle_for);
            }
            is_usable
        });
        let epoch = self.upstream.epoch();
        let mut multiplexed = self.multiplexed.borrow_mut();
        multiplexed.retain(|(open, began)| *began == epoch && open.is_usable(now, max_idle));
        self.dials.borrow_mut().retain(|dial| dial.result.has_changed().is_ok());
    }

    /// For an upstream that has left its pool: its requests finish, and nothing is kept.
    pub fn retire(&self) {
        self.is_retired.set(true);
        self.idle.take();
        self.multiplexed.take();
        self.dials.take();
    }
}

impl Checkout {
    /// Gives the connection up before the upstream does.
    pub fn follow_keep_alive(&mut self, announcement: &HeaderValue) {
        self.terms.max_idle = keep_alive::announced(announcement).unwrap_or(self.terms.max_idle);
    }

    pub fn note_closed_unanswered(&self) {
        if let (Link::Http1(_), Some(idle_for)) = (&self.link, self.was_idle_for) {
            self.home.upstream.trust.note_closed(idle_for);
        }
    }

    /// Frees the connection for the next request, if the exchange on it is over.
    pub fn release(self, now: Instant) {
        let Self { link: Link::Http1(link), home, terms, .. } = self else { return };
        let has_room = home.idle.borrow().len() < MAX_IDLE_CONNECTIONS;
        if let Some(connection) = link.finish().filter(|_| has_room && !home.is_retired.get()) {
            home.idle.borrow_mut().push(Idle { connection, since: now, terms });
        }
    }
}
