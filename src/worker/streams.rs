//! A worker's long-lived streams, and whether each is still where its key's next request would go.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use slab::Slab;
use tokio::time::Instant;

use super::{PoolCounters, PoolView, Worker};
use crate::config::OnMove;
use crate::hold::{Digest, Lease, Table};
use crate::runtime::clock;
use crate::upstream::{LocalUpstream, Upstream};

/// Streams that are judged before other work gets a turn.
const PER_TURN: usize = 200;

/// By pool, the streams that a swap has left away from their key.
pub type Stranded = BTreeMap<String, u64>;

#[derive(Default)]
pub struct Streams {
    open: RefCell<Slab<Rc<OpenStream>>>,
    /// The sum of the tables' moves at the last review.
    moves_seen: Cell<u64>,
}

pub struct OpenStream {
    pub pool: Rc<PoolCounters>,
    pub upstream: Rc<LocalUpstream>,
    pub key: Box<[u8]>,
    /// Its request came with a pin to its upstream.
    pub is_pinned: bool,
    /// The key's owner, if `max_load` sent the stream elsewhere.
    pub spilled_from: Option<Rc<LocalUpstream>>,
    pub task: Waker,
    pub place: Cell<Place>,
    pub lease: RefCell<Option<Lease>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    WithKey,
    /// Under `follow`.
    Stranded,
    /// To be closed.
    LeftAt(Instant),
}

/// A stream's entry in its worker's list.
pub struct Watched {
    worker: Rc<Worker>,
    slot: usize,
    stream: Rc<OpenStream>,
}

impl Watched {
    pub fn new(worker: &Rc<Worker>, stream: OpenStream) -> Self {
        let stream = Rc::new(stream);
        // The ring may have changed while it waited for its response.
        stream.judge(worker);
        let slot = worker.streams.open.borrow_mut().insert(stream.clone());
        Self { worker: worker.clone(), slot, stream }
    }

    /// When its key left, if it is to be closed. Its task is woken when that changes.
    pub fn left_at(&self) -> Option<Instant> {
        if let Place::LeftAt(at) = self.stream.place.get() { Some(at) } else { None }
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        self.stream.set_place(Place::WithKey);
        let mut open = self.worker.streams.open.borrow_mut();
        open.remove(self.slot);
        if open.is_empty() && open.capacity() > PER_TURN {
            open.shrink_to_fit();
        }
    }
}

impl Worker {
    /// Judges every stream, after a swap.
    pub async fn review_streams(&self) -> Stranded {
        self.streams.moves_seen.set(self.moves());
        let (mut stranded, slots) = (Stranded::new(), self.streams.open.borrow().capacity());
        for slot in 0..slots {
            let stream = self.streams.open.borrow().get(slot).cloned();
            if let Some(stream) = stream.filter(|stream| stream.judge(self)) {
                *stranded.entry(stream.pool.name.clone()).or_default() += 1;
            }
            if slot % PER_TURN == PER_TURN - 1 {
                crate::net::next_turn().await;
            }
        }
        stranded
    }

    /// The same, if a retry or another replica has moved a key in use.
    pub async fn review_streams_if_due(&self) {
        if self.moves() != self.streams.moves_seen.get() {
            self.review_streams().await;
        }
    }

    fn moves(&self) -> u64 {
        let view = self.view();
        let tables = view.pools.iter().filter_map(|pool| pool.snapshot.members.held.as_ref());
        tables.map(|table| table.moves.load(Relaxed)).sum()
    }
}

impl OpenStream {
    /// Says whether it has just been stranded.
    fn judge(&self, worker: &Worker) -> bool {
        let view = worker.view();
        let pool = view.pool(&self.pool.name);
        let on_move =
            pool.filter(|pool| self.is_away(pool)).map(|pool| pool.config().holding.on_move);
        let (before, now) = (self.place.get(), Instant::now);
        self.set_place(match (on_move, before) {
            (None, _) => Place::WithKey,
            (Some(OnMove::Follow), _) => Place::Stranded,
            (Some(_), Place::LeftAt(at)) => Place::LeftAt(at),
            (Some(_), _) => Place::LeftAt(now()),
        });
        before == Place::WithKey && self.place.get() == Place::Stranded
    }

    fn set_place(&self, place: Place) {
        let (before, off_owner) = (self.place.replace(place), &self.pool.counts.streams_off_owner);
        match (before == Place::WithKey, place == Place::WithKey) {
            (true, false) => off_owner.add(1),
            (false, true) => off_owner.decrement(),
            _ => {}
        }
        if before != place && matches!(place, Place::LeftAt(_)) {
            self.task.wake_by_ref();
        }
    }

    /// Whether the key's next request would go to another server. With nowhere to go, it would not.
    fn is_away(&self, pool: &PoolView) -> bool {
        let own = &self.upstream.shared;
        let is_serving = pool.serving(&own.name).is_some_and(|now| is_same(&now.shared, own));
        if is_serving && self.is_pinned {
            return false;
        }
        if let (Some(table), true) = (&pool.snapshot.members.held, is_serving) {
            return !self.is_held_here(table);
        }
        let ring = &pool.snapshot.ring;
        let Some(node) = ring.owner_number(ring.hash(&self.key)) else { return false };
        let owner = &pool.upstreams[pool.snapshot.nodes[node]].shared;
        let has_spilled =
            self.spilled_from.as_ref().is_some_and(|from| is_same(&from.shared, owner));
        !(is_serving && (is_same(owner, own) || has_spilled))
    }

    /// A stream from before its pool held keys claims its own now.
    fn is_held_here(&self, table: &std::sync::Arc<Table>) -> bool {
        let (mut lease, own, now) =
            (self.lease.borrow_mut(), &self.upstream.shared.name, clock::micros_now());
        if lease.as_ref().is_none_or(|lease| !std::sync::Arc::ptr_eq(lease.table(), table)) {
            *lease =
                Some(table.claim(Digest::of(&self.key), now, &table.home(own), |_| Some(())).0);
        }
        let home = lease.as_ref().and_then(|lease| table.home_of(lease.digest, now));
        home.is_some_and(|home| home.name == *own)
    }
}

/// A name that has got another address is another server.
fn is_same(one: &Upstream, other: &Upstream) -> bool {
    one.name == other.name && one.endpoint.address == other.endpoint.address
}
