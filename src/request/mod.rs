//! Validates and reads a client's request, and turns it into the request that an upstream gets.

mod cookies;
mod head;
mod origin;
mod outgoing;
pub mod query;
mod received;

pub use cookies::{pin_of, pinned_member};
pub use head::CheckedHead;
pub use origin::{Arrival, Origin, ip_text};
pub use outgoing::{authenticates_connection, make_outgoing, spend_forward};
pub use received::Received;
