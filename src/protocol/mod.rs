//! HTTP on the wire: all that names hyper or h2.
//!
//! It offers two things. A [`Downstream`] is one request of a client, and the way to answer it. A
//! [`Link`] is one request to an upstream, and its answer. Each is a [`Source`] of one body and a
//! [`Sink`] for the other. Neither has a task or a timer: they move only when their owner polls.

mod body;
mod downstream;
pub mod failure;
pub mod fields;
pub mod hop_by_hop;
pub mod http1;
pub mod http2;
mod link;
pub mod local_response;
mod send;

pub use body::{Broken, Length, Piece, Request, Sent, Sink, Source};
pub use downstream::Downstream;
pub use fields::MAX_FIELDS;
pub use http1::Fate;
pub use link::Link;
pub use send::{ErrorScope, Reach, SendError, Sending};
