//! Who belongs to a pool, whatever their health.

use std::collections::HashMap;
use std::ops::Deref;
use std::sync::Arc;

use super::pin_token::{PinToken, pin_token};
use super::source::Role;
use crate::config::{OnMove, Pool};
use crate::counters::{PerWorker, PoolCounts};
use crate::hold::{Doubt, HoldGroup, Holder, Table};
use crate::upstream::Upstream;

/// A pool's settings and members. It derefs to the members, in name order like the ring's nodes.
pub(crate) struct Members {
    pub config: Arc<Pool>,
    by_name: Vec<Member>,
    pub counts: PerWorker<PoolCounts>,
    /// What it shares with the other pools of its `hold_group`.
    pub group: Arc<HoldGroup>,
    /// The member that each pin names. It is empty for a pool without `pin`.
    pub pins: HashMap<PinToken, Arc<Holder>>,
    /// The held keys of a pool with `on_move = "hold"`.
    pub held: Option<Arc<Table>>,
}

pub(crate) struct Member {
    pub upstream: Arc<Upstream>,
    /// As its source gave it. The role in force is in the pool's snapshot.
    pub(super) role: Role,
}

impl Members {
    /// Takes over the counters of `previous`.
    pub(super) fn new(
        config: Arc<Pool>,
        mut by_name: Vec<Member>,
        previous: Option<&Self>,
        workers: usize,
        group: Arc<HoldGroup>,
    ) -> Self {
        by_name.sort_by(|a, b| a.upstream.name.cmp(&b.upstream.name));
        let names = by_name.iter().map(|member| &member.upstream.name);
        let pins = (names.filter(|_| config.pin.is_some()))
            .map(|name| (pin_token(&config.name, name), group.holders.named(name)))
            .collect();
        let counts = previous.map_or_else(|| PerWorker::new(workers), |old| old.counts.clone());
        let held = group.table().filter(|_| config.holding.on_move == OnMove::Hold);
        Self { config, by_name, counts, group, pins, held }
    }

    pub(crate) fn held_keys(&self, upstream: &str) -> u64 {
        self.held.as_ref().map_or(0, |table| table.holders.named(upstream).keys())
    }

    /// `None` for an upstream that is not in doubt, and in a pool that neither holds nor pins.
    pub(crate) fn doubt(&self, upstream: &str) -> Option<Doubt> {
        self.config.keeps_sessions().then(|| self.group.holders.named(upstream).doubt())?
    }

    pub(crate) fn position(&self, name: &str) -> Option<usize> {
        self.binary_search_by(|member| member.upstream.name.as_str().cmp(name)).ok()
    }
}

impl Deref for Members {
    type Target = [Member];

    fn deref(&self) -> &[Member] {
        &self.by_name
    }
}
