//! Keys: taken from requests, and learned from responses.

mod extract;
mod json;
mod learn;

pub use json::BodyKeys;
pub use learn::{BodySearch, keys_in_head};
