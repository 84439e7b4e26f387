//! One request to an upstream, and its response.

use std::task::{Context, Poll};

use http::request;

use super::body::{BodyPiece, BodySink, BodySource, SendState, StreamError};
use super::downstream::either;
use super::send::{ResponseHead, SendError, SendOptions};
use super::{http1, http2};
use crate::net::BufferedSocket;

/// Dropping it cancels the request, if that is not over yet.
pub(crate) enum UpstreamRequest {
    Http1(http1::UpstreamRequest),
    Http2(http2::UpstreamRequest),
}

impl UpstreamRequest {
    /// `head` has the form of HTTP/1: a path as its target, and a `Host`.
    #[inline]
    pub(crate) fn send_head(&mut self, head: request::Parts, options: SendOptions) {
        either!(self, side => side.send_head(head, options));
    }

    /// Returns the response's next head: each 1xx, and then the final one.
    pub(crate) fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<ResponseHead, SendError>> {
        either!(self, side => side.poll_head(cx))
    }

    /// The connection, once a 101 has come and the request is sent.
    pub(crate) fn into_tunnel(self) -> Option<BufferedSocket> {
        match self {
            Self::Http1(side) => side.into_tunnel(),
            Self::Http2(_) => None,
        }
    }
}

impl BodySource for UpstreamRequest {
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Result<BodyPiece, StreamError>> {
        either!(self, side => side.poll_piece(cx))
    }

    fn pause(&mut self, cx: &mut Context<'_>) {
        either!(self, side => side.pause(cx));
    }
}

impl BodySink for UpstreamRequest {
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
