//! What the targets in `fuzz/` do with an input. Each panics if a promise is broken.
//!
//! `config.rs`, `route.rs` and `server.rs` need private items, and so are parts of those modules.

mod body;
mod connection;
mod framing;
mod held;
mod kubernetes;
mod state;

pub use body::{compressed_body, form_body};
pub use connection::{client, upstream};
pub use held::{learned_id, store_entry};
pub use kubernetes::endpoint_slices;
pub use state::{control_command, state_file};

pub use crate::config::fuzz::{config, key};
pub use crate::route::fuzz::{path, template};
