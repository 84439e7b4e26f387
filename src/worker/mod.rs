//! What a request runs against: the published snapshot, a worker's view of it, and its connection.

mod client;
mod listener;
mod registration;
mod snapshot;
mod state;
mod streams;
mod view;

pub(crate) use client::ClientConnection;
pub(crate) use listener::LocalListener;
pub(crate) use registration::{Stranded, StreamRegistration};
pub(crate) use snapshot::{ListenerSnapshot, ListenerState, Snapshot};
pub(crate) use state::Worker;
pub(crate) use streams::OpenStream;
pub(crate) use view::{PoolCounters, PoolView};
