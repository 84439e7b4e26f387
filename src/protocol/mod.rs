//! HTTP on the wire. All of the proxy's use of hyper and h2 is here.
//!
//! It offers two types. A [`Downstream`] is one request of a client, and the way to respond to it.
//! A [`UpstreamRequest`] is one request to an upstream, and its response. Each is a [`BodySource`]
//! of one body and a [`BodySink`] for the other. Neither has a task or a timer, so they make
//! progress only when their owner polls them.

mod body;
mod downstream;
pub mod failure;
pub mod fields;
pub mod hop_by_hop;
pub mod http1;
pub mod http2;
pub mod local_response;
mod send;
mod upstream_request;

pub use body::{BodyLength, BodyPiece, BodySink, BodySource, Request, SendState, StreamError};
pub use downstream::Downstream;
pub use fields::MAX_FIELDS;
pub use http1::AfterExchange;
pub use send::{Delivery, ErrorScope, ResponseHead, SendError, SendOptions};
pub use upstream_request::UpstreamRequest;
