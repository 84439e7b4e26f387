//! Tells a newer process which keys the requests and streams of an older one are using. The newer
//! one counts them as in use too, so that a full table does not drop them.

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};

use super::changes::Tables;
use super::record::{KeyLine, Now, Record, read_digest, write_digest};
use crate::hold::{Digest, Lease};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum UseChange {
    /// It has the whole record, because the newer process may already have dropped the key.
    Began(KeyLine),
    Ended {
        group: String,
        #[serde(serialize_with = "write_digest", deserialize_with = "read_digest")]
        digest: Digest,
    },
}

/// In the older process: the keys that the newer one has been told are in use, for each group.
#[derive(Default)]
pub(crate) struct SentUses(HashMap<String, HashSet<Digest>>);

impl SentUses {
    /// What has changed since the last call.
    pub(crate) fn take_changes(&mut self, tables: &Tables, now: Now) -> Vec<UseChange> {
        let mut changes = Vec::new();
        let mut earlier = std::mem::take(&mut self.0);
        for table in tables.iter() {
            let was_in_use = earlier.entry(table.group.clone()).or_default();
            let in_use = self.0.entry(table.group.clone()).or_default();
            for digest in table.keys_in_use() {
                if !was_in_use.remove(&digest) {
                    let Some(key) = table.export_key(digest, now.process) else { continue };
                    changes.push(UseChange::Began(KeyLine::of(&table.group, key, now)));
                }
                in_use.insert(digest);
            }
        }
        for (group, digests) in earlier {
            let ended = |digest| UseChange::Ended { group: group.clone(), digest };
            changes.extend(digests.into_iter().map(ended));
        }
        changes
    }

    /// The counterpart of [`KeptUses::note_received`].
    pub(crate) fn note_sent(&mut self, record: &Record) {
        if let Record::Removed { group, digest } = record
            && let Some(in_use) = self.0.get_mut(group)
        {
            in_use.remove(digest);
        }
    }
}

/// In the newer process: a lease on each key that the older one is using.
#[derive(Default)]
pub(crate) struct KeptUses(HashMap<(String, Digest), Lease>);

impl KeptUses {
    pub(crate) fn apply(&mut self, change: UseChange, tables: &Tables, now: Now) {
        match change {
            UseChange::Began(line) => {
                let key = (line.group.clone(), line.digest);
                if let Some((table, saved)) = tables.get(&key.0).zip(line.into_saved(now))
                    && let Some(lease) = table.import_in_use(&saved, now.process)
                {
                    self.0.insert(key, lease);
                }
            }
            UseChange::Ended { group, digest } => drop(self.0.remove(&(group, digest))),
        }
    }

    /// Call this before merging a record of the older process. A key that has ended there would
    /// otherwise stay held here, as one that is in use.
    pub(crate) fn note_received(&mut self, record: &Record) {
        if let Record::Removed { group, digest } = record {
            self.0.remove(&(group.clone(), *digest));
        }
    }
}
