//! Keeps long-lived streams in their worker's list, and reviews them when keys may have moved.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;

use super::state::Worker;
use super::streams::{Closing, ListedStream, LongStreams, OpenStream, StreamState};
use crate::hold::Lease;
use crate::protocol::failure::Failure;
use crate::runtime::clock;

/// Streams that are reviewed before other work gets a turn.
const PER_TURN: usize = 200;
const CLOSED_POLL: Duration = Duration::from_millis(10);

/// By pool, the number of streams that a new ring has left away from their key.
pub(crate) type Stranded = BTreeMap<String, u64>;

/// Keeps a stream in its worker's list.
pub(crate) struct StreamRegistration {
    worker: Rc<Worker>,
    slot: usize,
    listed: Rc<ListedStream>,
}

impl StreamRegistration {
    pub(crate) fn new(worker: &Rc<Worker>, stream: OpenStream, mut lease: Option<Lease>) -> Self {
        lease.iter_mut().for_each(|lease| lease.begin_stream(clock::micros_now()));
        stream.upstream.counts.streams.add(1);
        let state = StreamState::WithKey.into();
        let listed = Rc::new(ListedStream { stream, state, lease: lease.into() });
        // The ring may have changed while it waited for its response.
        listed.review(&worker.view());
        let slot = worker.streams.open.borrow_mut().insert(listed.clone());
        Self { worker: worker.clone(), slot, listed }
    }

    /// `Some` if the stream is to be closed. Its task is woken when that changes.
    pub(crate) fn closing(&self) -> Option<Closing> {
        if let StreamState::Closing(since) = self.listed.state.get() {
            return Some(Closing { since, cause: Failure::KeyMoved });
        }
        let since = self.worker.streams.ending_since.get()?;
        Some(Closing { since, cause: Failure::Shutdown })
    }
}

impl Drop for StreamRegistration {
    fn drop(&mut self) {
        self.listed.set_state(StreamState::WithKey);
        self.listed.stream.upstream.counts.streams.decrement();
        let mut open = self.worker.streams.open.borrow_mut();
        open.remove(self.slot);
        if open.is_empty() && open.capacity() > PER_TURN {
            open.shrink_to_fit();
        }
    }
}

impl Worker {
    /// Reviews every stream, after a new snapshot.
    pub(crate) async fn review_streams(&self) -> Stranded {
        self.streams.changes_seen.set(self.changes());
        let mut stranded = Stranded::new();
        let slots = self.streams.open.borrow().capacity();
        for slot in 0..slots {
            let listed = self.streams.open.borrow().get(slot).cloned();
            if let Some(listed) = listed.filter(|listed| listed.review(&self.view())) {
                *stranded.entry(listed.stream.pool.name.clone()).or_default() += 1;
            }
            if slot % PER_TURN == PER_TURN - 1 {
                crate::net::next_turn().await;
            }
        }
        stranded
    }

    /// The same, if an upstream has been found gone or a key in use has moved.
    pub(crate) async fn review_streams_if_due(&self) {
        if self.changes() != self.streams.changes_seen.get() {
            self.review_streams().await;
        }
    }

    /// Has every stream close, and waits until they have. Returns whether there were any.
    pub(crate) async fn end_streams(&self) -> bool {
        let LongStreams { open, ending_since, .. } = &self.streams;
        ending_since.update(|since| since.or(Some(Instant::now())));
        open.borrow().iter().for_each(|(_, listed)| listed.stream.task.wake_by_ref());
        let had_any = !open.borrow().is_empty();
        while !open.borrow().is_empty() {
            tokio::time::sleep(CLOSED_POLL).await;
        }
        had_any
    }

    fn changes(&self) -> u64 {
        self.view().pools.iter().map(|pool| pool.snapshot.members.group.holders.changes()).sum()
    }
}
