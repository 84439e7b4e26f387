//! A group's held keys. All workers share the table, and it outlasts reloads.
//!
//! Every change goes through [`Table::edit`], which keeps the counts and the queues in step.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::task::Waker;
use std::time::Duration;

use super::ends::{Ends, KnownEnd};
use super::entry::{HeldKey, Slot, Unconfirmed};
use super::feed::ChangedKeys;
use super::holder::{Holder, Holders, lock};
use super::moves::{MoveLog, MoveReason, Moves};
use super::outbox::{Outbox, Priority};
use super::record::{End, Rank, Stored};
use super::shard::Shard;
use super::{Digest, SECOND, Time};

/// One for each value of a digest's first byte.
pub(super) const SHARDS: usize = 256;
const MAX_EVICTIONS_AT_ONCE: usize = 64;
const MAX_EXPIRIES_AT_ONCE: usize = 1000;
/// A renewal is due this long before a copy of a key would last for less than `hold_for`.
const RENEWAL_MARGIN: Time = SECOND;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Limits {
    pub hold_for: Duration,
    pub max_keys: usize,
    /// Whether upstreams hand out the keys.
    pub learns: bool,
}

pub(crate) struct Table {
    pub group: String,
    pub holders: Arc<Holders>,
    pub learned: AtomicU64,
    pub evicted: AtomicU64,
    pub(super) shards: Box<[Mutex<Shard>]>,
    /// For each shard, the rank and last use of the entry that it would evict, as one number.
    /// The lowest is found without taking the shards' locks.
    eviction_order: Box<[AtomicU64]>,
    count: AtomicUsize,
    learned_count: AtomicUsize,
    hold_for: AtomicU64,
    max_keys: AtomicUsize,
    pub(super) learns: AtomicBool,
    pub(super) has_store: AtomicBool,
    pub(super) outbox: Mutex<Outbox>,
    ends: Mutex<Ends>,
    /// Woken when the outbox gets an urgent key.
    pub(super) writer: OnceLock<Waker>,
    pub(super) has_feeds: AtomicBool,
    pub(super) feeds: Mutex<Vec<Weak<Mutex<ChangedKeys>>>>,
    pub(super) move_log: Mutex<MoveLog>,
}

impl Table {
    pub(super) fn new(group: &str, holders: Arc<Holders>, shards: usize) -> Self {
        Self {
            group: group.to_owned(),
            holders,
            learned: 0.into(),
            evicted: 0.into(),
            shards: (0..shards).map(|_| Mutex::default()).collect(),
            eviction_order: (0..shards).map(|_| u64::MAX.into()).collect(),
            count: 0.into(),
            learned_count: 0.into(),
            hold_for: 0.into(),
            max_keys: usize::MAX.into(),
            learns: false.into(),
            has_store: false.into(),
            outbox: Mutex::default(),
            ends: Mutex::default(),
            writer: OnceLock::new(),
            has_feeds: false.into(),
            feeds: Mutex::default(),
            move_log: Mutex::default(),
        }
    }

    pub(super) fn set_limits(&self, limits: Limits) {
        self.hold_for.store(limits.hold_for.as_micros() as Time, Relaxed);
        self.max_keys.store(limits.max_keys, Relaxed);
        self.learns.store(limits.learns, Relaxed);
    }

    pub(crate) fn shards(&self) -> std::ops::Range<usize> {
        0..self.shards.len()
    }

    pub(crate) fn key_count(&self) -> usize {
        self.count.load(Relaxed)
    }

    pub(crate) fn moved(&self, reason: MoveReason) -> u64 {
        lock(&self.move_log).totals[reason as usize]
    }

    /// The newest first.
    pub(crate) fn recent_moves(&self) -> Vec<Moves> {
        lock(&self.move_log).recent.iter().cloned().collect()
    }

    /// Where the key is held. Asking is not a use of it.
    pub(crate) fn holder_of(&self, digest: Digest, now: Time) -> Option<Arc<Holder>> {
        self.read(digest, now, |entry| entry.record.holder.clone())
    }

    pub(crate) fn rank_of(&self, digest: Digest, now: Time) -> Option<Rank> {
        self.read(digest, now, |entry| entry.record.rank)
    }

    /// Ends a key on every replica. Its open requests and streams run on.
    pub(crate) fn end(&self, digest: Digest, now: Time) {
        self.edit(digest, now, |slot| {
            let Some(entry) = slot.held() else { return };
            // The marks of made-up keys should not push out those of real ones.
            let least_real = if self.learns.load(Relaxed) { Rank::Learned } else { Rank::Reused };
            if entry.record.rank < least_real {
                return slot.remove(Some(Stored::Absent));
            }
            let end = entry.record.end();
            slot.remove(Some(Stored::Ended(end)));
            self.note_end(digest, end, true, now);
        });
        self.forget_an_end(now);
    }

    /// As long as any copy of the key's record can last.
    pub(super) fn end_lifetime(&self) -> Time {
        self.hold_for() + self.slack()
    }

    pub(super) fn note_end(&self, digest: Digest, end: End, is_own: bool, now: Time) {
        if self.has_store.load(Relaxed) {
            let expires = now + self.end_lifetime();
            lock(&self.ends).add(digest, KnownEnd { end, expires, is_own });
        }
    }

    /// For a key that is about to be held again.
    pub(super) fn take_end(&self, digest: Digest) -> Option<End> {
        self.has_store.load(Relaxed).then(|| lock(&self.ends).take(digest))?
    }

    /// Returns whether there was one too old or too many.
    fn forget_an_end(&self, now: Time) -> bool {
        let surplus = lock(&self.ends).take_surplus(self.max_keys.load(Relaxed), now);
        let Some((digest, known)) = surplus else { return false };
        // Clients can make up keys and end them, so the replica that stored a mark deletes it.
        if known.is_own && known.expires > now {
            self.edit(digest, now, |slot| slot.remove_mark(known.end));
        }
        true
    }

    /// Renews a shard's keys that are in use, and drops some that have expired or are too many.
    /// Returns whether there is more to drop. Call it at least once a second.
    pub(crate) fn maintain(&self, shard: usize, now: Time) -> bool {
        let hold_for = self.hold_for();
        let mut due = Vec::new();
        let mut expired = Vec::new();
        {
            let mut shard = lock(&self.shards[shard]);
            shard.shrink();
            let needs_renewal = |(_, entry): &(_, &HeldKey)| self.needs_renewal(entry, now);
            due.extend(shard.in_use().filter(needs_renewal).map(|(digest, _)| *digest));
            for rank in Rank::ALL {
                let over =
                    shard.unused(rank).take_while(|(_, entry)| !entry.is_held(now, hold_for));
                expired.extend(over.take(MAX_EXPIRIES_AT_ONCE).map(|(digest, _)| *digest));
            }
        }
        for digest in due {
            self.edit(digest, now, |slot| self.renew_if_due(slot));
        }
        for &digest in &expired {
            self.edit(digest, now, |slot| {
                if slot.held().is_none() && slot.entry.is_some() {
                    slot.remove(None);
                }
            });
        }
        let has_more_ends = (0..MAX_EXPIRIES_AT_ONCE).all(|_| self.forget_an_end(now));
        self.make_room(now) || has_more_ends || expired.len() >= MAX_EXPIRIES_AT_ONCE
    }

    /// Puts a shard in the order of its keys' uses, after a load or an import.
    pub(crate) fn sort(&self, index: usize) {
        let mut shard = lock(&self.shards[index]);
        shard.sort();
        self.note_eviction_order(index, &shard);
    }

    pub(super) fn hold_for(&self) -> Time {
        self.hold_for.load(Relaxed)
    }

    /// How much longer than `hold_for` a copy keeps a key, so that few uses need a renewal.
    pub(super) fn slack(&self) -> Time {
        (self.hold_for() / 10).clamp(2 * SECOND, 60 * SECOND)
    }

    fn needs_renewal(&self, entry: &HeldKey, now: Time) -> bool {
        (self.has_store.load(Relaxed) || self.has_feeds.load(Relaxed))
            && !entry.has_ended
            && entry.promised < now + self.hold_for() + RENEWAL_MARGIN
    }

    /// For a key that is being used.
    pub(super) fn renew_if_due(&self, slot: &mut Slot) {
        if let Some(entry) = slot.entry.as_mut().filter(|it| self.needs_renewal(it, slot.now)) {
            entry.promised = slot.now + self.hold_for() + self.slack();
            slot.write_later();
        }
    }

    pub(super) fn count_move(&self, from: &Holder, reason: MoveReason) {
        lock(&self.move_log).add(from, reason);
    }

    /// Evicts keys beyond the limit, and returns whether there are more to evict.
    pub(super) fn make_room(&self, now: Time) -> bool {
        (0..MAX_EVICTIONS_AT_ONCE).all(|_| self.evict_one(now))
    }

    fn evict_one(&self, now: Time) -> bool {
        let max_keys = self.max_keys.load(Relaxed);
        if self.key_count() <= max_keys {
            return false;
        }
        let index = self.shards().min_by_key(|&shard| self.eviction_order[shard].load(Relaxed));
        let next = lock(&self.shards[index.unwrap_or(0)]).next_to_evict().map(|(it, _)| *it);
        let Some(digest) = next else { return false };
        self.edit(digest, now, |slot| {
            let is_held = slot.held().is_some();
            let Some(entry) = slot.entry.as_ref().filter(|it| it.users == 0) else { return true };
            // Keys of a lower rank are in use, and will make the room when their requests end.
            if entry.record.rank == Rank::Learned && self.learned_count.load(Relaxed) <= max_keys {
                return false;
            }
            // Clients can make up keys without end, so the replica that stored one deletes it.
            let is_deleted = is_held && entry.is_first_hand && entry.record.rank <= Rank::Reused;
            self.evicted.fetch_add(is_held.into(), Relaxed);
            slot.remove(is_deleted.then_some(Stored::Absent));
            true
        })
    }

    fn shard_of(&self, digest: Digest) -> usize {
        usize::from(digest.0[0]) % self.shards.len()
    }

    pub(super) fn read<T>(
        &self,
        digest: Digest,
        now: Time,
        read: impl FnOnce(&HeldKey) -> T,
    ) -> Option<T> {
        let shard = lock(&self.shards[self.shard_of(digest)]);
        shard.get(digest).filter(|entry| entry.is_held(now, self.hold_for())).map(read)
    }

    /// Lets `change` work on one key, under its shard's lock.
    pub(super) fn edit<T>(
        &self,
        digest: Digest,
        now: Time,
        change: impl FnOnce(&mut Slot) -> T,
    ) -> T {
        let index = self.shard_of(digest);
        let mut shard = lock(&self.shards[index]);
        let old = shard.get(digest).cloned();
        let has_unconfirmed = !shard.unconfirmed.is_empty();
        let mut slot = Slot {
            entry: old.clone(),
            unconfirmed: has_unconfirmed.then(|| shard.unconfirmed.remove(&digest)).flatten(),
            has_store: self.has_store.load(Relaxed),
            hold_for: self.hold_for(),
            now,
        };
        let old_queue = queue_of(&slot.unconfirmed);

        let result = change(&mut slot);

        self.requeue(digest, old_queue, queue_of(&slot.unconfirmed));
        if let Some(unconfirmed) = slot.unconfirmed {
            shard.unconfirmed.insert(digest, unconfirmed);
        }
        self.recount(old.as_ref(), slot.entry.as_ref());
        if self.has_feeds.load(Relaxed) {
            self.tell_feeds(digest, old.as_ref(), slot.entry.as_ref(), now);
        }
        shard.replace(digest, old.as_ref(), slot.entry);
        self.note_eviction_order(index, &shard);
        result
    }

    fn requeue(&self, digest: Digest, from: Option<Priority>, to: Option<Priority>) {
        if from != to {
            lock(&self.outbox).requeue(digest, from, to);
            if let (Some(Priority::Urgent), Some(writer)) = (to, self.writer.get()) {
                writer.wake_by_ref();
            }
        }
    }

    fn recount(&self, old: Option<&HeldKey>, new: Option<&HeldKey>) {
        let [old_record, new_record] =
            [old, new].map(|entry| entry.filter(|it| !it.has_ended).map(|it| &it.record));
        if old_record == new_record {
            return;
        }
        if let Some(record) = new_record {
            record.holder.keys.fetch_add(1, Relaxed);
            self.count.fetch_add(1, Relaxed);
            self.learned_count.fetch_add((record.rank == Rank::Learned).into(), Relaxed);
        }
        if let Some(record) = old_record {
            record.holder.keys.fetch_sub(1, Relaxed);
            self.count.fetch_sub(1, Relaxed);
            self.learned_count.fetch_sub((record.rank == Rank::Learned).into(), Relaxed);
        }
        if let (Some(old), Some(new)) = (old, new)
            && old.users > 0
            && old.record.holder != new.record.holder
        {
            self.holders.changes.fetch_add(1, Relaxed);
        }
    }

    fn tell_feeds(&self, digest: Digest, old: Option<&HeldKey>, new: Option<&HeldKey>, now: Time) {
        let [old, new] = [old, new].map(|entry| {
            let held = entry.filter(|entry| entry.is_held(now, self.hold_for()));
            held.map(|entry| (&entry.record, entry.promised))
        });
        if old != new {
            let mut feeds = lock(&self.feeds);
            feeds.retain(|feed| feed.upgrade().map(|feed| lock(&feed).add(digest)).is_some());
            self.has_feeds.store(!feeds.is_empty(), Relaxed);
        }
    }

    fn note_eviction_order(&self, index: usize, shard: &Shard) {
        let order = |(_, entry): (_, &HeldKey)| (entry.record.rank as u64) << 60 | entry.used;
        let order = shard.next_to_evict().map_or(u64::MAX, order);
        // Workers share this cache line, so it is written only when the value changes.
        if self.eviction_order[index].load(Relaxed) != order {
            self.eviction_order[index].store(order, Relaxed);
        }
    }
}

/// The holders outlive a table whose group has stopped holding keys.
impl Drop for Table {
    fn drop(&mut self) {
        for shard in &self.shards {
            lock(shard).iter().for_each(|(_, entry)| self.recount(Some(entry), None));
        }
    }
}

fn queue_of(unconfirmed: &Option<Unconfirmed>) -> Option<Priority> {
    let waiting = unconfirmed.as_ref().filter(|it| !it.is_in_flight)?;
    Some(if waiting.is_urgent { Priority::Urgent } else { Priority::Background })
}
