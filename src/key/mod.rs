//! Keys: taken from requests, and learned from responses.

mod body;
mod encoding;
mod extract;
mod json;
mod learn;
mod options;
mod set_cookie;

pub(crate) use body::{BodyFormat, BodyKeys};
pub(crate) use learn::{BodySearch, deletes_key, keys_in_head};
