//! Finds the key that has most of a pool's recent requests, if there is one, in constant space.

use std::collections::HashMap;

use super::count::Count;

/// The counts are halved whenever this many requests are in them, so that old traffic fades.
const WINDOW: u64 = 1024;
/// Fewer requests than this say nothing about the spread of keys.
const MIN_REQUESTS: u64 = 20;

/// One worker's majority vote (Boyer and Moore), over the keys' hashes.
#[derive(Default)]
pub(crate) struct TopKey {
    candidate: Count,
    /// Requests for the candidate key minus requests for all other keys, counted since it became
    /// the candidate.
    lead: Count,
    /// The candidate's requests since then, which are at most all that it had.
    hits: Count,
    requests: Count,
}

impl TopKey {
    #[inline]
    pub(crate) fn observe(&self, hash: u64) {
        if self.candidate.get() == hash {
            self.lead.add(1);
            self.hits.add(1);
        } else if self.lead.get() > 0 {
            self.lead.decrement();
        } else {
            self.candidate.set(hash);
            self.lead.set(1);
            self.hits.set(1);
        }
        self.requests.add(1);
        if self.requests.get() == WINDOW {
            for count in [&self.lead, &self.hits, &self.requests] {
                count.set(count.get() / 2);
            }
        }
    }

    /// Returns the busiest key's share of all workers' requests, if that is more than half.
    pub(crate) fn majority_share<'a>(workers: impl Iterator<Item = &'a Self>) -> Option<f64> {
        let mut hits = HashMap::<u64, u64>::new();
        let mut requests = 0;
        for worker in workers {
            *hits.entry(worker.candidate.get()).or_default() += worker.hits.get();
            requests += worker.requests.get();
        }
        let most = hits.into_values().max()?.min(requests);
        (requests >= MIN_REQUESTS && 2 * most > requests).then(|| most as f64 / requests as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_majority_is_measured_over_all_workers_and_fades_when_it_ends() {
        let workers: [TopKey; 2] = Default::default();
        let mut random = fastrand::Rng::with_seed(1);
        let mut share_after = |requests: usize, busiest: f64| {
            for _ in 0..requests {
                let hash = if random.f64() < busiest { 7 } else { random.u64(..) };
                workers[random.usize(..2)].observe(hash);
            }
            TopKey::majority_share(workers.iter())
        };
        assert_eq!(share_after(19, 1.0), None);
        assert_eq!(share_after(1, 1.0), Some(1.0));
        assert!((0.65..0.75).contains(&share_after(10_000, 0.7).unwrap()));
        assert_eq!(share_after(5_000, 0.4), None);
    }
}
