//! One request of a client, and the way to answer it.

use std::task::{Context, Poll};

use http::response;

use super::body::{Broken, Length, Piece, Sent, Sink, Source};
use super::http1::{self, Fate};
use super::http2;
use crate::net::Stream;

/// The first read of its body gives `100 Continue` to a client that waits for it.
pub enum Downstream {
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
    pub fn poll_gone(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        either!(self, side => side.poll_gone(cx))
    }

    /// A 1xx response is a hint, so a client that cannot take it goes without.
    pub fn send_interim(&mut self, head: response::Parts) {
        either!(self, side => side.send_interim(head));
    }

    /// With `is_last`, an HTTP/1 client is told that its connection takes no further request.
    pub fn send_head(&mut self, head: response::Parts, length: Length, is_last: bool) {
        match self {
            Self::Http1(side) => side.send_head(head, length, is_last),
            Self::Http2(side) => side.send_head(head, length),
        }
    }

    /// Whether the rest of the request's body has to be read for the client's sake.
    pub fn needs_body_read(&self) -> bool {
        match self {
            Self::Http1(side) => side.may_stay_open(),
            Self::Http2(_) => true,
        }
    }

    pub fn can_end_with_trailers(&self) -> bool {
        matches!(self, Self::Http2(side) if side.has_room())
    }

    /// The client's connection, once a 101 is sent.
    pub fn take_tunnel(&mut self) -> Option<Stream> {
        match self {
            Self::Http1(side) => Some(side.take_tunnel()),
            Self::Http2(_) => None,
        }
    }

    /// Ends an exchange whose response is whole.
    pub fn finish(self) -> Fate {
        match self {
            Self::Http1(side) => side.finish(),
            Self::Http2(_) => Fate::KeepOpen(None),
        }
    }

    /// Ends an exchange so that no client takes an unfinished response for a whole one.
    pub async fn abort(self, broken: Broken) -> Fate {
        match self {
            Self::Http1(side) => side.abort(),
            Self::Http2(side) => {
                side.abort(broken).await;
                Fate::KeepOpen(None)
            }
        }
    }
}

impl Source for Downstream {
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Result<Piece, Broken>> {
        either!(self, side => side.poll_piece(cx))
    }

    fn pause(&mut self, cx: &mut Context<'_>) {
        either!(self, side => side.pause(cx));
    }
}

impl Sink for Downstream {
    fn has_room(&self) -> bool {
        either!(self, side => side.has_room())
    }

    fn push(&mut self, piece: Piece) {
        either!(self, side => side.push(piece));
    }

    fn progress(&self) -> usize {
        either!(self, side => side.progress())
    }

    fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<Sent> {
        either!(self, side => side.poll_sent(cx))
    }
}
