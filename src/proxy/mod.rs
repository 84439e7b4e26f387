//! One request, from its head to its last byte. `serve.rs` has the steps in order, and is the place
//! to start.

mod affinity;
mod attempt;
mod buffer;
mod exchange;
mod explain;
mod forward;
mod holding;
mod learn_report;
mod local;
mod pin;
mod prepare;
mod pump;
mod record;
mod relay;
mod response;
mod serve;
mod summary;
mod switch;
mod tunnel;
mod upload;
mod websocket;

pub(crate) use buffer::buffer_use;
pub(crate) use explain::{Explanation, Fields, RequestToExplain, explain};
pub(crate) use local::refuse_connection;
pub(crate) use serve::serve;
