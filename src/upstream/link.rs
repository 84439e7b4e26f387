//! One exchange's hold on an upstream connection, whatever its protocol.

use std::mem;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::Either;
use http::response::Parts;
use http::{HeaderMap, Request, Response, StatusCode};
use hyper::body::Incoming;

use super::exchange::{Reach, SendError};
use super::http1::Http1;
use super::http2::{Http2, Http2Stream};
use super::idle::Idle;
use super::{LocalUpstream, Outbound};
use crate::config::Protocol;
use crate::failure::Failure;
use crate::net::{Deadline, Stream};

/// Dropping it cancels an exchange that is not over, and else frees the connection for the next.
pub struct Link {
    kind: Kind,
    home: Option<Rc<LocalUpstream>>,
}

enum Kind {
    Http1(Box<Http1>),
    Http2(Http2Stream),
    /// A task of its own drives the connection.
    Detached(Deadline),
}

impl Link {
    pub(super) fn http1(connection: Idle, home: Rc<LocalUpstream>) -> Self {
        Self { kind: Kind::Http1(Http1::over(connection)), home: Some(home) }
    }

    pub(super) fn http2(stream: Http2Stream) -> Self {
        Self { kind: Kind::Http2(stream), home: None }
    }

    pub(super) async fn unpooled(stream: Stream, protocol: Protocol) -> Result<Self, Failure> {
        let kind = match protocol {
            Protocol::Http1 => Kind::Http1(Http1::over(Idle::new(stream, 0))),
            Protocol::Http2 => Kind::Http2(Http2::handshake(stream, 0).await?.open_stream()),
        };
        Ok(Self { kind, home: None })
    }

    /// Starts the exchange. The result makes progress only inside [`Self::poll`].
    pub fn send(
        &mut self,
        request: Request<Outbound>,
    ) -> impl Future<Output = hyper::Result<Response<Incoming>>> + use<> {
        match &mut self.kind {
            Kind::Http1(connection) => Either::Left(connection.send(request)),
            Kind::Http2(stream) => Either::Right(stream.send(request)),
            Kind::Detached(_) => unreachable!("a link is detached only after its response"),
        }
    }

    /// Drives the connection, then calls `poll`, which may wait on the response and on the timer.
    pub fn poll<T>(
        &mut self,
        cx: &mut Context<'_>,
        poll: impl FnOnce(&mut Context<'_>, &mut Deadline) -> Poll<T>,
    ) -> Poll<T> {
        match &mut self.kind {
            Kind::Http1(connection) => connection.poll(cx, poll),
            Kind::Http2(Http2Stream { deadline, .. }) | Kind::Detached(deadline) => {
                poll(cx, deadline)
            }
        }
    }

    /// The 1xx responses that have come since the last call.
    pub fn take_interim(&self) -> Vec<(StatusCode, HeaderMap)> {
        match &self.kind {
            Kind::Http1(connection) => connection.take_interim(),
            _ => Vec::new(),
        }
    }

    /// Tells what an error from [`Self::send`] means.
    pub fn diagnose(&self, error: &hyper::Error) -> SendError {
        match &self.kind {
            Kind::Http1(connection) => connection.diagnose(error),
            Kind::Http2(stream) => stream.diagnose(error),
            Kind::Detached(_) => SendError::new(Failure::UpstreamClosed, Reach::Final),
        }
    }

    pub fn note_response(&mut self, head: &Parts) {
        if let Kind::Http1(connection) = &mut self.kind {
            connection.note_response(head);
        }
    }

    /// A shared connection that let a request time out may be dead without anyone knowing.
    pub fn note_timeout(&self) {
        if let Kind::Http2(stream) = &self.kind {
            stream.retire();
        }
    }

    pub fn has_unwritten_bytes(&self) -> bool {
        matches!(&self.kind, Kind::Http1(connection) if connection.is_write_blocked())
    }

    /// Lets an upload go on whether or not the response is being read. Over HTTP/2 it does anyway.
    pub fn keep_uploading(&mut self, idle_limit: Duration) {
        if matches!(self.kind, Kind::Http1(_)) {
            self.detach(idle_limit);
        }
    }

    /// An HTTP/2 upload may outlast a response that is complete, and no other.
    pub fn note_complete(&mut self, idle_limit: Duration) {
        if matches!(&self.kind, Kind::Http2(Http2Stream { pipe: Some(p), .. }) if p.is_running()) {
            self.detach(idle_limit);
        }
    }

    fn detach(&mut self, idle_limit: Duration) {
        let kind = mem::replace(&mut self.kind, Kind::Detached(Deadline::default()));
        let mut link = Self { kind, home: self.home.take() };
        tokio::task::spawn_local(async move {
            match &mut link.kind {
                Kind::Http1(connection) => connection.finish(idle_limit).await,
                Kind::Http2(Http2Stream { pipe: Some(pipe), .. }) => pipe.finish(idle_limit).await,
                Kind::Http2(_) | Kind::Detached(_) => {}
            }
        });
    }

    /// After a 101: the raw stream, and the bytes already read from it.
    pub fn take_upgraded(&mut self) -> Option<(Stream, Bytes)> {
        match &mut self.kind {
            Kind::Http1(connection) => connection.take_upgraded(),
            _ => None,
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        let kind = mem::replace(&mut self.kind, Kind::Detached(Deadline::default()));
        if let (Kind::Http1(exchange), Some(home)) = (kind, &self.home)
            && let Some(connection) = exchange.into_idle()
        {
            home.keep(connection);
        }
    }
}
