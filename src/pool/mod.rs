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
pub(crate) mod source;

pub(crate) use change_log::{address_changes, log_changes};
pub(crate) use counter_registry::{CounterRegistry, UpstreamName};
pub(crate) use history::Reason;
pub(crate) use inherited_health::InheritedHealth;
pub(crate) use members::{Member, Members};
pub(crate) use membership::Membership;
pub(crate) use pin::ResolvedPin;
pub(crate) use pin_token::{PinToken, pin_token};
pub(crate) use rebuild::{assuming_all_up, rebuild};
pub(crate) use snapshot::{MemberState, PoolSnapshot};
