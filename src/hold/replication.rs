//! Keeps a table and the store alike.
//!
//! The store only compares and swaps. Each replica decides here what to write, and what to make of
//! a record that differs from its own. The store's copy may be stale, partial or late.

use std::sync::atomic::Ordering::Relaxed;

use super::entry::{Claim, Slot};
use super::holder::lock;
use super::moves::MoveReason;
use super::outbox::Priority;
use super::record::{End, KeyRecord, Rank, Stored};
use super::table::Table;
use super::{Digest, SECOND, Time};

/// A key with less time left may have expired in the store, which is no sign of an eviction.
const AUDIT_MARGIN: Time = 2 * SECOND;

/// Asks the store for `wanted`, if it has nothing, `expected` or `wanted`.
#[derive(Debug, Clone)]
pub(crate) struct Write {
    pub digest: Digest,
    pub expected: Stored,
    pub wanted: Stored,
    pub lifetime: Time,
}

/// What the store has after a write.
#[derive(Debug, Clone)]
pub(crate) struct WriteReply {
    pub stored: Stored,
    pub lifetime: Time,
    pub outcome: SwapOutcome,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum SwapOutcome {
    Replaced,
    /// The store keeps what it had, though perhaps for longer.
    Kept,
    /// The store takes no writes.
    Refused,
}

impl Table {
    /// Starts or stops noting changes for a store.
    pub(super) fn set_has_store(&self, has_store: bool, now: Time) {
        if self.has_store.swap(has_store, Relaxed) && !has_store {
            self.edit_unconfirmed(now, |slot| slot.unconfirmed = None);
        }
    }

    /// Queues again the writes that a lost connection did not answer.
    pub(super) fn resend_writes(&self, now: Time) {
        self.edit_unconfirmed(now, |slot| {
            slot.unconfirmed.iter_mut().for_each(|it| it.is_in_flight = false);
        });
    }

    fn edit_unconfirmed(&self, now: Time, change: impl Fn(&mut Slot)) {
        for shard in &self.shards {
            let digests: Vec<Digest> = lock(shard).unconfirmed.keys().copied().collect();
            digests.into_iter().for_each(|digest| self.edit(digest, now, &change));
        }
    }

    pub(super) fn queued_writes(&self, priority: Priority) -> usize {
        lock(&self.outbox).len(priority)
    }

    /// A key is not written again until [`Self::take_reply`] has had its reply.
    pub(super) fn next_writes(&self, priority: Priority, count: usize, now: Time) -> Vec<Write> {
        let digests = lock(&self.outbox).first(priority, count);
        let write = |digest| self.edit(digest, now, |slot| self.begin_write(digest, slot));
        digests.into_iter().filter_map(write).collect()
    }

    fn begin_write(&self, digest: Digest, slot: &mut Slot) -> Option<Write> {
        let mut unconfirmed = slot.unconfirmed.take()?;
        let now = slot.now;
        let (wanted, lifetime) = match slot.held() {
            Some(entry) => {
                (Stored::Ranked(entry.record.clone()), entry.expires(now, self.hold_for()) - now)
            }
            None => (unconfirmed.removal.clone()?, self.end_lifetime()),
        };
        let expected = unconfirmed.expected.clone();
        unconfirmed.is_in_flight = true;
        unconfirmed.may_be_stored = true;
        unconfirmed.must_ask_again = false;
        slot.unconfirmed = Some(unconfirmed);
        Some(Write { digest, expected, wanted, lifetime })
    }

    pub(super) fn take_reply(&self, write: &Write, reply: &WriteReply, now: Time) {
        let is_unknown = self.read(write.digest, now, |_| ()).is_none();
        if is_unknown && reply.outcome == SwapOutcome::Kept && reply.stored != write.wanted {
            self.take_copy(write.digest, &reply.stored, reply.lifetime, now);
        }
        self.edit(write.digest, now, |slot| {
            let Some(unconfirmed) = &mut slot.unconfirmed else { return };
            unconfirmed.is_in_flight = false;
            if reply.stored != Stored::Absent {
                unconfirmed.expected = reply.stored.clone();
            }
            unconfirmed.was_refused = reply.outcome == SwapOutcome::Refused;
            if unconfirmed.was_refused {
                // Requests go on without the store, and the write is tried again later.
                unconfirmed.claim = None;
                unconfirmed.is_urgent = false;
                unconfirmed.is_new = false;
                return;
            }
            let is_mark_unwanted = matches!(write.wanted, Stored::Ended(_))
                && reply.stored == write.wanted
                && unconfirmed.removal == Some(Stored::Absent);
            let is_done = match slot.held() {
                Some(_) => self.reconcile(slot, write, reply),
                None if is_mark_unwanted => false,
                None => is_removal_done(write, reply),
            };
            let Some(unconfirmed) = &mut slot.unconfirmed else { return };
            unconfirmed.is_new = false;
            if is_done {
                unconfirmed.claim = None;
                slot.unconfirmed.take_if(|it| !it.must_ask_again);
            }
        });
    }

    /// Returns whether the table and the store now agree on a key that is held.
    fn reconcile(&self, slot: &mut Slot, write: &Write, reply: &WriteReply) -> bool {
        let claim = slot.unconfirmed.as_ref().and_then(|it| it.claim);
        let now = slot.now;
        let Some(entry) = slot.held() else { return true };
        if write.wanted != Stored::Ranked(entry.record.clone()) && reply.stored == write.wanted {
            // The key has changed since. If that was only its rank, its place is confirmed.
            if matches!(&reply.stored, Stored::Ranked(it) if it.holder == entry.record.holder)
                && claim != Some(Claim::Learned)
            {
                slot.unconfirmed.iter_mut().for_each(|it| it.claim = None);
            }
            return false;
        }
        let Some(stored) = self.record_of(&reply.stored) else {
            return match reply.stored {
                Stored::Unreadable => true,
                // This replica missed the end, so its streams may have begun since.
                Stored::Ended(end) if entry.streams > 0 && end.applies_to(&entry.record) => {
                    entry.record =
                        KeyRecord::reopened(end, &entry.record.holder, entry.record.rank);
                    false
                }
                Stored::Ended(end) => self.take_mark(write.digest, slot, end),
                _ => false,
            };
        };
        let is_ranked = matches!(reply.stored, Stored::Ranked(_));
        if stored.holder == entry.record.holder {
            entry.merge(&stored);
            // Another replica has placed the key there too, so this is its second use.
            if claim == Some(Claim::Placement) && reply.outcome == SwapOutcome::Kept {
                entry.raise_rank(Rank::Reused);
            }
            let agrees = is_ranked && entry.record == stored;
            slot.unconfirmed.iter_mut().for_each(|it| it.claim = None);
            return agrees;
        }
        if !self.resolve_conflict(slot, stored, is_ranked) {
            return false;
        }
        self.extend(slot, now + reply.lifetime);
        true
    }

    /// Takes in the mark of an end, and returns whether the key is now not held.
    fn take_mark(&self, digest: Digest, slot: &mut Slot, end: End) -> bool {
        let is_new = slot.unconfirmed.as_ref().is_some_and(|it| it.is_new || it.claim.is_some());
        match slot.held().map(|entry| &mut entry.record) {
            Some(own) if own.is_after(end) => return false,
            // The key has just been opened again, by a replica that had not heard of its end.
            Some(own) if is_new => {
                *own = KeyRecord::reopened(end, &own.holder, own.rank);
                return false;
            }
            Some(own) if !end.applies_to(own) => return false,
            Some(_) => slot.remove(None),
            None => {}
        }
        self.note_end(digest, end, false, slot.now);
        true
    }

    /// Decides between a held key's record and one that names another upstream. Returns whether
    /// the other one won.
    pub(super) fn resolve_conflict(
        &self,
        slot: &mut Slot,
        other: KeyRecord,
        is_ranked: bool,
    ) -> bool {
        let claim = slot.unconfirmed.as_ref().and_then(|it| it.claim);
        let Some(entry) = slot.held() else { return false };
        let own = &entry.record;
        if other.holder.is_gone() && !own.holder.is_gone() {
            if !own.beats(&other) {
                self.count_move(&other.holder, MoveReason::for_leaving(&other.holder));
                let moved = other.moved_to(&own.holder);
                entry.record = KeyRecord { rank: moved.rank.max(own.rank), ..moved };
            }
            return false;
        }
        let own_wins = match claim {
            _ if own.holder.is_gone() && !other.holder.is_gone() => false,
            // No request has gone to the claimed upstream, so it gives way unless the other ended.
            Some(Claim::Placement) => own.is_later_than(&other) && own.beats(&other),
            Some(Claim::Move) => own.is_later_than(&other),
            // Release 0.2 stores its guesses as it stores what it has learned.
            None if !is_ranked && own.rank == Rank::Learned => true,
            _ => own.beats(&other),
        };
        if !own_wins {
            let was_used = entry.is_first_hand && claim.is_none_or(|it| it == Claim::Learned);
            if was_used && !other.is_later_than(own) && !own.holder.is_gone() {
                self.count_move(&own.holder, MoveReason::Conflict);
            }
            slot.set_record(other);
        }
        !own_wins
    }

    /// Takes what the store has announced, or what a load has read. That may be older than what the
    /// table has, so a difference is checked with the store first, unless it is the better record
    /// or the store takes no writes.
    pub(super) fn take_copy(&self, digest: Digest, stored: &Stored, lifetime: Time, now: Time) {
        self.edit(digest, now, |slot| {
            if let Stored::Ended(end) = *stored
                && self.take_mark(digest, slot, end)
            {
                return;
            }
            let record = self.record_of(stored);
            let is_ranked = matches!(stored, Stored::Ranked(_));
            let is_unconfirmed = slot.unconfirmed.is_some();
            let was_refused = slot.unconfirmed.as_ref().is_some_and(|it| it.was_refused);
            let is_urgent = slot.unconfirmed.as_ref().is_none_or(|it| it.is_urgent || !was_refused);
            let removal = slot.unconfirmed.as_ref().and_then(|it| it.removal.clone());
            match (slot.held(), record) {
                (None, Some(record)) if !is_unconfirmed || outlasts(&record, removal.as_ref()) => {
                    self.take_end(digest);
                    slot.set_record(record).is_first_hand = false;
                    self.extend(slot, now + lifetime);
                }
                (Some(entry), Some(record)) if entry.record.holder == record.holder => {
                    if is_ranked && (!is_unconfirmed || was_refused) {
                        entry.merge(&record);
                    }
                    if is_ranked && entry.record != record {
                        ask_again(slot, Some(stored));
                        // Refused writes are announced too, so quick answers could go on for ever.
                        slot.unconfirmed.iter_mut().for_each(|it| it.is_urgent = is_urgent);
                    }
                    self.extend(slot, now + lifetime);
                }
                (Some(entry), Some(record))
                    if record.is_later_than(&entry.record) && record.beats(&entry.record) =>
                {
                    slot.set_record(record);
                    self.extend(slot, now + lifetime);
                }
                // A full store will not have this news when it is asked. And a guess could be
                // evicted before the store has answered, and the news with it.
                (Some(entry), Some(record)) if is_ranked && record.beats(&entry.record) => {
                    if self.resolve_conflict(slot, record, is_ranked) {
                        self.extend(slot, now + lifetime);
                    }
                    ask_again(slot, None);
                }
                (Some(entry), Some(record))
                    if is_ranked
                        && was_refused
                        && !record.holder.is_gone()
                        && record.wins_without_store(&entry.record) =>
                {
                    if self.resolve_conflict(slot, record, is_ranked) {
                        self.extend(slot, now + lifetime);
                    }
                }
                // Only guesses are deleted without a mark, so this says nothing of a learned key.
                (Some(entry), None)
                    if *stored == Stored::Absent
                        && !entry.is_first_hand
                        && entry.record.rank < Rank::Learned =>
                {
                    slot.remove(None);
                }
                (Some(_), _) => ask_again(slot, None),
                (None, _) => {}
            }
        });
        self.make_room(now);
    }

    /// Keeps a key until `expires`, as somebody else does.
    pub(super) fn extend(&self, slot: &mut Slot, expires: Time) {
        let used = expires.saturating_sub(self.hold_for() + self.slack()).min(slot.now);
        let Some(entry) = &mut slot.entry else { return };
        // A copy's time comes back a little later than it was sent, which is no renewal.
        if expires > entry.promised + SECOND / 2 || entry.promised <= slot.now {
            entry.promised = entry.promised.max(expires);
            entry.used = entry.used.max(used);
        }
    }

    fn record_of(&self, stored: &Stored) -> Option<KeyRecord> {
        match stored {
            Stored::Ranked(record) => Some(record.clone()),
            Stored::Unranked(holder) => {
                let rank = if self.learns.load(Relaxed) { Rank::Learned } else { Rank::Reused };
                Some(KeyRecord::new(holder, rank))
            }
            Stored::Absent | Stored::Ended(_) | Stored::Unreadable => None,
        }
    }

    /// The keys of a shard that the store should have.
    pub(super) fn keys_to_audit(&self, shard: usize, now: Time) -> Vec<Digest> {
        let shard = lock(&self.shards[shard]);
        let lasting = shard.iter().filter(|(digest, entry)| {
            // A key that was held before there was a store has no promise yet.
            entry.is_held(now + AUDIT_MARGIN * u64::from(entry.promised > 0), self.hold_for())
                && !shard.unconfirmed.contains_key(digest)
        });
        lasting.map(|(digest, _)| *digest).collect()
    }

    /// Has a key written again unless the store has it at the same `upstream`. Returns whether it
    /// will be.
    pub(super) fn audit(&self, digest: Digest, upstream: Option<&str>, now: Time) -> bool {
        let differs = self.read(digest, now, |it| Some(&*it.record.holder.name) != upstream);
        differs == Some(true)
            && self.edit(digest, now, |slot| slot.held().is_some() && slot.write_later().is_some())
    }
}

/// Has the store asked about a key. `expected` is what it has just been heard to have.
fn ask_again(slot: &mut Slot, expected: Option<&Stored>) {
    let is_new = slot.unconfirmed.is_none();
    slot.write_now(None);
    if let Some(unconfirmed) = &mut slot.unconfirmed {
        unconfirmed.must_ask_again = true;
        if let Some(expected) = expected.filter(|_| is_new) {
            unconfirmed.expected = expected.clone();
        }
    }
}

/// Whether a record is to be taken although this replica has yet to remove the key from the store.
fn outlasts(record: &KeyRecord, removal: Option<&Stored>) -> bool {
    match removal {
        // The eviction of a guess must not hide a better record.
        Some(Stored::Absent) => record.rank > Rank::Reused,
        Some(Stored::Ended(end)) => record.is_after(*end),
        _ => false,
    }
}

fn is_removal_done(write: &Write, reply: &WriteReply) -> bool {
    let holder = |stored: &Stored| match stored {
        Stored::Ranked(record) => Some(record.holder.clone()),
        Stored::Unranked(holder) => Some(holder.clone()),
        _ => None,
    };
    let Some(stored_at) = holder(&reply.stored) else { return true };
    match &write.wanted {
        // The key was removed while this write was under way.
        Stored::Ranked(written) => written.holder != stored_at,
        // An end is tried again if only the rank differed. An eviction gives way to any change.
        Stored::Ended(end) => {
            matches!(&reply.stored, Stored::Ranked(record) if record.is_after(*end))
                || holder(&write.expected).is_some_and(|expected| expected != stored_at)
        }
        _ => true,
    }
}
