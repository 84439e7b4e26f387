//! What requests do with the table: find a key's upstream, place or move the key, and learn keys.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::entry::{Claim, Slot};
use super::holder::Holder;
use super::moves::MoveReason;
use super::record::{KeyRecord, Rank, Stored};
use super::table::Table;
use super::{Digest, Time};

/// One use of a key. It keeps the key held, wherever that is, until it is ended.
pub(crate) struct Lease {
    table: Arc<Table>,
    pub digest: Digest,
    /// Where the key was when this lease last looked.
    pub holder: Arc<Holder>,
    /// The store has yet to agree to that place, so the request should wait.
    pub is_unconfirmed: bool,
    /// This lease placed or learned a key that was not held.
    pub is_first: bool,
    is_stream: bool,
    /// `None` for the time of the drop.
    ended: Option<Time>,
}

pub(crate) enum KeyLookup {
    Held(Lease),
    /// The key's upstream is gone. The key stays there until it is claimed for another.
    Gone(Arc<Holder>),
    Unknown,
}

impl Table {
    /// Uses a key that is held at an upstream that is not gone.
    pub(crate) fn lease(
        self: &Arc<Self>,
        digest: Digest,
        now: Time,
        is_gone: impl Fn(&Holder) -> bool,
    ) -> KeyLookup {
        self.edit(digest, now, |slot| match slot.held() {
            None => KeyLookup::Unknown,
            Some(entry) if is_gone(&entry.record.holder) => {
                KeyLookup::Gone(entry.record.holder.clone())
            }
            Some(entry) => {
                let holder = entry.record.holder.clone();
                KeyLookup::Held(self.begin_use(digest, slot, holder, false))
            }
        })
    }

    /// Uses a key, and puts it at `target` if it is not held or its upstream is gone. Whoever comes
    /// first decides, so the lease may name another upstream.
    pub(crate) fn claim(
        self: &Arc<Self>,
        digest: Digest,
        now: Time,
        target: &Arc<Holder>,
        is_gone: impl Fn(&Holder) -> bool,
    ) -> Lease {
        let lease = self.edit(digest, now, |slot| {
            let known = slot.held().map(|entry| entry.record.clone());
            let holder = match &known {
                None => {
                    let record = self.first_record(digest, slot, target, Rank::Placed);
                    slot.write_now(Some(Claim::Placement));
                    slot.set_record(record);
                    target
                }
                Some(record) if record.holder != *target && is_gone(&record.holder) => {
                    self.count_move(&record.holder, MoveReason::for_leaving(&record.holder));
                    slot.write_now(Some(Claim::Move));
                    slot.set_record(record.moved_to(target));
                    target
                }
                Some(record) => &record.holder,
            };
            self.begin_use(digest, slot, holder.clone(), known.is_none())
        });
        self.make_room(now);
        lease
    }

    /// Holds a key at the upstream that has handed it out, unless one that is not gone handed it
    /// out before.
    pub(crate) fn learn(
        self: &Arc<Self>,
        digest: Digest,
        now: Time,
        source: &Arc<Holder>,
        is_gone: impl Fn(&Holder) -> bool,
    ) -> Lease {
        let lease = self.edit(digest, now, |slot| {
            let known = slot.held().map(|entry| entry.record.clone());
            let record = match &known {
                None => self.first_record(digest, slot, source, Rank::Learned),
                Some(known) if known.holder == *source => {
                    KeyRecord { rank: Rank::Learned, ..known.clone() }
                }
                Some(known) if is_gone(&known.holder) => {
                    self.count_move(&known.holder, MoveReason::for_leaving(&known.holder));
                    KeyRecord { rank: Rank::Learned, ..known.moved_to(source) }
                }
                Some(known) if known.rank == Rank::Learned => known.clone(),
                Some(known) => {
                    self.count_move(&known.holder, MoveReason::Conflict);
                    KeyRecord::new(source, Rank::Learned)
                }
            };
            let is_new = known.as_ref() != Some(&record);
            let holder = record.holder.clone();
            if is_new {
                slot.write_now(Some(Claim::Learned));
                slot.set_record(record);
                self.learned.fetch_add(1, Relaxed);
            }
            self.begin_use(digest, slot, holder, is_new)
        });
        self.make_room(now);
        lease
    }

    /// The record for a key that is not held.
    fn first_record(
        &self,
        digest: Digest,
        slot: &mut Slot,
        holder: &Arc<Holder>,
        rank: Rank,
    ) -> KeyRecord {
        let Some(end) = self.take_end(digest) else { return KeyRecord::new(holder, rank) };
        if let Some(unconfirmed) = slot.write_later().filter(|it| it.expected == Stored::Absent) {
            unconfirmed.expected = Stored::Ended(end);
        }
        KeyRecord::reopened(end, holder, rank)
    }

    /// Moves a key off an upstream that drains, whether or not it is in use.
    pub(super) fn move_for_drain(
        &self,
        digest: Digest,
        now: Time,
        from: &Arc<Holder>,
        to: &Arc<Holder>,
    ) {
        self.edit(digest, now, |slot| {
            let Some(entry) = slot.held().filter(|it| it.record.holder == *from) else { return };
            let moved = entry.record.moved_to(to);
            self.count_move(from, MoveReason::Drain);
            slot.write_now(Some(Claim::Move));
            slot.set_record(moved);
        });
    }

    fn begin_use(
        self: &Arc<Self>,
        digest: Digest,
        slot: &mut Slot,
        holder: Arc<Holder>,
        is_first: bool,
    ) -> Lease {
        if let Some(entry) = &mut slot.entry {
            entry.users += 1;
            entry.is_first_hand = true;
        }
        self.renew_if_due(slot);
        let is_unconfirmed = slot.is_claimed();
        // A request that still waits for the store has not used this upstream yet.
        if !is_first && !is_unconfirmed {
            raise_rank(slot, Rank::Reused);
        }
        let mut lease = Lease::new(self, digest, holder);
        (lease.is_unconfirmed, lease.is_first) = (is_unconfirmed, is_first);
        lease
    }
}

impl Lease {
    /// The caller has counted it among the key's users.
    pub(super) fn new(table: &Arc<Table>, digest: Digest, holder: Arc<Holder>) -> Self {
        Self {
            table: table.clone(),
            digest,
            holder,
            is_unconfirmed: false,
            is_first: false,
            is_stream: false,
            ended: None,
        }
    }

    pub(crate) fn table(&self) -> &Arc<Table> {
        &self.table
    }

    /// Looks again at where the key is, and at whether the store has answered.
    pub(crate) fn refresh(&mut self, now: Time) {
        self.look_again(now, false);
    }

    /// Goes on without the store's answer.
    pub(crate) fn stop_waiting(&mut self, now: Time) {
        self.look_again(now, true);
    }

    fn look_again(&mut self, now: Time, stops_waiting: bool) {
        self.table.edit(self.digest, now, |slot| {
            if let Some(unconfirmed) = slot.unconfirmed.as_mut().filter(|_| stops_waiting) {
                unconfirmed.claim = None;
            }
            self.is_unconfirmed = slot.is_claimed();
            if let Some(entry) = slot.held().filter(|it| it.record.holder != self.holder) {
                self.holder = entry.record.holder.clone();
                self.is_first = false;
            }
            if !self.is_first && !self.is_unconfirmed {
                raise_rank(slot, Rank::Reused);
            }
        });
    }

    /// Whether the request may try another upstream: it placed the key, and no other has used it.
    pub(crate) fn may_fail_over(&self, now: Time) -> bool {
        self.is_first && self.table.edit(self.digest, now, |slot| self.is_only_use(slot))
    }

    /// Places the key at `target` instead, if [`Self::may_fail_over`] still holds.
    pub(crate) fn fail_over(&mut self, now: Time, target: &Arc<Holder>) {
        let is_placed = self.table.edit(self.digest, now, |slot| {
            let is_allowed = self.is_first && self.is_only_use(slot);
            if is_allowed {
                let record = match slot.held().filter(|it| it.record.moves > 0) {
                    Some(reopened) => KeyRecord { holder: target.clone(), ..reopened.record },
                    None => KeyRecord::new(target, Rank::Placed),
                };
                slot.write_now(Some(Claim::Placement));
                slot.set_record(record);
            }
            is_allowed
        });
        if is_placed {
            self.holder = target.clone();
        }
        self.refresh(now);
    }

    fn is_only_use(&self, slot: &mut Slot) -> bool {
        slot.held().is_some_and(|entry| {
            entry.users == 1
                && entry.record.rank == Rank::Placed
                && entry.record.holder == self.holder
        })
    }

    /// Counts this use as an open stream, which raises the key's rank.
    pub(crate) fn begin_stream(&mut self, now: Time) {
        self.table.edit(self.digest, now, |slot| {
            if let Some(entry) = slot.held().filter(|it| it.record.holder == self.holder) {
                entry.streams += 1;
                self.is_stream = true;
                raise_rank(slot, Rank::Streaming);
            }
        });
    }

    /// Whether the key is now held at another upstream than this lease's.
    pub(crate) fn has_moved(&self, now: Time) -> bool {
        self.table.read(self.digest, now, |it| it.record.holder != self.holder) == Some(true)
    }

    /// Ends it at a time that the caller has at hand.
    pub(crate) fn end(mut self, now: Time) {
        self.ended = Some(now);
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let now = self.ended.unwrap_or_else(crate::runtime::clock::micros_now);
        self.table.edit(self.digest, now, |slot| {
            self.table.renew_if_due(slot);
            if self.is_stream {
                end_stream(slot, &self.holder);
            }
            if let Some(entry) = &mut slot.entry {
                entry.users -= 1;
                entry.used = entry.used.max(now);
            }
            slot.entry.take_if(|entry| entry.has_ended && entry.users == 0);
        });
        self.table.make_room(now);
    }
}

fn raise_rank(slot: &mut Slot, rank: Rank) {
    if slot.held().is_some_and(|entry| entry.record.rank < rank) {
        slot.write_now(None);
        slot.entry.iter_mut().for_each(|entry| entry.raise_rank(rank));
    }
}

/// A replica that still has streams hears of the lower rank, and raises it again.
fn end_stream(slot: &mut Slot, holder: &Arc<Holder>) {
    let Some(entry) = slot.entry.as_mut().filter(|it| it.record.holder == *holder) else { return };
    entry.streams = entry.streams.saturating_sub(1);
    if entry.streams == 0 && entry.record.rank == Rank::Streaming && !entry.has_ended {
        slot.write_later();
        slot.entry.iter_mut().for_each(|entry| entry.record.rank = Rank::Reused);
    }
}
