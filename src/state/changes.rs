//! Turns tables of held keys into records, and records back into held keys.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::record::{Now, Record};
use crate::hold::{Feed, KeyChange, Table};
use crate::worker::Snapshot;

/// Tables of held keys, by the name of their group.
#[derive(Clone, Default)]
pub(crate) struct Tables(BTreeMap<String, Arc<Table>>);

impl FromIterator<Arc<Table>> for Tables {
    fn from_iter<T: IntoIterator<Item = Arc<Table>>>(tables: T) -> Self {
        Self(tables.into_iter().map(|table| (table.group.clone(), table)).collect())
    }
}

impl Tables {
    pub(crate) fn of(snapshot: &Snapshot) -> Self {
        snapshot.pools.iter().filter_map(|pool| pool.members.held.clone()).collect()
    }

    pub(super) fn get(&self, group: &str) -> Option<&Arc<Table>> {
        self.0.get(group)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.0.values()
    }

    /// Takes in a key's record from a process that runs beside this one, and may be behind it.
    /// Records of a group that holds no keys here are dropped.
    pub(crate) fn merge(&self, record: Record, now: Now) {
        match record {
            Record::Key(key) => {
                if let Some((table, saved)) = self.0.get(&key.group).zip(key.into_saved(now)) {
                    table.import(&saved, now.process);
                }
            }
            Record::Removed { group, digest } => {
                self.0.get(&group).inspect(|table| table.forget(digest, now.process));
            }
            Record::Format(_) | Record::Drain(_) => {}
        }
    }

    /// Takes in a key's record from a state file, where the later of two records is right.
    pub(crate) fn replay(&self, record: Record, now: Now) {
        if let Record::Key(key) = &record {
            self.0.get(&key.group).inspect(|table| table.forget(key.digest, now.process));
        }
        self.merge(record, now);
    }

    /// Restores the order of eviction after many keys have been taken in.
    pub(crate) fn sort(&self) {
        self.0.values().for_each(|table| table.shards().for_each(|shard| table.sort(shard)));
    }

    pub(crate) fn key_count(&self) -> usize {
        self.0.values().map(|table| table.key_count()).sum()
    }

    fn is_same_as(&self, other: &Self) -> bool {
        self.0.values().map(Arc::as_ptr).eq(other.0.values().map(Arc::as_ptr))
    }
}

/// Follows the changes of some tables, for a reader that keeps a copy of them.
#[derive(Default)]
pub(crate) struct Feeds {
    tables: Tables,
    /// One for each table.
    feeds: Vec<Feed>,
}

pub(crate) struct Changes {
    pub records: Vec<Record>,
    /// If not, the reader needs an [`Export`]: a table is new, or too many keys have changed.
    pub are_complete: bool,
}

impl Feeds {
    /// The changes since the last call. From now on it follows `tables`.
    pub(crate) fn take(&mut self, tables: Tables, now: Now) -> Changes {
        let mut changes = Changes { records: Vec::new(), are_complete: true };
        for (group, feed) in self.tables.0.keys().zip(&self.feeds) {
            let changed = feed.take(now.process);
            changes.are_complete &= changed.is_some();
            let records = changed.into_iter().flatten().map(|it| Record::of(group, it, now));
            changes.records.extend(records);
        }
        if !tables.is_same_as(&self.tables) {
            self.feeds = tables.0.values().map(Table::subscribe).collect();
            self.tables = tables;
            changes.are_complete = false;
        }
        changes
    }

    pub(crate) fn export(&self) -> Export {
        let tables = self.tables.0.values();
        Export(tables.flat_map(|table| table.shards().map(|it| (table.clone(), it))).collect())
    }
}

/// Every key of some tables, in batches that are small enough not to hold up other work.
#[derive(Default)]
pub(crate) struct Export(Vec<(Arc<Table>, usize)>);

impl Export {
    const MIN_BATCH: usize = 1000;

    pub(crate) fn is_finished(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn next_batch(&mut self, now: Now) -> Vec<Record> {
        let mut records = Vec::new();
        while records.len() < Self::MIN_BATCH
            && let Some((table, shard)) = self.0.pop()
        {
            let keys = table.export(shard, now.process).into_iter().map(KeyChange::Held);
            records.extend(keys.map(|key| Record::of(&table.group, key, now)));
        }
        records
    }
}
