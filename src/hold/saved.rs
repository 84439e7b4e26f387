//! Held keys for a state file or for another process: export, import, and a feed of changes.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::entry::{HeldKey, Slot};
use super::feed::ChangedKeys;
use super::holder::lock;
use super::record::{KeyRecord, Rank};
use super::table::Table;
use super::{Digest, Lease, Time};

/// As for any duration in a configuration.
pub(super) const MAX_LIFETIME: Duration = Duration::from_secs(401 * 24 * 3600);

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct SavedKey {
    pub digest: Digest,
    pub upstream: String,
    pub rank: Rank,
    /// With `moves`, this tells the later of two records of one session.
    pub origin: u32,
    pub moves: u16,
    /// How much longer it is to be held.
    pub lifetime: Duration,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum KeyChange {
    Held(SavedKey),
    Removed(Digest),
}

/// A table's changes, apart from expiry, until it is dropped.
pub(crate) struct Feed {
    table: Arc<Table>,
    changed: Arc<Mutex<ChangedKeys>>,
}

impl Feed {
    /// The changes since the last call. `None` if they were too many: export the table again.
    pub(crate) fn take(&self, now: Time) -> Option<Vec<KeyChange>> {
        let changed = std::mem::take(&mut *lock(&self.changed));
        let change = |&digest: &Digest| {
            self.table.export_key(digest, now).map_or(KeyChange::Removed(digest), KeyChange::Held)
        };
        let mut changes: Vec<_> = changed.digests.iter().map(change).collect();
        // Removals come first, or a reader with a full table would evict other keys to make room.
        changes.sort_by_key(|change| matches!(change, KeyChange::Held(_)));
        (!changed.has_overflowed).then_some(changes)
    }
}

impl Table {
    pub(crate) fn subscribe(self: &Arc<Self>) -> Feed {
        let changed = Arc::default();
        let mut feeds = lock(&self.feeds);
        feeds.push(Arc::downgrade(&changed));
        self.has_feeds.store(true, Relaxed);
        Feed { table: self.clone(), changed }
    }

    pub(crate) fn export(&self, shard: usize, now: Time) -> Vec<SavedKey> {
        let shard = lock(&self.shards[shard]);
        let held = shard.iter().filter(|(_, entry)| entry.is_held(now, self.hold_for()));
        held.map(|(digest, entry)| self.save(*digest, entry, now)).collect()
    }

    pub(crate) fn export_key(&self, digest: Digest, now: Time) -> Option<SavedKey> {
        self.read(digest, now, |entry| self.save(digest, entry, now))
    }

    pub(crate) fn keys_in_use(&self) -> Vec<Digest> {
        let mut digests = Vec::new();
        for shard in &self.shards {
            let shard = lock(shard);
            digests
                .extend(shard.in_use().filter(|(_, it)| !it.has_ended).map(|(digest, _)| *digest));
        }
        digests
    }

    /// Takes in a key from elsewhere, unless the table has a better record of it.
    pub(crate) fn import(&self, saved: &SavedKey, now: Time) {
        self.edit(saved.digest, now, |slot| self.take_saved(saved, slot));
        self.make_room(now);
    }

    /// The same for a key that another process is using. It is in use here while the lease lasts.
    pub(crate) fn import_in_use(self: &Arc<Self>, saved: &SavedKey, now: Time) -> Option<Lease> {
        let lease = self.edit(saved.digest, now, |slot| {
            self.take_saved(saved, slot);
            let entry = slot.held()?;
            entry.users += 1;
            Some(Lease::new(self, saved.digest, entry.record.holder.clone()))
        });
        self.make_room(now);
        lease
    }

    fn take_saved(&self, saved: &SavedKey, slot: &mut Slot) {
        let SavedKey { digest, rank, origin, moves, .. } = *saved;
        let record = KeyRecord { holder: self.holders.named(&saved.upstream), rank, origin, moves };
        let is_taken = match slot.held() {
            None => {
                self.take_end(digest);
                slot.set_record(record);
                true
            }
            Some(entry) if entry.record.holder == record.holder => {
                entry.merge(&record);
                true
            }
            // Two processes feed each other, so a tie must come out the same way in both.
            Some(entry)
                if !record.beats(&entry.record)
                    && entry.record.holder.name < record.holder.name
                    && !entry.record.holder.is_gone() =>
            {
                false
            }
            Some(_) => self.resolve_conflict(slot, record, true),
        };
        if is_taken {
            self.extend(slot, slot.now + saved.lifetime.min(MAX_LIFETIME).as_micros() as Time);
        }
    }

    /// Drops a key from this table alone, unless it is in use.
    pub(crate) fn forget(&self, digest: Digest, now: Time) {
        self.edit(digest, now, |slot| {
            if slot.held().is_some_and(|entry| entry.users == 0) {
                slot.remove(None);
            }
        });
    }

    fn save(&self, digest: Digest, entry: &HeldKey, now: Time) -> SavedKey {
        let KeyRecord { ref holder, rank, origin, moves } = entry.record;
        let lifetime = Duration::from_micros(entry.expires(now, self.hold_for()) - now);
        SavedKey { digest, upstream: holder.name.clone(), rank, origin, moves, lifetime }
    }
}
