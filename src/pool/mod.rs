//! A pool's members, where they come from, and the ring that is published for them.

mod change_log;
mod counter_registry;
mod groups;
mod history;
mod inherited_health;
mod members;
mod membership;
mod pin;
mod pin_token;
mod rebuild;
mod slow_start;
mod snapshot;
pub mod source;

pub use change_log::{address_changes, log_changes};
pub use counter_registry::{CounterRegistry, UpstreamName};
pub use history::Reason;
pub use inherited_health::InheritedHealth;
pub use members::{Member, Members};
pub use membership::Membership;
pub use pin::Pin;
pub use pin_token::{PinToken, pin_token};
pub use rebuild::{assuming_all_up, rebuild};
pub use snapshot::{MemberState, PoolSnapshot};
