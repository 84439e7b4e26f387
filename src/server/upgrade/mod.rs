//! Replaces the process with a new one, and keeps the two in step while the old one has streams.
//!
//! The old process starts the new one with a Unix socket as its standard input. On that socket:
//!
//! 1. The old one sends its sockets and a `Hello`.
//! 2. The new one loads its configuration, builds its pools, and sends `Prepared`.
//! 3. The old one sends its keys and drains, then `Copied`. From now on each sends its changes.
//! 4. The new one begins to accept, and sends `Serving`. Until then a failure leaves the old one as
//!    it was.
//! 5. The old one stops accepting, lets go of `state_dir`, and sends `Released`.

mod link;
mod message;
mod predecessor;
mod program;
mod successor;

pub(crate) use link::{Link, Links};
pub(crate) use message::Step;
pub(crate) use predecessor::{Inheritance, Predecessor};
pub(crate) use program::Program;
pub(crate) use successor::{Handover, Successor};
