//! Upstreams' counters by name, so that a metric's series carries on when its upstream is replaced.
//! The counters of a removed upstream last until its streams have ended.

use std::cell::RefCell;
use std::collections::BTreeMap;

use crate::counters::{PerWorker, UpstreamCounts, WeakPerWorker};

pub(crate) struct CounterRegistry {
    pub workers: usize,
    counts: RefCell<BTreeMap<UpstreamName, WeakPerWorker<UpstreamCounts>>>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct UpstreamName {
    pub pool: String,
    pub upstream: String,
}

impl CounterRegistry {
    pub(crate) fn new(workers: usize) -> Self {
        Self { workers, counts: RefCell::default() }
    }

    pub(super) fn counts_of(&self, pool: &str, upstream: &str) -> PerWorker<UpstreamCounts> {
        let name = UpstreamName { pool: pool.to_owned(), upstream: upstream.to_owned() };
        let mut all = self.counts.borrow_mut();
        all.get(&name).and_then(WeakPerWorker::upgrade).unwrap_or_else(|| {
            let counts = PerWorker::new(self.workers);
            all.insert(name, counts.downgrade());
            counts
        })
    }

    /// The number of requests in flight at each upstream that has any.
    pub(crate) fn in_flight(&self) -> BTreeMap<UpstreamName, u64> {
        let all = self.counts.borrow();
        let busy = all.iter().filter_map(|(name, counts)| {
            let in_flight = counts.upgrade()?.sum(|counts| &counts.in_flight);
            (in_flight > 0).then(|| (name.clone(), in_flight))
        });
        busy.collect()
    }

    pub(super) fn prune(&self) {
        self.counts.borrow_mut().retain(|_, counts| counts.upgrade().is_some());
    }
}
