//! TLS towards clients and upstreams: handshakes, certificate checks and their error messages.

mod algorithms;
mod certificate;
mod explain;
mod server;
mod subject;
mod verify;

pub(crate) use algorithms::{ALPN_HTTP1, ALPN_HTTP2};
pub(crate) use certificate::{Certificate, CertificateFields};
pub(crate) use explain::{explain_service_tls_error, explain_tls_error};
pub(crate) use server::ServerTls;
pub(crate) use subject::subject_of;
pub(crate) use verify::{ClientVerifier, client_config};
