//! A worker's long-lived streams, and whether each is still where its key's next request would go.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use slab::Slab;
use tokio::time::Instant;

use super::{PoolCounters, PoolView, Worker};
use crate::config::OnMove;
use crate::hold::{Digest, Holder, Lease, Standing, Table};
use crate::protocol::failure::Failure;
use crate::runtime::clock;
use crate::upstream::{LocalUpstream, Upstream};

/// Streams that are reviewed before other work gets a turn.
const PER_TURN: usize = 200;
const CLOSED_POLL: Duration = Duration::from_millis(10);

/// By pool, the number of streams that a new ring has left away from their key.
pub type Stranded = BTreeMap<String, u64>;

#[derive(Default)]
pub struct Streams {
    open: RefCell<Slab<Rc<ListedStream>>>,
    /// The sum of the groups' counts of changes, at the last review.
    changes_seen: Cell<u64>,
    /// When the process, which is about to exit, began to close every stream.
    ending_since: Cell<Option<Instant>>,
}

pub struct OpenStream {
    pub pool: Rc<PoolCounters>,
    pub upstream: Rc<LocalUpstream>,
    pub key: Option<Box<[u8]>>,
    /// `Some` if its request came with a pin to its upstream.
    pub pin: Option<Arc<Holder>>,
    /// The key's owner, if `max_load` sent the stream elsewhere.
    pub spilled_from: Option<Rc<LocalUpstream>>,
    pub task: Waker,
}

struct ListedStream {
    stream: OpenStream,
    state: Cell<StreamState>,
    lease: RefCell<Option<Lease>>,
}

#[derive(Clone, Copy, PartialEq)]
enum StreamState {
    WithKey,
    /// Its key has left, and it stays open because of `on_move = "follow"`.
    Stranded,
    /// Its key left at this time, so it is to be closed.
    Closing(Instant),
}

#[derive(Clone, Copy)]
pub struct Closing {
    pub since: Instant,
    pub cause: Failure,
}

/// Keeps a stream in its worker's list.
pub struct Watched {
    worker: Rc<Worker>,
    slot: usize,
    listed: Rc<ListedStream>,
}

impl Watched {
    pub fn new(worker: &Rc<Worker>, stream: OpenStream, mut lease: Option<Lease>) -> Self {
        lease.iter_mut().for_each(|lease| lease.begin_stream(clock::micros_now()));
        stream.upstream.counts.streams.add(1);
        let state = StreamState::WithKey.into();
        let listed = Rc::new(ListedStream { stream, state, lease: lease.into() });
        // The ring may have changed while it waited for its response.
        listed.review(worker);
        let slot = worker.streams.open.borrow_mut().insert(listed.clone());
        Self { worker: worker.clone(), slot, listed }
    }

    /// `Some` if the stream is to be closed. Its task is woken when that changes.
    pub fn closing(&self) -> Option<Closing> {
        if let StreamState::Closing(since) = self.listed.state.get() {
            return Some(Closing { since, cause: Failure::KeyMoved });
        }
        let since = self.worker.streams.ending_since.get()?;
        Some(Closing { since, cause: Failure::Shutdown })
    }
}

impl Drop for Watched {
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
    pub async fn review_streams(&self) -> Stranded {
        self.streams.changes_seen.set(self.changes());
        let mut stranded = Stranded::new();
        let slots = self.streams.open.borrow().capacity();
        for slot in 0..slots {
            let listed = self.streams.open.borrow().get(slot).cloned();
            if let Some(listed) = listed.filter(|listed| listed.review(self)) {
                *stranded.entry(listed.stream.pool.name.clone()).or_default() += 1;
            }
            if slot % PER_TURN == PER_TURN - 1 {
                crate::net::next_turn().await;
            }
        }
        stranded
    }

    /// The same, if an upstream has been found gone or a key in use has moved.
    pub async fn review_streams_if_due(&self) {
        if self.changes() != self.streams.changes_seen.get() {
            self.review_streams().await;
        }
    }

    /// Has every stream close, and waits until they have. Returns whether there were any.
    pub async fn end_streams(&self) -> bool {
        let Streams { open, ending_since, .. } = &self.streams;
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

impl ListedStream {
    /// Returns whether it has just been stranded.
    fn review(&self, worker: &Worker) -> bool {
        let view = worker.view();
        // A pool that has been renamed is still found by its `hold_group`.
        let in_same_group = || {
            let lease = self.lease.borrow();
            let table = lease.as_ref()?.table();
            let has_table = |held: &Arc<Table>| Arc::ptr_eq(held, table);
            view.pools
                .iter()
                .find(|pool| pool.snapshot.members.held.as_ref().is_some_and(has_table))
        };
        let pool = view.pool(&self.stream.pool.name).or_else(in_same_group);
        let is_drained =
            self.stream.pin.as_ref().is_some_and(|it| it.standing() == Standing::Drained);
        let before = self.state.get();
        self.set_state(match (pool.filter(|pool| self.is_away(pool)), before) {
            (None, _) => StreamState::WithKey,
            (Some(pool), _) if pool.config().holding.on_move == OnMove::Follow && !is_drained => {
                StreamState::Stranded
            }
            (Some(_), StreamState::Closing(at)) => StreamState::Closing(at),
            (Some(_), _) => StreamState::Closing(Instant::now()),
        });
        before == StreamState::WithKey && self.state.get() == StreamState::Stranded
    }

    fn set_state(&self, state: StreamState) {
        let before = self.state.replace(state);
        let off_owner = &self.stream.pool.counts.streams_off_owner;
        match (before == StreamState::WithKey, state == StreamState::WithKey) {
            (true, false) => off_owner.add(1),
            (false, true) => off_owner.decrement(),
            _ => {}
        }
        if before != state && matches!(state, StreamState::Closing(_)) {
            self.stream.task.wake_by_ref();
        }
    }

    /// Whether the next request with its pin or key would go to another server. With nowhere to go,
    /// it would not.
    fn is_away(&self, pool: &PoolView) -> bool {
        let OpenStream { upstream, key, pin, spilled_from, .. } = &self.stream;
        let own = &upstream.shared;
        let snapshot = &pool.snapshot;
        let is_replaced = pool.member(&own.name).is_some_and(|now| !is_same(&now.shared, own));
        if let Some(pin) = pin.as_ref().filter(|_| pool.config().pin.is_some()) {
            let has_other = snapshot.ring.nodes().iter().any(|node| *node.name != *own.name);
            return is_replaced || (snapshot.is_gone(pin) && has_other);
        }
        let Some(key) = key else { return false };
        if let Some(table) = &snapshot.members.held {
            return is_replaced || self.has_key_moved(pool, table, key);
        }
        let Some(node) = snapshot.ring.owner_number(snapshot.ring.hash(key)) else { return false };
        let owner = &pool.upstreams[snapshot.nodes[node]].shared;
        let is_serving = !is_replaced && snapshot.state(&own.name).is_some_and(|it| it.healthy);
        let has_spilled = spilled_from.as_ref().is_some_and(|from| is_same(&from.shared, owner));
        !(is_serving && (is_same(owner, own) || has_spilled))
    }

    /// If the key's upstream is gone, this moves the key, since no request may come to do that.
    fn has_key_moved(&self, pool: &PoolView, table: &Arc<Table>, key: &[u8]) -> bool {
        let now = clock::micros_now();
        let own = &self.stream.upstream.shared.name;
        let is_gone = |holder: &Holder| pool.snapshot.is_gone(holder);
        let mut lease = self.lease.borrow_mut();
        lease.take_if(|lease| !Arc::ptr_eq(lease.table(), table));
        // A stream from before its pool held keys claims its key now.
        let lease = lease.get_or_insert_with(|| {
            let mut lease = table.claim(Digest::of(key), now, &table.holders.named(own), is_gone);
            if lease.holder.name == *own {
                lease.begin_stream(now);
            }
            lease
        });
        if is_gone(&lease.holder)
            && let Some(target) = pool.snapshot.upstreams_for(key).find(|name| name != own)
        {
            table.claim(lease.digest, now, &table.holders.named(target), is_gone).end(now);
        }
        lease.holder.name != *own || lease.has_moved(now)
    }
}

/// A name that has got another address is another server.
fn is_same(one: &Upstream, other: &Upstream) -> bool {
    one.name == other.name && one.endpoint.address == other.endpoint.address
}
