//! HTTP passes through intact, within its limits.

mod aborts;
mod access_log;
mod bystanders;
mod client_address;
mod endings;
mod failures;
mod framing;
mod grpc;
mod http2;
mod isolation;
mod limits;
mod mixed;
mod ordinary;
mod pipelining;
mod request_buffer;
mod reuse;
mod routes;
mod stream_ends;
mod streams;
mod timeouts;
mod tls;
mod tls_trust;
mod transparency;
mod upgrades;
mod upstream_connections;
