//! What a request runs against: the published snapshot, a worker's view of it, and its connection.

mod client;
mod listener;
mod snapshot;
mod streams;
mod view;

pub use client::ClientConnection;
pub use listener::LocalListener;
pub use snapshot::{ListenerSnapshot, ListenerState, Snapshot};
pub use streams::{OpenStream, Stranded, Watched};
pub use view::{PoolCounters, PoolView, Worker};
