//! Upstreams' counters by name, which is what labels them. Those of a removed upstream last until
//! its streams have ended.

use std::cell::RefCell;
use std::collections::BTreeMap;

use crate::counters::{PerWorker, UpstreamCounts, WeakPerWorker};

#[derive(Default)]
pub struct CounterRegistry(RefCell<BTreeMap<(String, String), WeakPerWorker<UpstreamCounts>>>);

impl CounterRegistry {
    pub fn counts_of(
        &self,
        pool: &str,
        upstream: &str,
        workers: usize,
    ) -> PerWorker<UpstreamCounts> {
        let (mut all, name) = (self.0.borrow_mut(), (pool.to_owned(), upstream.to_owned()));
        all.get(&name).and_then(WeakPerWorker::upgrade).unwrap_or_else(|| {
            let counts = PerWorker::new(workers);
            all.insert(name, counts.downgrade());
            counts
        })
    }

    /// The pool, the name and the requests in flight of each upstream that has any.
    pub fn busy(&self) -> Vec<(String, String, u64)> {
        let all = self.0.borrow();
        let busy = all.iter().filter_map(|((pool, upstream), counts)| {
            let in_flight = counts.upgrade()?.sum(|counts| &counts.in_flight);
            (in_flight > 0).then(|| (pool.clone(), upstream.clone(), in_flight))
        });
        busy.collect()
    }

    pub fn prune(&self) {
        self.0.borrow_mut().retain(|_, counts| counts.upgrade().is_some());
    }
}
