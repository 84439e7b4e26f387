//! A worker's long-lived streams, and whether each is still where its key's next request would go.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;

use slab::Slab;
use tokio::time::Instant;

use super::view::{PoolCounters, PoolView, SnapshotView};
use crate::config::OnMove;
use crate::hold::{Digest, Holder, Lease, Standing, Table};
use crate::protocol::failure::Failure;
use crate::runtime::clock;
use crate::upstream::{LocalUpstream, Upstream};

#[derive(Default)]
pub(crate) struct LongStreams {
    pub(super) open: RefCell<Slab<Rc<ListedStream>>>,
    /// The sum of the groups' counts of changes, at the last review.
    pub(super) changes_seen: Cell<u64>,
    /// When the process, which is about to exit, began to close every stream.
    pub(super) ending_since: Cell<Option<Instant>>,
}

pub(crate) struct OpenStream {
    pub pool: Rc<PoolCounters>,
    pub upstream: Rc<LocalUpstream>,
    pub key: Option<Box<[u8]>>,
    /// `Some` if its request came with a pin to its upstream.
    pub pin: Option<Arc<Holder>>,
    /// The key's owner, if `max_load` sent the stream elsewhere.
    pub spilled_from: Option<Rc<LocalUpstream>>,
    pub task: Waker,
}

pub(super) struct ListedStream {
    pub stream: OpenStream,
    pub state: Cell<StreamState>,
    pub lease: RefCell<Option<Lease>>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum StreamState {
    WithKey,
    /// Its key has left, and it stays open because of `on_move = "follow"`.
    Stranded,
    /// Its key left at this time, so it is to be closed.
    Closing(Instant),
}

#[derive(Clone, Copy)]
pub(crate) struct Closing {
    pub since: Instant,
    pub cause: Failure,
}

impl ListedStream {
    /// Returns whether it has just been stranded.
    pub(super) fn review(&self, view: &SnapshotView) -> bool {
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

    pub(super) fn set_state(&self, state: StreamState) {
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
