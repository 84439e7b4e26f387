//! One pool's held keys. All workers share it, and it outlasts reloads.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use super::shard::{Entry, Shard};
use super::{Digest, Time};

/// One for each value of a digest's first byte.
pub(super) const SHARDS: usize = 256;
/// Bounds the search for an unused key, in a table whose oldest are all in use.
const MAX_STEPS_FOR_ROOM: usize = 64;
const MAX_STEPS_UNDER_LOCK: usize = 1000;

/// An upstream, by its name alone: a store may name one that this replica does not have.
pub struct Home {
    pub name: String,
    pub held: AtomicU64,
}

pub struct Table {
    pub pool: String,
    shards: Box<[Mutex<Shard>]>,
    /// Each shard's longest unused key, to find the table's without their locks.
    oldest_uses: Box<[AtomicU64]>,
    homes: Mutex<HashMap<String, Weak<Home>>>,
    count: AtomicUsize,
    pub(super) hold_for: AtomicU64,
    max_keys: AtomicUsize,
    /// A store is being kept up to date.
    pub(super) is_stored: AtomicBool,
    /// Changes whenever a key that is in use goes to another upstream.
    pub moves: AtomicU64,
    pub learned: AtomicU64,
    pub evicted: AtomicU64,
}

/// One use of a key. It keeps the key held, wherever that is, until it is ended.
pub struct Lease {
    table: Arc<Table>,
    pub digest: Digest,
    /// Whether the store, if there is one, had agreed to the key's place.
    pub is_confirmed: bool,
    /// `None` for the time of the drop.
    ended: Option<Time>,
}

impl Table {
    pub fn new(pool: &str) -> Self {
        Self {
            pool: pool.to_owned(),
            shards: (0..SHARDS).map(|_| Mutex::default()).collect(),
            oldest_uses: (0..SHARDS).map(|_| Time::MAX.into()).collect(),
            homes: Mutex::default(),
            count: 0.into(),
            hold_for: 0.into(),
            max_keys: usize::MAX.into(),
            is_stored: false.into(),
            moves: 0.into(),
            learned: 0.into(),
            evicted: 0.into(),
        }
    }

    pub fn set_limits(&self, hold_for: Duration, max_keys: usize) {
        self.hold_for.store(hold_for.as_micros() as Time, Relaxed);
        self.max_keys.store(max_keys, Relaxed);
    }

    /// The one `Home` of this name.
    pub fn home(&self, name: &str) -> Arc<Home> {
        let mut homes = self.homes.lock().unwrap_or_else(PoisonError::into_inner);
        homes.get(name).and_then(Weak::upgrade).unwrap_or_else(|| {
            if homes.len() == homes.capacity() {
                homes.retain(|_, home| home.strong_count() > 0);
            }
            let home = Arc::new(Home { name: name.to_owned(), held: 0.into() });
            homes.insert(name.to_owned(), Arc::downgrade(&home));
            home
        })
    }

    /// Where the key is held, without counting as a use of it.
    pub fn home_of(&self, digest: Digest, now: Time) -> Option<Arc<Home>> {
        self.in_shard_of(digest, |shard| {
            let entry = shard.entries.get(&digest)?;
            entry.is_held(now, self.hold_for.load(Relaxed)).then(|| entry.home.clone())
        })
    }

    /// Uses a key that is held, if its home is `usable`, and gives what that says of the home.
    pub fn lease<T>(
        self: &Arc<Self>,
        digest: Digest,
        now: Time,
        usable: impl FnOnce(&Arc<Home>) -> Option<T>,
    ) -> Option<(Lease, T)> {
        self.in_shard_of(digest, |Shard { entries, watched }| {
            let hold_for = self.hold_for.load(Relaxed);
            let entry = entries.get_mut(&digest).filter(|entry| entry.is_held(now, hold_for))?;
            let found = usable(&entry.home)?;
            Some((self.begin_use(digest, entry, watched), found))
        })
    }

    /// The same, but a key that has no usable home gets `wanted`, and the answer is then `None`.
    /// Whoever comes first decides.
    pub fn claim<T>(
        self: &Arc<Self>,
        digest: Digest,
        now: Time,
        wanted: &Arc<Home>,
        usable: impl FnOnce(&Arc<Home>) -> Option<T>,
    ) -> (Lease, Option<T>) {
        let claimed = self.in_shard_of(digest, |Shard { entries, watched }| {
            let Some(entry) = entries.get_mut(&digest) else {
                let entry = entries.entry(digest).or_insert(Entry::new(wanted.clone(), now));
                return (self.begin_use(digest, entry, watched), None);
            };
            let is_held = entry.is_held(now, self.hold_for.load(Relaxed));
            let found = is_held.then(|| usable(&entry.home)).flatten();
            if !is_held {
                entry.stored = None;
            }
            if found.is_none() {
                self.move_entry(entry, wanted);
            }
            (self.begin_use(digest, entry, watched), found)
        });
        self.make_room(now);
        claimed
    }

    /// Drops some keys whose time is over or that are too many, and says whether there are more.
    pub fn expire(&self, shard: usize, now: Time) -> bool {
        let hold_for = self.hold_for.load(Relaxed);
        let is_due = |first: &Entry| first.used + hold_for <= now;
        let has_more = self.in_shard(shard, |shard| {
            let mut step = || match shard.entries.front() {
                Some((_, first)) if is_due(first) => {
                    shard.drop_first(now, |it| !it.is_held(now, hold_for))
                }
                _ => None,
            };
            let has_more = (0..MAX_STEPS_UNDER_LOCK).all(|_| step().is_some());
            if shard.entries.len() < shard.entries.capacity() / 8 {
                shard.entries.shrink_to_fit();
            }
            has_more
        });
        self.make_room(now) || has_more
    }

    pub const fn shards() -> std::ops::Range<usize> {
        0..SHARDS
    }

    /// Says whether it evicted a key and stopped short.
    pub(super) fn make_room(&self, now: Time) -> bool {
        let mut has_evicted = false;
        for _ in 0..MAX_STEPS_FOR_ROOM {
            if self.count.load(Relaxed) <= self.max_keys.load(Relaxed) {
                return false;
            }
            let oldest = (0..SHARDS).min_by_key(|&shard| self.oldest_uses[shard].load(Relaxed));
            let hold_for = self.hold_for.load(Relaxed);
            let dropped = self.in_shard(oldest.unwrap_or(0), |shard| {
                let was_held =
                    shard.entries.front().is_some_and(|(_, it)| it.is_held(now, hold_for));
                shard.drop_first(now, |_| true).map(|dropped| (dropped, was_held))
            });
            let Some((dropped, was_held)) = dropped else { return false };
            self.evicted.fetch_add(u64::from(dropped && was_held), Relaxed);
            has_evicted |= dropped;
        }
        has_evicted
    }

    pub(super) fn move_entry(&self, entry: &mut Entry, home: &Arc<Home>) {
        if entry.move_to(home) && entry.users > 0 {
            self.moves.fetch_add(1, Relaxed);
        }
    }

    fn begin_use(
        self: &Arc<Self>,
        digest: Digest,
        entry: &mut Entry,
        watched: &mut Vec<Digest>,
    ) -> Lease {
        entry.users += 1;
        if self.is_stored.load(Relaxed) && !std::mem::replace(&mut entry.is_watched, true) {
            watched.push(digest);
        }
        Lease { table: self.clone(), digest, is_confirmed: entry.is_confirmed(), ended: None }
    }

    pub(super) fn in_shard_of<T>(&self, digest: Digest, work: impl FnOnce(&mut Shard) -> T) -> T {
        self.in_shard(digest.0[0].into(), work)
    }

    pub(super) fn in_shard<T>(&self, index: usize, work: impl FnOnce(&mut Shard) -> T) -> T {
        let mut shard = self.shards[index].lock().unwrap_or_else(PoisonError::into_inner);
        let before = (shard.entries.len(), shard.oldest_use());
        let result = work(&mut shard);
        if shard.entries.len() != before.0 {
            self.count.fetch_add(shard.entries.len().wrapping_sub(before.0), Relaxed);
        }
        if shard.oldest_use() != before.1 {
            self.oldest_uses[index].store(shard.oldest_use(), Relaxed);
        }
        result
    }
}

impl Lease {
    /// Ends it at a time that the caller has at hand.
    pub fn end(mut self, now: Time) {
        self.ended = Some(now);
    }

    pub fn table(&self) -> &Arc<Table> {
        &self.table
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let now = self.ended.unwrap_or_else(crate::runtime::clock::micros_now);
        self.table.in_shard_of(self.digest, |shard| {
            if let Some(entry) = shard.entries.to_back(&self.digest) {
                (entry.users, entry.used) = (entry.users - 1, entry.used.max(now));
            }
        });
    }
}
