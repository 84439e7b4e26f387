//! Which upstream has each key, and when that may change. Nothing here knows of HTTP.
//!
//! All but [`store`] is a state machine without sockets, clocks or tasks: callers pass in the time
//! and the messages. Only a [`Lease`] that is dropped without being ended reads the clock.
//! The proxy and the simulation drive the same code.

mod digest;
mod drains;
mod ends;
mod entry;
mod feed;
mod group;
mod holder;
mod lease;
mod liveness;
mod moves;
mod outbox;
mod pauses;
mod peers;
mod queues;
mod record;
mod replica;
mod replication;
mod report;
mod saved;
mod shard;
#[cfg(test)]
mod simulation;
mod store;
mod table;
#[cfg(test)]
mod tests;

pub(crate) use digest::Digest;
pub(crate) use group::HoldGroup;
pub(crate) use holder::{Doubt, Holder, Holders, Standing};
pub(crate) use lease::{KeyLookup, Lease};
pub(crate) use liveness::{MoveRules, Sight};
pub(crate) use moves::{MoveReason, Moves};
pub(crate) use record::Rank;
pub(crate) use replica::{GroupObservation, Replica, ReplicaEvent, UpstreamObservation, Usage};
pub(crate) use report::{Drain, Report};
pub(crate) use saved::{Feed, KeyChange, SavedKey};
#[cfg(fuzzing)]
pub(crate) use store::format;
pub(crate) use store::{StoreClient, StoreSignals};
pub(crate) use table::{Limits, Table};

/// Microseconds on the process's clock, [`clock::micros`](crate::runtime::clock::micros).
pub(crate) type Time = u64;

const MILLISECOND: Time = 1000;
const SECOND: Time = 1000 * MILLISECOND;
