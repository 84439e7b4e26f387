//! How a request is sent to an upstream, and what can come of it.

use http::response;

use super::body::{BodyLength, StreamError};
use super::failure::Failure;

#[derive(Clone, Copy)]
pub(crate) struct SendOptions {
    pub length: BodyLength,
    /// The head is written without waiting for the worker's batch of writes. The longer a request
    /// waits on a reused connection, the likelier it is to cross with the upstream's close.
    pub is_urgent: bool,
}

/// The head of an upstream's response, and how its body will come.
pub(crate) struct ResponseHead {
    pub head: response::Parts,
    pub length: BodyLength,
}

/// How far a failed attempt got, which decides whether another is safe.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Delivery {
    /// The upstream cannot have acted on the request.
    NotSent,
    /// It may have, but the connection died before any response.
    Unanswered,
    /// Another attempt would not help, or would hide what happened.
    Final,
}

/// What a failure took with it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ErrorScope {
    Request,
    /// The connection ended. On one that was reused, that says little about the upstream.
    Connection,
    /// An HTTP/2 connection ended in an error, which any one of its requests may have caused.
    ConnectionError,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct SendError {
    pub error: StreamError,
    pub delivery: Delivery,
    pub scope: ErrorScope,
}

impl SendError {
    pub(crate) fn new(failure: Failure, delivery: Delivery) -> Self {
        Self { error: failure.into(), delivery, scope: ErrorScope::Request }
    }

    pub(super) fn of_connection(failure: Failure, delivery: Delivery) -> Self {
        Self { scope: ErrorScope::Connection, ..Self::new(failure, delivery) }
    }
}
