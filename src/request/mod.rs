//! Validates and reads a client's request, and turns it into the request that an upstream gets.

mod cookies;
mod head;
mod origin;
mod outgoing;
pub(crate) mod query;
mod received;

pub(crate) use cookies::{pin_of, pinned_member};
pub(crate) use head::CheckedHead;
pub(crate) use origin::{Arrival, Origin, ip_text};
pub(crate) use outgoing::{authenticates_connection, make_outgoing, spend_forward};
pub(crate) use received::Received;
