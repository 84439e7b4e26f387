//! The real binary, through real sockets and signals.

mod balancing;
mod change;
mod config;
mod deploy;
mod examples;
mod hold;
mod http;
mod kubernetes;
mod released;
mod routing;
