//! How two configurations differ in where they send requests. `ringway plan` and the log of a
//! reload both report this.
//!
//! Every struct of settings is taken apart here without `..`, so a new setting does not compile
//! until it is either compared or bound to `_`.

mod pool;
mod routing;
mod setting;

pub(crate) use pool::{pool_changes, reshuffles_keys};
pub(crate) use routing::routing_changes;
pub(crate) use setting::Effect;
