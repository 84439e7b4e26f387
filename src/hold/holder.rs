//! Upstreams as held keys and pins know them: by name.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// An upstream's name. It may be one that only another replica has, or that no longer exists.
#[derive(Debug)]
pub(crate) struct Holder {
    pub name: String,
    pub(super) keys: AtomicU64,
    standing: AtomicU8,
    doubt: Mutex<Option<Doubt>>,
}

/// What an upstream's state, on all replicas together, means for its keys and pins.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    Serving,
    /// In doubt, but likely to be serving or gone in a moment, so its requests wait.
    Deciding,
    /// Its requests go there or fail.
    InDoubt,
    Gone,
    /// The time that its drain was given is over.
    Drained,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Doubt {
    pub lasted: Duration,
    /// The time until the upstream's held keys move. It is `None` while another replica still
    /// reaches the upstream, or while this one cannot find that out.
    pub left: Option<Duration>,
}

impl Holder {
    pub(crate) fn keys(&self) -> u64 {
        self.keys.load(Relaxed)
    }

    pub(crate) fn standing(&self) -> Standing {
        use Standing::*;
        [Serving, Deciding, InDoubt, Gone, Drained][usize::from(self.standing.load(Relaxed))]
    }

    /// Whether its keys and pins are to move.
    pub(crate) fn is_gone(&self) -> bool {
        matches!(self.standing(), Standing::Gone | Standing::Drained)
    }

    /// The same, for a caller that knows whether this replica reaches it now. The standing follows
    /// that a moment later, and a key placed at an upstream that has just come back must not move.
    pub(crate) fn is_gone_given(&self, is_reached: bool) -> bool {
        match self.standing() {
            Standing::Gone => !is_reached,
            standing => standing == Standing::Drained,
        }
    }

    pub(crate) fn doubt(&self) -> Option<Doubt> {
        *lock(&self.doubt)
    }

    pub(super) fn set_standing(&self, standing: Standing, doubt: Option<Doubt>) {
        self.standing.store(standing as u8, Relaxed);
        *lock(&self.doubt) = doubt;
    }
}

/// There is one holder for each name in a group, so holders compare by address.
impl PartialEq for Holder {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

/// A group's holders.
#[derive(Default)]
pub(crate) struct Holders {
    by_name: Mutex<BTreeMap<String, Arc<Holder>>>,
    /// Changes whenever an open stream may have to close.
    pub(super) changes: AtomicU64,
}

impl Holders {
    pub(crate) fn named(&self, name: &str) -> Arc<Holder> {
        let mut by_name = lock(&self.by_name);
        if let Some(holder) = by_name.get(name) {
            return holder.clone();
        }
        let holder = Arc::new(Holder {
            name: name.to_owned(),
            keys: 0.into(),
            standing: (Standing::Deciding as u8).into(),
            doubt: Mutex::default(),
        });
        by_name.insert(name.to_owned(), holder.clone());
        holder
    }

    pub(crate) fn all(&self) -> Vec<Arc<Holder>> {
        lock(&self.by_name).values().cloned().collect()
    }

    pub(crate) fn find(&self, is_wanted: impl Fn(&Holder) -> bool) -> Option<Arc<Holder>> {
        lock(&self.by_name).values().find(|holder| is_wanted(holder)).cloned()
    }

    pub(crate) fn changes(&self) -> u64 {
        self.changes.load(Relaxed)
    }

    pub(super) fn count(&self) -> usize {
        lock(&self.by_name).len()
    }

    /// Forgets `holder` if the caller's is the last reference to it, and says whether it did.
    pub(super) fn forget_if_unused(&self, holder: &Arc<Holder>) -> bool {
        let mut by_name = lock(&self.by_name);
        Arc::strong_count(holder) == 2 && by_name.remove(&holder.name).is_some()
    }
}

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
