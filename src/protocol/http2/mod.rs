//! HTTP/2, through h2. A connection has a task, and each of its streams is polled by its exchange.

mod downstream;
mod downstream_connection;
mod flow;
mod observed_socket;
mod upstream_connection;
mod upstream_request;

pub(crate) use downstream::Downstream;
pub(crate) use downstream_connection::DownstreamConnection;
pub(crate) use observed_socket::{ErrorLabels, errors};
pub(crate) use upstream_connection::UpstreamConnection;
pub(crate) use upstream_request::UpstreamRequest;

/// A connection's window has room for every stream's, so that none can stall another.
const STREAM_WINDOW: u32 = 512 << 10;
const MAX_WINDOW: u32 = (1 << 31) - 1;
const STREAM_SEND_BUFFER: usize = 128 << 10;
