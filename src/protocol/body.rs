//! A request's or a response's body, in either HTTP version.

use std::task::{Context, Poll};

use bytes::Bytes;
use http::{HeaderMap, request};

use crate::protocol::failure::Failure;

/// A request whose head has been read. `D` is the way to read its body and to respond.
pub(crate) struct Request<D> {
    /// Boxed, because it is large and is passed on many times.
    pub head: Box<request::Parts>,
    /// The target as it was sent, if bytes had to be percent-encoded to make a URI of it.
    pub sent_target: Option<Bytes>,
    pub length: BodyLength,
    pub downstream: D,
}

impl<D> Request<D> {
    pub(crate) fn map<T>(self, wrap: impl FnOnce(D) -> T) -> Request<T> {
        let Self { head, sent_target, length, downstream } = self;
        Request { head, sent_target, length, downstream: wrap(downstream) }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum BodyLength {
    /// The message ends with its head.
    NoBody,
    Known(u64),
    Unknown,
}

#[derive(Clone)]
pub(crate) enum BodyPiece {
    Data(Bytes),
    /// The last piece of the body. It may be empty.
    Last(Bytes),
    /// Trailers also end the body.
    Trailers(Box<HeaderMap>),
}

impl BodyPiece {
    pub(crate) fn data(&self) -> &[u8] {
        match self {
            Self::Data(data) | Self::Last(data) => data,
            Self::Trailers(_) => &[],
        }
    }

    pub(crate) fn is_end(&self) -> bool {
        !matches!(self, Self::Data(_))
    }
}

/// Why a request or a response will not be completed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct StreamError {
    pub failure: Failure,
    /// The code with which an upstream reset its HTTP/2 stream.
    pub reset: Option<u32>,
}

impl StreamError {
    /// Whether the upstream said that it did not process the request.
    pub(crate) fn was_refused(self) -> bool {
        self.reset == Some(h2::Reason::REFUSED_STREAM.into())
    }
}

impl From<Failure> for StreamError {
    fn from(failure: Failure) -> Self {
        Self { failure, reset: None }
    }
}

pub(crate) trait BodySource {
    /// Must not be called again after the body's end or an error.
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Result<BodyPiece, StreamError>>;

    /// Must be called instead of `poll_piece` while no piece is wanted, so that HTTP/2 frames keep
    /// being taken off the shared connection.
    fn pause(&mut self, cx: &mut Context<'_>);
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum SendState {
    /// The whole message is sent. With a stated length that can be before its last piece.
    Complete,
    Partial,
    /// The peer takes no more.
    Refused,
}

pub(crate) trait BodySink {
    fn has_room(&self) -> bool;

    /// May be called only while `has_room` is true.
    fn push(&mut self, piece: BodyPiece);

    /// A number that changes whenever the peer takes bytes.
    fn progress(&self) -> usize;

    /// Ready once the head and every piece so far are on their way.
    fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<SendState>;
}
