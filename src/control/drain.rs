//! What `drain` and `undrain` do in the running process.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tracing::info;

use super::protocol::{DrainChanged, DrainProgress};
use crate::config::suggest;
use crate::pool::PoolSnapshot;
use crate::process::{Phase, Process};
use crate::runtime::clock;
use crate::worker::Snapshot;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Order {
    Drain { within: Option<Duration> },
    Undrain,
}

/// Returns once this process's requests follow the order.
pub(crate) async fn change(
    process: &Process,
    pool: Option<&str>,
    upstream: &str,
    order: Order,
) -> Result<DrainChanged, String> {
    if process.phase.get() == Phase::Stopping {
        return Err("the proxy is stopping; try again when it has started".to_owned());
    }
    let group = group_of(process, pool, upstream, order)?;
    let (is_draining, within) = match order {
        Order::Drain { within } => (true, within),
        Order::Undrain => (false, None),
    };
    // A `drain --wait` must not cancel the `--within` of an earlier command.
    let is_repeat = order == Order::Drain { within: None }
        && process.replica.borrow().is_draining(&group, upstream);
    if !is_repeat {
        let now = clock::unix_millis();
        process.replica.borrow_mut().set_drain(&group, upstream, is_draining, within, now);
        let within = within.map(|within| humantime::format_duration(within).to_string());
        info!(
            group,
            upstream,
            within,
            "{} by command",
            if is_draining { "drain" } else { "undrain" }
        );
    }
    let version = process.replica.borrow().drains_version();
    process.drains_changed.notify_one();
    let _ = process.drains_in_force.subscribe().wait_for(|&in_force| in_force >= version).await;
    let warnings = warnings(&process.snapshot(), &group, upstream, order);
    Ok(DrainChanged { group, warnings })
}

/// The `hold_group` in which the operator means `upstream`.
fn group_of(
    process: &Process,
    pool: Option<&str>,
    upstream: &str,
    order: Order,
) -> Result<String, String> {
    let snapshot = process.snapshot();
    if let Some(name) = pool.filter(|name| snapshot.pool(name).is_none()) {
        let hint = suggest(name, snapshot.pools.iter().map(|pool| pool.name()));
        return Err(format!("there is no pool {name:?}; {hint}"));
    }
    let chosen = snapshot.pools.iter().filter(|it| pool.is_none_or(|name| it.name() == name));
    // An upstream that has left its pool can be undrained, so that it serves when it comes back.
    let is_drained = |pool: &PoolSnapshot| {
        order == Order::Undrain
            && process.replica.borrow().is_draining(&pool.members.group.name, upstream)
    };
    let found: Vec<_> =
        chosen.clone().filter(|pool| pool.state(upstream).is_some() || is_drained(pool)).collect();
    let Some(group) = found.first().map(|pool| &pool.members.group.name) else {
        let members = chosen.flat_map(|pool| pool.members.iter());
        let names: BTreeSet<&str> = members.map(|member| member.upstream.name.as_str()).collect();
        let place = pool.map(|name| format!(" in pool {name}")).unwrap_or_default();
        let hint = suggest(upstream, names.iter().copied());
        return Err(format!("there is no upstream {upstream:?}{place}; {hint}"));
    };
    if found.iter().any(|pool| pool.members.group.name != *group) {
        let pools = found.iter().map(|pool| pool.name()).collect::<Vec<_>>().join(", ");
        return Err(format!("several pools have {upstream:?}; add --pool with one of: {pools}"));
    }
    Ok(group.clone())
}

fn warnings(snapshot: &Snapshot, group: &str, upstream: &str, order: Order) -> Vec<String> {
    let mut warnings = Vec::new();
    for pool in snapshot.pools.iter().filter(|pool| pool.members.group.name == group) {
        let Some(state) = pool.state(upstream) else { continue };
        let name = pool.name();
        if order != Order::Undrain && pool.points == 0 {
            warnings.push(format!("pool {name} now has no upstream that takes new sessions"));
        }
        if order == Order::Undrain && state.role.is_draining() {
            warnings.push(format!(
                "{upstream} still drains in pool {name}: it has `drain = true`, or is terminating"
            ));
        }
    }
    if snapshot.store.as_ref().is_some_and(|store| !store.is_up()) {
        warnings.push("the store is down; other replicas will follow when it is back".to_owned());
    }
    warnings
}

pub(crate) fn progress(process: &Process, group: &str, upstream: &str) -> DrainProgress {
    let replica = process.replica.borrow();
    let usage = process.usage(group, upstream);
    let snapshot = process.snapshot();
    let pools = snapshot.pools.iter().filter(|pool| pool.members.group.name == group);
    // The last result may be from before the deploy, so only a check that began after the order
    // counts.
    let order = replica.drains().find(|it| it.group == group && it.upstream == upstream);
    let ordered_at = order.map_or(0, |it| it.changed_at);
    let is_up = |pool: &Arc<PoolSnapshot>| {
        let member = pool.members.position(upstream)?;
        Some(
            pool.states[member].healthy
                && pool.members[member].upstream.has_passed_check_since(ordered_at),
        )
    };
    let health: Vec<bool> = pools.filter_map(is_up).collect();
    DrainProgress {
        is_up: !health.is_empty() && !health.contains(&false),
        is_draining: replica.is_draining(group, upstream),
        is_quiet: usage.is_quiet(),
        keys: usage.keys,
        streams: usage.streams,
        requests: usage.requests,
        replicas_not_draining: usage.replicas_not_draining,
        hears_all_replicas: usage.is_complete,
    }
}
