//! One request of a client, and the way to answer it.

use std::task::{Context, Poll};

use http::response;

use super::body::{BodyLength, BodyPiece, BodySink, BodySource, SendState, StreamError};
use super::http1::{self, AfterExchange};
use super::http2;
use crate::net::BufferedSocket;

/// If the client waits for `100 Continue`, it gets that when its body is first read.
pub(crate) enum Downstream {
    Http1(http1::Downstream),
    Http2(http2::Downstream),
}

macro_rules! either {
    ($this:ident, $side:ident => $action:expr) => {
        match $this {
            Self::Http1($side) => $action,
            Self::Http2($side) => $action,
        }
    };
}
pub(super) use either;

impl Downstream {
    /// Ready when the client no longer wants its response.
    pub(crate) fn poll_gone(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        either!(self, side => side.poll_gone(cx))
    }

    /// A 1xx response is only a hint, so it is dropped if the client cannot take it now.
    pub(crate) fn send_interim(&mut self, head: response::Parts) {
        either!(self, side => side.send_interim(head));
    }

    /// With `is_last`, an HTTP/1 client is told that its connection takes no further request.
    pub(crate) fn send_head(
        &mut self,
        mut head: response::Parts,
        length: BodyLength,
        is_last: bool,
    ) {
        if length == BodyLength::Unknown {
            head.headers.remove(http::header::CONTENT_LENGTH);
        }
        match self {
            Self::Http1(side) => side.send_head(head, length, is_last),
            Self::Http2(side) => side.send_head(head, length),
        }
    }

    /// The client's connection, once a 101 is sent.
    pub(crate) fn take_tunnel(&mut self) -> Option<BufferedSocket> {
        match self {
            Self::Http1(side) => Some(side.take_tunnel()),
            Self::Http2(_) => None,
        }
    }

    /// Ends an exchange whose response is whole.
    pub(crate) fn finish(self) -> AfterExchange {
        match self {
            Self::Http1(side) => side.finish(),
            Self::Http2(_) => AfterExchange::KeepAlive(None),
        }
    }

    /// Ends an exchange so that no client takes an unfinished response for a whole one.
    pub(crate) async fn abort(self, error: StreamError) -> AfterExchange {
        match self {
            Self::Http1(side) => side.abort(error.failure),
            Self::Http2(side) => {
                side.abort(error).await;
                AfterExchange::KeepAlive(None)
            }
        }
    }
}

impl BodySource for Downstream {
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Result<BodyPiece, StreamError>> {
        either!(self, side => side.poll_piece(cx))
    }

    fn pause(&mut self, cx: &mut Context<'_>) {
        either!(self, side => side.pause(cx));
    }
}

impl BodySink for Downstream {
    fn has_room(&self) -> bool {
        either!(self, side => side.has_room())
    }

    fn push(&mut self, piece: BodyPiece) {
        either!(self, side => side.push(piece));
    }

    fn progress(&self) -> usize {
        either!(self, side => side.progress())
    }

    fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<SendState> {
        either!(self, side => side.poll_sent(cx))
    }
}
