//! One request: check, route, key, pick, forward, respond. `exchange.rs` owns it from its head to
//! its last byte, and is the place to start.

mod attempt;
mod buffer;
mod deliver;
mod exchange;
mod explain;
mod forward;
mod holding;
mod prepare;
mod pump;
mod record;
mod relay;
mod response;
mod switch;
mod tunnel;
mod upload;
mod websocket;

pub use buffer::buffer_use;
pub use exchange::serve;
pub use explain::{Explanation, Fields, Question, explain};
pub use response::refuse_connection;
