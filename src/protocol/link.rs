//! One request to an upstream, and its answer.

use std::task::{Context, Poll};

use http::{HeaderName, HeaderValue, request, response};

use super::downstream::either;
use super::{Broken, Length, Piece, Sent, Sink, Source, http1, http2};
use crate::net::Stream;
use crate::protocol::failure::Failure;

/// Dropping it cancels an exchange that is not over.
pub enum Link {
    Http1(http1::Link),
    Http2(http2::Link),
}

/// How a request is to be sent.
#[derive(Clone, Copy)]
pub struct Sending {
    pub length: Length,
    pub keeps_header_case: bool,
    /// It goes out at once, since time in the outbox is time for the upstream to close.
    pub is_urgent: bool,
}

/// How far a failed attempt got, which decides whether another is safe.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// The upstream cannot have acted on the request.
    Unsent,
    /// It may have, but the connection died before any response.
    Unanswered,
    /// Another attempt would not help, or would hide what happened.
    Final,
}

#[derive(Debug, Clone, Copy)]
pub struct SendError {
    pub broken: Broken,
    pub reach: Reach,
    /// The connection ended, and not only this request. On one that had served others, that
    /// says little about the upstream.
    pub ended_connection: bool,
}

impl SendError {
    pub fn new(failure: Failure, reach: Reach) -> Self {
        Self { broken: failure.into(), reach, ended_connection: false }
    }
}

impl Link {
    /// `head` has the form of HTTP/1: a path as its target, and a `Host`. The `added` fields
    /// follow its own, and no name may be in both.
    #[inline]
    pub fn send_head<'a>(
        &mut self,
        mut head: Box<request::Parts>,
        added: impl IntoIterator<Item = (&'a HeaderName, &'a HeaderValue)>,
        sending: Sending,
    ) {
        match self {
            Self::Http1(side) => side.send_head(head, added, sending),
            Self::Http2(side) => {
                for (name, value) in added {
                    head.headers.insert(name, value.clone());
                }
                side.send_head(head, sending.length);
            }
        }
    }

    /// The next head of the response: any 1xx, and then the final one.
    pub fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(response::Parts, Length), SendError>> {
        either!(self, side => side.poll_head(cx))
    }

    /// The head that was sent, for another attempt.
    pub fn take_head(&mut self) -> Option<Box<request::Parts>> {
        either!(self, side => side.take_head())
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
