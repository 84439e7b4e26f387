//! The drains that commands have ordered, and the moving of a draining upstream's keys over time.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::holder::{Holder, lock};
use super::record::Rank;
use super::report::Drain;
use super::table::Table;
use super::{Digest, Time};

/// Beyond this many, the oldest command is forgotten. Each report repeats them all.
const MAX_DRAINS: usize = 1000;
/// Milliseconds after which a command is forgotten, unless it drains an upstream that still exists.
const MAX_AGE: u64 = 24 * 3600 * 1000;
/// Milliseconds in which a new process finds its upstreams. Until then none seems to exist.
const STARTUP: u64 = 60_000;
/// Bounds the work of one tick, when a large table is given little time.
const MAX_MOVES_AT_ONCE: usize = 5000;

#[derive(Default)]
pub(crate) struct Drains {
    by_group: BTreeMap<String, BTreeMap<String, Drain>>,
    pub version: u64,
    first_tick: Option<u64>,
}

impl Drains {
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Drain> {
        self.by_group.values().flat_map(BTreeMap::values)
    }

    pub(crate) fn get(&self, group: &str, upstream: &str) -> Option<&Drain> {
        self.by_group.get(group)?.get(upstream)
    }

    /// Takes in a command, unless a later one is known.
    pub(crate) fn merge(&mut self, drain: &Drain) {
        if self.get(&drain.group, &drain.upstream).is_some_and(|known| known >= drain) {
            return;
        }
        let group = self.by_group.entry(drain.group.clone()).or_default();
        group.insert(drain.upstream.clone(), drain.clone());
        self.version += 1;
        if self.iter().count() > MAX_DRAINS {
            let oldest = self.iter().min_by_key(|it| (it.is_draining, it.changed_at)).cloned();
            self.retain(|drain| Some(drain) != oldest.as_ref());
        }
    }

    pub(crate) fn forget_old(&mut self, unix_millis: u64, exists: impl Fn(&Drain) -> bool) {
        if unix_millis < *self.first_tick.get_or_insert(unix_millis) + STARTUP {
            return;
        }
        self.retain(|drain| !is_old(drain, unix_millis) || (drain.is_draining && exists(drain)));
    }

    fn retain(&mut self, keeps: impl Fn(&Drain) -> bool) {
        self.by_group.retain(|_, drains| {
            drains.retain(|_, drain| keeps(drain));
            !drains.is_empty()
        });
    }
}

fn is_old(drain: &Drain, unix_millis: u64) -> bool {
    unix_millis.saturating_sub(drain.changed_at) > MAX_AGE
}

/// Moves one upstream's keys away at an even pace.
///
/// The pace is set by how many keys may be left, and not by how many this replica has moved, so
/// several replicas together are no faster than one.
pub(crate) struct Evacuation {
    pub move_by: u64,
    began: u64,
    keys_at_start: u64,
    unused: VecDeque<Digest>,
    in_use: VecDeque<Digest>,
}

impl Evacuation {
    pub(crate) fn new(holder: &Holder, move_by: u64, unix_millis: u64) -> Self {
        Self {
            move_by,
            began: unix_millis,
            keys_at_start: holder.keys(),
            unused: VecDeque::new(),
            in_use: VecDeque::new(),
        }
    }

    /// `destination` gives a key's new upstream, if there is one.
    pub(crate) fn step(
        &mut self,
        table: &Table,
        holder: &Arc<Holder>,
        now: Time,
        unix_millis: u64,
        destination: impl Fn(Digest) -> Option<Arc<Holder>>,
    ) {
        // A replica that is still loading the table finds more keys as it goes.
        self.keys_at_start = self.keys_at_start.max(holder.keys());
        let length = self.move_by.saturating_sub(self.began).max(1);
        let left = self.move_by.saturating_sub(unix_millis).min(length);
        let allowed = self.keys_at_start.saturating_mul(left).div_ceil(length);
        if holder.keys() > allowed && self.unused.is_empty() && self.in_use.is_empty() {
            self.list_keys(table, holder, now);
        }
        for _ in 0..MAX_MOVES_AT_ONCE {
            if holder.keys() <= allowed {
                return;
            }
            let was_unused = !self.unused.is_empty();
            let queue = if was_unused { &mut self.unused } else { &mut self.in_use };
            let Some(&digest) = queue.front() else { return };
            let Some(to) = destination(digest).filter(|to| to != holder) else { return };
            queue.pop_front();
            let is_in_use =
                table.read(digest, now, |it| it.users > 0 || it.record.rank == Rank::Streaming);
            if was_unused && is_in_use == Some(true) {
                self.in_use.push_back(digest);
            } else {
                table.move_for_drain(digest, now, holder, &to);
            }
        }
    }

    /// Lists the longest unused first.
    fn list_keys(&mut self, table: &Table, holder: &Arc<Holder>, now: Time) {
        let mut keys = Vec::new();
        for shard in &table.shards {
            let shard = lock(shard);
            let held = shard.iter().filter(|(_, entry)| {
                entry.record.holder == *holder && entry.is_held(now, table.hold_for())
            });
            keys.extend(held.map(|(digest, entry)| (entry.used, *digest)));
        }
        keys.sort_by_key(|(used, _)| *used);
        self.unused = keys.into_iter().map(|(_, digest)| digest).collect();
    }
}
