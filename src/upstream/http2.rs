//! An HTTP/2 connection to an upstream, shared by a worker's requests.

use std::cell::{Cell, RefCell};
use std::error::Error;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::Poll;

use http::{Request, Response};
use hyper::body::{Body, Incoming};
use hyper::client::conn::http2::{Builder, Connection, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::task::spawn_local;
use tokio::time::Instant;

use super::exchange::{MAX_IDLE, MAX_RESPONSE_HEAD, Reach, SendError};
use super::meter::{Meter, Metered};
use super::outbound::Outbound;
use super::pipe::{Executor, Pipe};
use crate::failure::Failure;
use crate::net::{Deadline, Stream};

const MAX_STREAMS: usize = 256;
const STREAM_WINDOW: u32 = 512 << 10;
/// Room for every stream's window, so that slow clients cannot stall other clients' responses.
const CONNECTION_WINDOW: u32 = STREAM_WINDOW * MAX_STREAMS as u32;

pub struct Http2 {
    sender: RefCell<SendRequest<Outbound>>,
    /// Shared with the task that polls it, since it alone knows the upstream's stream limit.
    connection: Rc<RefCell<Connection<TokioIo<Metered>, Outbound, Executor>>>,
    executor: Executor,
    streams: Cell<usize>,
    /// `None` until a stream has ended.
    last_used: Cell<Option<Instant>>,
    retired: Cell<bool>,
    epoch: u32,
}

/// One request's place on a connection.
pub struct Http2Stream {
    shared: Rc<Http2>,
    reused: bool,
    /// `None` for a request without a body.
    pub pipe: Option<Rc<Pipe>>,
    pub deadline: Deadline,
}

impl Http2 {
    /// Waits for the upstream's settings, so that no stream is opened past its limit.
    pub async fn handshake(stream: Stream, epoch: u32) -> Result<Rc<Self>, Failure> {
        let meter = Rc::new(Meter { stream: Some(stream).into(), ..Meter::default() });
        let executor = Executor::default();
        let (sender, mut connection) = Builder::new(executor.clone())
            .initial_max_send_streams(0)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_header_list_size(MAX_RESPONSE_HEAD as u32)
            .handshake(TokioIo::new(Metered(meter.clone())))
            .await
            .map_err(|_| Failure::UpstreamClosed)?;
        poll_fn(|cx| {
            meter.on_read.set(Some(cx.waker().clone()));
            match Pin::new(&mut connection).poll(cx) {
                Poll::Ready(_) if meter.read.get() > 0 => {
                    Poll::Ready(Err(Failure::InvalidResponse))
                }
                Poll::Ready(_) => Poll::Ready(Err(Failure::UpstreamClosed)),
                Poll::Pending if connection.current_max_send_streams() > 0 => Poll::Ready(Ok(())),
                Poll::Pending => Poll::Pending,
            }
        })
        .await?;

        let connection = Rc::new(RefCell::new(connection));
        let polled = connection.clone();
        spawn_local(poll_fn(move |cx| Pin::new(&mut *polled.borrow_mut()).poll(cx)));
        let (streams, last_used, retired) = Default::default();
        let sender = sender.into();
        Ok(Rc::new(Self { sender, connection, executor, streams, last_used, retired, epoch }))
    }

    pub fn is_usable(&self, epoch: u32, now: Instant) -> bool {
        let idle_since = self.last_used.get().filter(|_| self.streams.get() == 0);
        let expired = idle_since.is_some_and(|since| now >= since + MAX_IDLE);
        self.epoch == epoch && !expired && !self.retired.get() && !self.sender.borrow().is_closed()
    }

    pub fn has_room(&self) -> bool {
        self.streams.get() < self.connection.borrow().current_max_send_streams().min(MAX_STREAMS)
    }

    pub fn open_stream(self: &Rc<Self>) -> Http2Stream {
        let reused = self.streams.get() > 0 || self.last_used.get().is_some();
        self.streams.update(|streams| streams + 1);
        Http2Stream { shared: self.clone(), reused, pipe: None, deadline: Deadline::default() }
    }
}

impl Http2Stream {
    pub fn send(
        &mut self,
        mut request: Request<Outbound>,
    ) -> impl Future<Output = hyper::Result<Response<Incoming>>> + use<> {
        if !request.body().is_end_stream() {
            self.pipe = Some(self.shared.executor.watch(request.body_mut()));
        }
        self.shared.sender.borrow_mut().send_request(request)
    }

    /// Opens no more streams on this connection.
    pub fn retire(&self) {
        self.shared.retired.set(true);
    }

    pub fn diagnose(&self, error: &hyper::Error) -> SendError {
        let cause = error.source().and_then(|source| source.downcast_ref::<h2::Error>());
        // RFC 9113, section 8.7: these two promise that the request was not processed.
        let refused = cause.is_some_and(|cause| match cause.reason() {
            Some(h2::Reason::REFUSED_STREAM) => cause.is_remote() && cause.is_reset(),
            Some(h2::Reason::NO_ERROR) => cause.is_remote() && cause.is_go_away(),
            _ => false,
        });
        let (failure, reach, stale) = match cause {
            _ if refused || error.is_canceled() => (Failure::UpstreamClosed, Reach::Unsent, true),
            Some(cause) if cause.is_library() => (Failure::InvalidResponse, Reach::Final, false),
            Some(cause) if cause.is_reset() => (Failure::UpstreamClosed, Reach::Unanswered, false),
            _ => (Failure::UpstreamClosed, Reach::Unanswered, self.reused),
        };
        if stale {
            self.retire();
        }
        SendError { failure, reach, stale }
    }
}

impl Drop for Http2Stream {
    fn drop(&mut self) {
        self.shared.streams.update(|streams| streams - 1);
        self.shared.last_used.set(Some(Instant::now()));
    }
}
