//! Keeps the group that each `hold_group` names, through reloads and the renaming of pools.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::config::{OnMove, Pool, UpstreamSource};
use crate::hold::{HoldGroup, Limits};

#[derive(Default)]
pub(crate) struct HoldGroups(BTreeMap<String, Arc<HoldGroup>>);

impl HoldGroups {
    /// Where a group's pools differ in their limits, the largest count.
    pub(crate) fn update(&mut self, pools: &[Arc<Pool>]) {
        let mut limits: BTreeMap<&str, Option<Limits>> = BTreeMap::new();
        for pool in pools {
            let so_far = limits.entry(pool.hold_group()).or_default();
            let holding = &pool.holding;
            if holding.on_move == OnMove::Hold {
                let limits = so_far.get_or_insert_default();
                limits.hold_for = limits.hold_for.max(holding.hold_for);
                limits.max_keys = limits.max_keys.max(holding.max_keys);
                limits.learns |= !holding.learn.is_empty();
            }
        }
        self.0.retain(|name, _| limits.contains_key(name.as_str()));
        for (name, limits) in limits {
            let group =
                self.0.entry(name.to_owned()).or_insert_with(|| HoldGroup::new(name).into());
            group.set_limits(limits);
            let in_group = pools.iter().filter(|pool| pool.hold_group() == name);
            let mut entries = in_group.flat_map(|pool| &pool.upstreams);
            let is_static = entries.all(|it| matches!(it.source, UpstreamSource::One { .. }));
            group.is_static.store(is_static, Relaxed);
        }
    }

    /// For one of the pools of the last update.
    pub(crate) fn of(&self, pool: &Pool) -> Arc<HoldGroup> {
        self.0[pool.hold_group()].clone()
    }
}
