//! A part of the table, small enough that no work on it holds its lock for long.

use hashlink::LinkedHashMap;

use super::Digest;
use super::entry::{HeldKey, Unconfirmed};
use super::queues::{Queued, QueuedMap};
use super::record::Rank;

const IN_USE: usize = Rank::ALL.len();

#[derive(Default)]
pub(crate) struct Shard {
    /// A queue of unused entries for each rank, the longest unused first; and one of those in use.
    entries: QueuedMap<HeldKey, { IN_USE + 1 }>,
    pub unconfirmed: LinkedHashMap<Digest, Unconfirmed>,
}

impl Queued for HeldKey {
    fn queue(&self) -> usize {
        if self.users > 0 { IN_USE } else { self.record.rank as usize }
    }
}

impl Shard {
    pub(crate) fn get(&self, digest: Digest) -> Option<&HeldKey> {
        self.entries.get(digest)
    }

    /// Puts `new` where `old` was. It goes to the back of its queue only if it has been used since.
    pub(crate) fn replace(&mut self, digest: Digest, old: Option<&HeldKey>, new: Option<HeldKey>) {
        match (old, new) {
            (Some(old), Some(new)) if new.used == old.used => self.entries.update(digest, new),
            (_, Some(new)) => self.entries.push(digest, new),
            (Some(_), None) => self.entries.remove(digest),
            (None, None) => {}
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&Digest, &HeldKey)> {
        (0..=IN_USE).flat_map(|queue| self.entries.queue(queue))
    }

    pub(crate) fn in_use(&self) -> impl Iterator<Item = (&Digest, &HeldKey)> {
        self.entries.queue(IN_USE)
    }

    /// The longest unused first.
    pub(crate) fn unused(&self, rank: Rank) -> impl Iterator<Item = (&Digest, &HeldKey)> {
        self.entries.queue(rank as usize)
    }

    /// The longest unused entry of the lowest rank.
    pub(crate) fn next_to_evict(&self) -> Option<(&Digest, &HeldKey)> {
        Rank::ALL.into_iter().find_map(|rank| self.unused(rank).next())
    }

    /// Restores the order of use, after entries have been loaded in another.
    pub(crate) fn sort(&mut self) {
        (0..IN_USE).for_each(|queue| self.entries.sort_queue(queue, |entry| entry.used));
    }

    /// Gives back the memory of maps that have become much smaller.
    pub(crate) fn shrink(&mut self) {
        let is_sparse = |length: usize, capacity: usize| capacity > 64 && length < capacity / 4;
        if is_sparse(self.entries.len(), self.entries.capacity()) {
            self.entries.shrink_to_fit();
        }
        if is_sparse(self.unconfirmed.len(), self.unconfirmed.capacity()) {
            self.unconfirmed.shrink_to_fit();
        }
    }
}
