//! HTTP on the wire. All of the proxy's use of hyper and h2 is here.
//!
//! It offers two types. A [`Downstream`] is one request of a client, and the way to respond to it.
//! A [`UpstreamRequest`] is one request to an upstream, and its response. Each is a [`BodySource`]
//! of one body and a [`BodySink`] for the other. Neither has a task or a timer, so they make
//! progress only when their owner polls them.

mod body;
mod downstream;
pub(crate) mod failure;
pub(crate) mod fields;
pub(crate) mod hop_by_hop;
pub(crate) mod http1;
pub(crate) mod http2;
pub(crate) mod local_response;
mod send;
mod upstream_request;

pub(crate) use body::{
    BodyLength, BodyPiece, BodySink, BodySource, Request, SendState, StreamError,
};
pub(crate) use downstream::Downstream;
pub(crate) use fields::MAX_FIELDS;
pub(crate) use http1::AfterExchange;
pub(crate) use send::{Delivery, ErrorScope, ResponseHead, SendError, SendOptions};
pub(crate) use upstream_request::UpstreamRequest;
