//! One request to an upstream, and its answer.

use std::task::{Context, Poll};

use http::{request, response};

use super::body::{Broken, Length, Piece, Sent, Sink, Source};
use super::downstream::either;
use super::send::{SendError, Sending};
use super::{http1, http2};
use crate::net::Stream;

/// Dropping it cancels an exchange that is not over.
pub enum Link {
    Http1(http1::Link),
    Http2(http2::Link),
}

impl Link {
    /// `head` has the form of HTTP/1: a path as its target, and a `Host`.
    #[inline]
    pub fn send_head(&mut self, head: request::Parts, sending: Sending) {
        either!(self, side => side.send_head(head, sending));
    }

    /// The next head of the response: any 1xx, and then the final one.
    pub fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(response::Parts, Length), SendError>> {
        either!(self, side => side.poll_head(cx))
    }

    /// The connection, once a 101 has come and the request is sent.
    pub fn into_tunnel(self) -> Option<Stream> {
        match self {
            Self::Http1(side) => side.into_tunnel(),
            Self::Http2(_) => None,
        }
    }
}

impl Source for Link {
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Result<Piece, Broken>> {
        either!(self, side => side.poll_piece(cx))
    }

    fn pause(&mut self, cx: &mut Context<'_>) {
        either!(self, side => side.pause(cx));
    }
}

impl Sink for Link {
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
