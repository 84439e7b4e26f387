//! Who belongs to a pool, whatever their health.

use std::collections::HashMap;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::pin::{PinToken, pin_token};
use super::source::Role;
use crate::config::{OnMove, Pool};
use crate::counters::{PerWorker, PoolCounts};
use crate::hold::Table;
use crate::upstream::Upstream;

/// A pool's settings and members. It derefs to the members, in name order like the ring's nodes.
pub struct Members {
    pub config: Arc<Pool>,
    by_name: Vec<Member>,
    pub counts: PerWorker<PoolCounts>,
    /// The index of the member that each pin names. It is empty for a pool without `pin`.
    pub pins: HashMap<PinToken, usize>,
    /// The held keys of a pool with `on_move = "hold"`.
    pub held: Option<Arc<Table>>,
}

pub struct Member {
    pub upstream: Arc<Upstream>,
    /// As its source gave it. The role in force is in the pool's snapshot.
    pub(super) role: Role,
}

impl Members {
    /// Takes over the counters and the held keys of `previous`.
    pub(super) fn new(
        config: Arc<Pool>,
        mut by_name: Vec<Member>,
        previous: Option<&Self>,
        workers: usize,
    ) -> Self {
        by_name.sort_by(|a, b| a.upstream.name.cmp(&b.upstream.name));
        let pinnable = by_name.iter().enumerate().filter(|_| config.pin.is_some());
        let pins = pinnable
            .map(|(index, member)| (pin_token(&config.name, &member.upstream.name), index))
            .collect();
        let counts = previous.map_or_else(|| PerWorker::new(workers), |old| old.counts.clone());
        let held = (config.holding.on_move == OnMove::Hold).then(|| {
            let kept = previous.and_then(|old| old.held.clone());
            let table = kept.unwrap_or_else(|| Arc::new(Table::new(&config.name)));
            table.set_limits(config.holding.hold_for, config.holding.max_keys);
            table
        });
        Self { config, by_name, counts, pins, held }
    }

    pub fn held_keys(&self, upstream: &str) -> u64 {
        self.held.as_ref().map_or(0, |table| table.home(upstream).held.load(Relaxed))
    }

    pub fn position(&self, name: &str) -> Option<usize> {
        self.binary_search_by(|member| member.upstream.name.as_str().cmp(name)).ok()
    }
}

impl Deref for Members {
    type Target = [Member];

    fn deref(&self) -> &[Member] {
        &self.by_name
    }
}
