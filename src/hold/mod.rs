//! Which upstream has a key now: the table of held keys, and its copy in a store. No HTTP.

mod digest;
#[cfg(test)]
mod model;
mod shard;
mod store;
mod table;

pub use digest::Digest;
pub use store::{Keeper, Store};
#[cfg(fuzzing)]
pub use store::{Names, end_of, parse_news, parse_value, value};
pub use table::{Home, Lease, Table};

/// Microseconds on the process's clock, [`clock::micros`](crate::runtime::clock::micros).
pub type Time = u64;
