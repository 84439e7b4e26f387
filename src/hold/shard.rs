//! A part of the table, small enough that no work on it holds its lock for long.

use hashlink::LinkedHashMap;

use super::Digest;
use super::entry::{HeldKey, Unconfirmed};
use super::record::Rank;

type Entries = LinkedHashMap<Digest, HeldKey>;

const IN_USE: usize = Rank::ALL.len();

#[derive(Default)]
pub(crate) struct Shard {
    /// The unused entries of each rank, the longest unused first; and then those in use.
    lists: [Entries; IN_USE + 1],
    pub unconfirmed: LinkedHashMap<Digest, Unconfirmed>,
}

fn list_of(entry: &HeldKey) -> usize {
    if entry.users > 0 { IN_USE } else { entry.record.rank as usize }
}

impl Shard {
    pub(crate) fn get(&self, digest: Digest) -> Option<&HeldKey> {
        self.lists.iter().rev().filter(|list| !list.is_empty()).find_map(|list| list.get(&digest))
    }

    /// Puts `new` where `old` was. It goes to the end of its list only if it has been used since.
    pub(crate) fn replace(&mut self, digest: Digest, old: Option<&HeldKey>, new: Option<HeldKey>) {
        if let Some(old) = old {
            let keeps_place = |new: &HeldKey| list_of(new) == list_of(old) && new.used == old.used;
            if !new.as_ref().is_some_and(keeps_place) {
                self.lists[list_of(old)].remove(&digest);
            }
        }
        if let Some(new) = new {
            self.lists[list_of(&new)].replace(digest, new);
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&Digest, &HeldKey)> {
        self.lists.iter().flatten()
    }

    pub(crate) fn in_use(&self) -> impl Iterator<Item = (&Digest, &HeldKey)> {
        self.lists[IN_USE].iter()
    }

    /// For each rank, the longest unused entries first.
    pub(crate) fn unused(&self) -> &[Entries] {
        &self.lists[..IN_USE]
    }

    /// The longest unused entry of the lowest rank.
    pub(crate) fn next_to_evict(&self) -> Option<(&Digest, &HeldKey)> {
        self.unused().iter().find_map(Entries::front)
    }

    /// Restores the order of use, after entries have been loaded in another.
    pub(crate) fn sort(&mut self) {
        for list in &mut self.lists[..IN_USE] {
            let mut order: Vec<_> = list.iter().map(|(digest, it)| (it.used, *digest)).collect();
            if !order.is_sorted_by_key(|(used, _)| *used) {
                order.sort_by_key(|(used, _)| *used);
                for (_, digest) in &order {
                    list.to_back(digest);
                }
            }
        }
    }

    /// Gives back the memory of lists that have become much shorter.
    pub(crate) fn shrink(&mut self) {
        let is_sparse = |length: usize, capacity: usize| capacity > 64 && length < capacity / 4;
        for list in &mut self.lists {
            if is_sparse(list.len(), list.capacity()) {
                list.shrink_to_fit();
            }
        }
        if is_sparse(self.unconfirmed.len(), self.unconfirmed.capacity()) {
            self.unconfirmed.shrink_to_fit();
        }
    }
}
