//! How two configurations differ in where they send requests. `ringway plan` and the log of a
//! reload both report this.
//!
//! Every struct of settings is taken apart here without `..`, so a new setting does not compile
//! until it is either compared or bound to `_`.

mod pool;
mod routing;
mod setting;

pub use pool::{pool_changes, reshuffles_keys};
pub use routing::routing_changes;
pub use setting::Effect;
