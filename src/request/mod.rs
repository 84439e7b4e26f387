//! What is read from a client's request, and the request that is made of it.

mod cookies;
mod forwarded;
mod head;
mod origin;
mod outgoing;
mod received;

pub use cookies::{pinned_member, pins};
pub use forwarded::Forwarded;
pub use head::CheckedHead;
pub use origin::{Arrival, Origin, ip_text};
pub use outgoing::{authenticates_connection, make_outgoing, spend_forward};
pub use received::Received;
