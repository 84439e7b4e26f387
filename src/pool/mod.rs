//! A pool's members and the ring that is published for them.

mod change_log;
mod counter_registry;
mod history;
mod members;
mod pin;
mod rebuild;
mod snapshot;
mod specs;

pub use change_log::announce;
pub use counter_registry::CounterRegistry;
pub use history::Reason;
pub use members::{CheckedMembers, Member, Members};
pub use pin::{PinToken, pin_token};
pub use rebuild::rebuild;
pub use snapshot::{MemberState, PoolSnapshot};
pub use specs::{MemberSpec, expand, target_shares};
