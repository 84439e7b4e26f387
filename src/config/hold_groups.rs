//! Checks that the pools of one `hold_group` have the same upstreams.

use std::sync::Arc;

use super::hold::OnMove;
use super::pool::Pool;
use super::upstreams::UpstreamSource;
use super::value::Value;

/// Warns of a pool that lacks an upstream at which another pool can hold its keys. Discovered
/// names are not known yet, so a pool that discovers any is left alone.
pub(super) fn check(values: &[Value], pools: &[Arc<Pool>]) {
    let holding = || pools.iter().filter(|pool| pool.holding.on_move == OnMove::Hold);
    for pool in holding().filter(|pool| listed(pool).count() == pool.upstreams.len()) {
        let lacking = holding()
            .filter(|other| other.name != pool.name && other.hold_group() == pool.hold_group())
            .find_map(|other| {
                Some((
                    &other.name,
                    listed(other).find(|name| listed(pool).all(|own| own != *name))?,
                ))
            });
        let value = values.iter().find(|value| value.name == pool.name);
        if let (Some((other, upstream)), Some(value)) = (lacking, value) {
            value.warn(format!(
                "it shares a `hold_group` with the pool {other}, but lacks its upstream {upstream}, so keys that are held there get 503 here; give both pools the same upstream names"
            ));
        }
    }
}

fn listed(pool: &Pool) -> impl Iterator<Item = &String> {
    pool.upstreams.iter().filter_map(|entry| match &entry.source {
        UpstreamSource::One { name, .. } => Some(name),
        _ => None,
    })
}
