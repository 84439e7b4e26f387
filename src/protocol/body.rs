//! A message's body, whatever its version and direction.

use std::task::{Context, Poll};

use bytes::Bytes;
use http::{HeaderMap, request};

use crate::protocol::failure::Failure;

/// A request whose head has been read. `D` is the way to read its body and to respond.
pub struct Request<D> {
    /// Boxed, because it is large and is passed on many times.
    pub head: Box<request::Parts>,
    /// The target as it was sent, if bytes had to be percent-encoded to make a URI of it.
    pub sent_target: Option<Bytes>,
    pub length: Length,
    pub downstream: D,
}

impl<D> Request<D> {
    pub fn map<T>(self, wrap: impl FnOnce(D) -> T) -> Request<T> {
        let Self { head, sent_target, length, downstream } = self;
        Request { head, sent_target, length, downstream: wrap(downstream) }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Length {
    /// The message ends with its head.
    NoBody,
    Known(u64),
    Unknown,
}

#[derive(Clone)]
pub enum Piece {
    Data(Bytes),
    /// The body's end, perhaps with no bytes.
    Last(Bytes),
    /// Also its end.
    Trailers(Box<HeaderMap>),
}

impl Piece {
    pub fn data(&self) -> &[u8] {
        match self {
            Self::Data(data) | Self::Last(data) => data,
            Self::Trailers(_) => &[],
        }
    }

    pub fn is_end(&self) -> bool {
        !matches!(self, Self::Data(_))
    }
}

/// Why a message will not be whole.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Broken {
    pub failure: Failure,
    /// The code with which an upstream reset its HTTP/2 stream.
    pub reset: Option<u32>,
}

impl Broken {
    /// Whether the upstream said that it did not process the request.
    pub fn was_refused(self) -> bool {
        self.reset == Some(h2::Reason::REFUSED_STREAM.into())
    }
}

impl From<Failure> for Broken {
    fn from(failure: Failure) -> Self {
        Self { failure, reset: None }
    }
}

pub trait Source {
    /// Not to be called again after the end, or an error.
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Result<Piece, Broken>>;

    /// To be called in place of `poll_piece` while no piece is wanted.
    fn pause(&mut self, cx: &mut Context<'_>);
}

#[derive(Clone, Copy, PartialEq)]
pub enum Sent {
    /// The message is over. At a stated length that can be before its last piece.
    Whole,
    SoFar,
    /// The peer takes no more.
    Refused,
}

pub trait Sink {
    fn has_room(&self) -> bool;

    /// Only while it has room.
    fn push(&mut self, piece: Piece);

    /// A number that changes whenever the peer takes bytes.
    fn progress(&self) -> usize;

    /// Ready once the head and every piece so far are on their way.
    fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<Sent>;
}
