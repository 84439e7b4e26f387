//! How a request is sent to an upstream, and how that can fail.

use super::body::{Broken, Length};
use super::failure::Failure;

#[derive(Clone, Copy)]
pub struct Sending {
    pub length: Length,
    /// The head is written without waiting for the worker's batch of writes. The longer a request
    /// waits on a reused connection, the likelier it is to cross with the upstream's close.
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

/// What a failure took with it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ErrorScope {
    Request,
    /// The connection ended. On one that was reused, that says little about the upstream.
    Connection,
    /// An HTTP/2 connection ended in an error, which any one of its requests may have caused.
    ConnectionError,
}

#[derive(Debug, Clone, Copy)]
pub struct SendError {
    pub broken: Broken,
    pub reach: Reach,
    pub scope: ErrorScope,
}

impl SendError {
    pub fn new(failure: Failure, reach: Reach) -> Self {
        Self { broken: failure.into(), reach, scope: ErrorScope::Request }
    }

    pub(super) fn of_connection(failure: Failure, reach: Reach) -> Self {
        Self { scope: ErrorScope::Connection, ..Self::new(failure, reach) }
    }
}
