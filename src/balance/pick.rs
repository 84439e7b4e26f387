//! Chooses the upstream for each attempt.

use std::rc::Rc;
use std::sync::atomic::{Ordering, fence};

use super::least_load;
use crate::config::{Keyless, MaxLoad, MissingKey};
use crate::counters::Diversion;
use crate::upstream::{LocalUpstream, QueueTicket};
use crate::worker::{PoolCounters, PoolView};

#[derive(Clone, Copy, Default)]
pub(crate) struct Destination {
    /// `None` for a request that goes by turn or by load.
    pub key_hash: Option<u64>,
    /// A hash of the request's pin. If the pin's upstream is gone, this alone places the request,
    /// so that all requests with that pin meet.
    pub pin_hash: Option<u64>,
}

/// Counts a request at an upstream for as long as it lives.
pub(crate) struct InFlight {
    pub upstream: Rc<LocalUpstream>,
    pool: Rc<PoolCounters>,
    /// Why it is not at its key's owner.
    pub diversion: Option<Diversion>,
    /// Its place under `max_in_flight`, once it has one.
    pub ticket: Option<QueueTicket>,
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.upstream.counts.in_flight.decrement();
        self.pool.counts.in_flight.decrement();
    }
}

pub(crate) struct Picker<'a> {
    pool: &'a PoolView,
    destination: Destination,
    /// The node that owns the key, or whose turn it is.
    first_node: Option<usize>,
    failed: Vec<Rc<LocalUpstream>>,
    last_diversion: Option<Diversion>,
}

impl<'a> Picker<'a> {
    pub(crate) fn new(pool: &'a PoolView, destination: Destination) -> Self {
        let first_node = match destination.key_hash {
            Some(hash) => pool.snapshot.ring.owner_number(hash),
            None => pool.snapshot.node_in_turn(pool.counters.turn.get()),
        };
        Self { pool, destination, first_node, failed: Vec::new(), last_diversion: None }
    }

    /// The first upstream in the request's fallback order that has not failed it and has room.
    pub(crate) fn pick(&mut self) -> Option<InFlight> {
        let (picked, why) = match (self.failed.is_empty(), self.destination.pin_hash) {
            (_, Some(_)) => {
                (self.count_at(&self.pool.upstreams[self.untried().next()?]), Diversion::Pin)
            }
            _ if self.goes_by_load() => (self.least_loaded()?, Diversion::Load),
            (true, None) => {
                // A request with a pin or a held key leaves the turn to the next new client.
                if self.destination.key_hash.is_none() {
                    self.pool.counters.turn.update(|turn| turn + 1);
                }
                (self.admit(self.owner()?).or_else(|| self.fall_back())?, Diversion::Load)
            }
            (false, None) => (self.fall_back()?, Diversion::Retry),
        };
        Some(self.noted(picked, why))
    }

    /// For the upstream that the request's pin or held key names.
    pub(crate) fn take(&mut self, upstream: &Rc<LocalUpstream>, why: Diversion) -> InFlight {
        self.noted(self.count_at(upstream), why)
    }

    pub(crate) fn exclude(&mut self, upstream: &Rc<LocalUpstream>) {
        self.failed.push(upstream.clone());
    }

    pub(crate) fn has_failed(&self, upstream: &LocalUpstream) -> bool {
        self.failed.iter().any(|failed| failed.shared.name == upstream.shared.name)
    }

    fn owner(&self) -> Option<usize> {
        self.first_node.map(|node| self.pool.snapshot.nodes[node])
    }

    fn noted(&mut self, mut picked: InFlight, why: Diversion) -> InFlight {
        let is_owner = |owner: usize| Rc::ptr_eq(&self.pool.upstreams[owner], &picked.upstream);
        if self.destination.key_hash.is_some() && !self.owner().is_some_and(is_owner) {
            picked.diversion = Some(why);
            if self.last_diversion.replace(why) != Some(why) {
                self.pool.counters.counts.diverted[why as usize].add(1);
            }
        }
        picked
    }

    fn count_at(&self, upstream: &Rc<LocalUpstream>) -> InFlight {
        upstream.counts.in_flight.add(1);
        self.pool.counters.counts.in_flight.add(1);
        InFlight {
            upstream: upstream.clone(),
            pool: self.pool.counters.clone(),
            diversion: None,
            ticket: None,
        }
    }

    fn goes_by_load(&self) -> bool {
        self.destination.key_hash.is_none()
            && self.pool.config().missing_key == MissingKey::Keyless(Keyless::LeastLoad)
    }

    fn least_loaded(&self) -> Option<InFlight> {
        let member = least_load::member(self.pool, |upstream| !self.has_failed(upstream));
        // If every member of the ring has failed, the first that is left is a backup.
        let member = member.or_else(|| self.untried().next())?;
        Some(self.count_at(&self.pool.upstreams[member]))
    }

    fn untried(&self) -> impl Iterator<Item = usize> {
        let first = self.first_node.unwrap_or(0);
        let hash = self.destination.pin_hash.or(self.destination.key_hash);
        let order = self.pool.snapshot.fallback_order(hash, first);
        order.filter(|&member| !self.has_failed(&self.pool.upstreams[member]))
    }

    fn fall_back(&self) -> Option<InFlight> {
        let mut untried = self.untried().peekable();
        let best = *untried.peek()?;
        let mut in_ring =
            untried.take_while(|&member| self.pool.snapshot.states[member].points > 0);
        let with_room = in_ring.find_map(|member| self.admit(member));
        // `max_load` diverts requests, but never refuses one and never sends one to a backup.
        Some(with_room.unwrap_or_else(|| self.count_at(&self.pool.upstreams[best])))
    }

    /// Takes the member if `max_load` leaves it room. The request is counted before the load is
    /// read, so that two workers cannot both take the last place.
    fn admit(&self, member: usize) -> Option<InFlight> {
        let claim = self.count_at(&self.pool.upstreams[member]);
        let Some(MaxLoad { factor, spill_above }) = self.pool.config().max_load else {
            return Some(claim);
        };
        fence(Ordering::SeqCst);
        let others = claim.upstream.shared.in_flight() - 1;
        let bound = || {
            let with_this = claim.pool.counts.all.sum(|counts| &counts.in_flight);
            let share = self.pool.snapshot.share_of_points(member);
            // The margin keeps a whole number that came out a hair too high from rounding up.
            (factor * with_this as f64 * share - 1e-9).ceil() as u64
        };
        (others < spill_above || others < bound()).then_some(claim)
    }
}
