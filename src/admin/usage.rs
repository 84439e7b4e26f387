//! `/api/usage`: what is left at an upstream. A pod's `preStop` hook asks until it is quiet.

use serde::Serialize;

use crate::pool::source::Availability;
use crate::process::Process;

#[derive(Serialize)]
pub(crate) struct UsageJson {
    /// It can be stopped without cutting anything off. That holds for an unknown name too.
    quiet: bool,
    keys: u64,
    streams: u64,
    requests: u64,
}

/// Adds up all pools. Replicas report to each other only on pools that hold or pin, so the others
/// count with this replica's figures.
pub(crate) fn usage(process: &Process, upstream: &str) -> UsageJson {
    let snapshot = process.snapshot();
    let mut total = UsageJson { quiet: true, keys: 0, streams: 0, requests: 0 };
    let mut shared_groups = Vec::new();
    for pool in snapshot.pools.iter().filter(|pool| pool.config().keeps_sessions()) {
        let group = &pool.members.group.name;
        if shared_groups.contains(&group) {
            continue;
        }
        shared_groups.push(group);
        let usage = process.usage(group, upstream);
        total.keys = total.keys.saturating_add(usage.keys);
        total.streams = total.streams.saturating_add(usage.streams);
        total.requests = total.requests.saturating_add(usage.requests);
        // A pod that is not ready is not reported as draining, but gets no new keys either.
        let availability = pool.state(upstream).map(|state| state.role.availability);
        let is_not_ready = availability == Some(Availability::NotReady);
        total.quiet &= usage.is_complete && (usage.replicas_not_draining == 0 || is_not_ready);
    }
    for pool in &snapshot.pools {
        let Some(index) = pool.members.position(upstream) else { continue };
        total.quiet &= pool.states[index].role.availability != Availability::Serving;
        if !shared_groups.contains(&&pool.members.group.name) {
            let upstream = &pool.members[index].upstream;
            total.streams = total.streams.saturating_add(upstream.counts.sum(|it| &it.streams));
            total.requests = total.requests.saturating_add(upstream.in_flight());
        }
    }
    total.quiet &= total.keys == 0 && total.streams == 0 && total.requests == 0;
    total
}
