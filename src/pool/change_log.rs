//! Puts a pool's changes into words.

use std::sync::Arc;

use tracing::{info, warn};

use super::history::Reason;
use super::snapshot::PoolSnapshot;
use super::source::Availability;
use crate::config::{Balance, OnMove, Pool};
use crate::diff::{self, Effect};

const DETAILS_SHOWN: usize = 6;

/// What differs between two snapshots of a pool, in a line.
pub(super) fn describe(previous: &PoolSnapshot, next: &PoolSnapshot) -> String {
    let settings = diff::pool_changes(previous.config(), next.config());
    let settings = settings.iter().filter(|change| change.new.effect == Effect::Always);
    let mut details: Vec<String> =
        settings.map(|change| format!("{} changed", change.new.name)).collect();
    for (member, state) in next.iter() {
        let name = &member.upstream.name;
        let what = match previous.state(name) {
            None => "added",
            Some(was) if was.healthy && !state.healthy => "down",
            Some(was) if !was.healthy && state.healthy => "up",
            Some(was) if was.role.availability != state.role.availability => {
                match state.role.availability {
                    Availability::Draining => "draining",
                    Availability::Terminating => "terminating",
                    Availability::NotReady => "not ready",
                    Availability::Serving if was.role.is_draining() => "no longer draining",
                    Availability::Serving => "ready",
                }
            }
            Some(was) if !was.role.is_backup && state.role.is_backup => "now a backup",
            Some(was) if was.role.is_backup && !state.role.is_backup => "no longer a backup",
            Some(was) if was.role.weight != state.role.weight => "reweighted",
            Some(was) if was.ramp != state.ramp => "slow start",
            Some(_) => continue,
        };
        details.push(format!("{name} {what}"));
    }
    let names = previous.members.iter().map(|member| &member.upstream.name);
    let removed = names.filter(|name| next.state(name).is_none());
    details.extend(removed.map(|name| format!("{name} removed")));
    if let Some(more @ 1..) = details.len().checked_sub(DETAILS_SHOWN) {
        details.truncate(DETAILS_SHOWN);
        details.push(format!("and {more} more"));
    }
    details.join(", ")
}

/// A sentence for each upstream that keeps its name, and so its keys, at another address.
pub(crate) fn address_changes(previous: &PoolSnapshot, next: &PoolSnapshot) -> Vec<String> {
    let changed = next.members.iter().filter_map(|member| {
        let name = &member.upstream.name;
        let old = &previous.members[previous.members.position(name)?].upstream.endpoint.address;
        let new = &member.upstream.endpoint.address;
        (old != new).then(|| format!("upstream {name} changes its address from {old} to {new}"))
    });
    changed.collect()
}

/// Logs how a pool that has just been published differs from the one before.
pub(crate) fn log_changes(
    previous: Option<&Arc<PoolSnapshot>>,
    published: &Arc<PoolSnapshot>,
    stranded: u64,
) {
    if previous.is_some_and(|previous| Arc::ptr_eq(previous, published)) {
        return;
    }
    let swapped = previous.is_some_and(|old| old.history.swaps() < published.history.swaps());
    let change = published.history.recent.front().filter(|_| swapped);
    let pool = published.name();
    let in_words = |moved| in_words(moved, stranded, published.config());
    if let Some(previous) = previous.filter(|old| !Arc::ptr_eq(&old.members, &published.members)) {
        let settings = diff::pool_changes(previous.config(), published.config());
        for change in
            settings.iter().map(ToString::to_string).chain(address_changes(previous, published))
        {
            info!(pool, "{change}");
        }
    }

    // A change of health has its own line below, and slow start would log twenty steps.
    if let Some(change) = change.filter(|c| !matches!(c.reason, Reason::Health | Reason::SlowStart))
    {
        let (moved, effect) = in_words(change.moved);
        info!(
            pool,
            reason = change.reason.name(),
            moved,
            "ring changed ({}){effect}",
            change.detail
        );
    }
    if stranded > 0 && change.is_some_and(|change| change.reason == Reason::SlowStart) {
        info!(pool, "slow start moved keys, {}", stranding(stranded));
    }
    for (member, state) in published.iter() {
        let upstream = &member.upstream.name;
        let cause = || member.upstream.health.last_failure().map(|failure| failure.cause);
        let was = previous.and_then(|previous| previous.state(upstream));
        match (was.map(|was| was.healthy), state.healthy) {
            (Some(false), true) => {
                let (moved, effect) = in_words(published.key_share(upstream));
                info!(pool, upstream, cause = "its checks pass", moved, "upstream is up{effect}");
            }
            (Some(true), false) => {
                let (moved, effect) =
                    in_words(previous.map_or(0.0, |pool| pool.key_share(upstream)));
                warn!(pool, upstream, cause = cause(), moved, "upstream is down{effect}");
            }
            (None, false) => {
                warn!(pool, upstream, cause = cause(), "upstream is down at its first check")
            }
            (Some(true), true)
                if was.is_some_and(|was| was.ramp.is_some()) && state.ramp.is_none() =>
            {
                info!(pool, upstream, "slow start is over");
            }
            _ => {}
        }
    }
}

/// A share of the keys as a log field, and as the end of a sentence.
fn in_words(moved: f64, stranded: u64, pool: &Pool) -> (f64, String) {
    if pool.balance != Balance::Hash {
        return (0.0, String::new());
    }
    let more = match (pool.holding.on_move, stranded) {
        (OnMove::Hold, _) => ", except those held by an upstream that is up".to_owned(),
        (_, 0) => String::new(),
        (_, count) => format!(", {}", stranding(count)),
    };
    ((moved * 1e6).round() / 1e6, format!(": {:.2}% of the keys moved{more}", moved * 100.0))
}

fn stranding(count: u64) -> String {
    let streams = if count == 1 { "stream" } else { "streams" };
    format!(
        "which stranded {count} open {streams} (see `on_move`: \"hold\" or \"close\" prevents that)"
    )
}
