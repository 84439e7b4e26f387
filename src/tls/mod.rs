//! TLS towards clients and upstreams: handshakes, certificate checks and their error messages.

mod algorithms;
mod certificate;
mod explain;
mod server;
mod subject;
mod verify;

pub use algorithms::{ALPN_HTTP1, ALPN_HTTP2};
pub use certificate::{Certificate, CertificateFields};
pub use explain::{explain_service_tls_error, explain_tls_error};
pub use server::ServerTls;
pub use subject::subject_of;
pub use verify::{ClientVerifier, client_config};
