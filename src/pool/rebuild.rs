//! Makes a pool's next snapshot from its members and their health.

use std::sync::Arc;

use tokio::time::Instant;

use super::change_log;
use super::history::{History, Reason, RingChange};
use super::members::{Member, Members};
use super::slow_start::Ramp;
use super::snapshot::{MemberState, PoolSnapshot};
use super::source::MemberSpec;
use crate::config::{Balance, Pool};
use crate::counters::PerWorker;
use crate::ring::Ring;
use crate::ring::movement;
use crate::runtime::clock;
use crate::upstream::{Endpoint, Observation, Upstream};

/// The pool as it should be now, which is `previous` itself if nothing has changed. If `members`
/// are not those of `previous`, `reason` says why. For a large ring this takes most of a second.
pub fn rebuild(
    members: &Arc<Members>,
    previous: Option<&Arc<PoolSnapshot>>,
    reason: Reason,
    now: Instant,
) -> Arc<PoolSnapshot> {
    take_out_failing(members);
    let states = member_states(members, previous.map(Arc::as_ref), now);
    let with_same_members = previous.filter(|previous| Arc::ptr_eq(&previous.members, members));
    if let Some(previous) = with_same_members.filter(|previous| previous.states == states) {
        return previous.clone();
    }

    let points = states.iter().map(|state| state.points);
    let ring = build_ring(members, points, previous.map(|previous| &previous.ring));
    let history = previous.map_or_else(History::default, |previous| previous.history.clone());
    let mut next = PoolSnapshot::new(members.clone(), states, ring, history);
    if let Some(previous) = previous
        && let Some(moved) = moved_between(previous, &next)
    {
        let healthy = |state: &MemberState| state.healthy;
        let same_health = previous.states.iter().map(healthy).eq(next.states.iter().map(healthy));
        let reason = match with_same_members {
            None => reason,
            Some(_) if same_health => Reason::SlowStart,
            Some(_) => Reason::Health,
        };
        let detail = change_log::describe(previous, &next);
        next.history.add(RingChange { time: clock::unix_time(), reason, detail, moved });
    }
    Arc::new(next)
}

/// The pool as a proxy would publish it at its start if every first check passed. Commands that
/// serve nothing get their answers from this.
pub fn assuming_all_up(config: &Arc<Pool>, specs: Vec<MemberSpec>) -> Arc<PoolSnapshot> {
    let members = specs.into_iter().map(|MemberSpec { name, address, host, role, .. }| {
        let endpoint = Endpoint::new(address, host, config);
        let upstream = Upstream::new(name, endpoint, PerWorker::new(0), Arc::new(|| ()));
        upstream.health.observe(Observation::CheckPassed, &config.health);
        Member { upstream: Arc::new(upstream), role }
    });
    let members = Members::new(config.clone(), members.collect(), None, 0);
    rebuild(&Arc::new(members), None, Reason::Reload, Instant::now())
}

/// The fraction of the keys that change their owner, or `None` if placement is as it was.
fn moved_between(old: &PoolSnapshot, new: &PoolSnapshot) -> Option<f64> {
    let has_new_ring = !Arc::ptr_eq(&old.ring, &new.ring);
    let (before, after) = (old.config(), new.config());
    if before.balance != Balance::Hash && after.balance != Balance::Hash {
        return has_new_ring.then_some(0.0);
    }
    if before.key.is_reshuffled_by(&after.key) || before.balance != after.balance {
        return Some(movement::chance_of_another_owner(&old.key_shares, &new.key_shares));
    }
    has_new_ring.then(|| movement::moved_between(&old.ring, &new.ring))
}

/// Takes out the upstreams that fail real traffic, but never the last one that can own keys.
fn take_out_failing(members: &Members) {
    let serves =
        |member: &Member| member.role.offered_weight() > 0 && member.upstream.health.get().is_up();
    let mut serving = members.iter().filter(|member| serves(member)).count();
    for member in members.iter() {
        let others = serving.saturating_sub(usize::from(serves(member)));
        let health = &member.upstream.health;
        if let Some(observation) = health.failing_traffic().filter(|_| others > 0) {
            health.take_out(observation, &members.config.health);
            serving = others;
        }
    }
}

fn member_states(
    members: &Members,
    previous: Option<&PoolSnapshot>,
    now: Instant,
) -> Vec<MemberState> {
    let config = &members.config;
    let states = members.iter().map(|&Member { ref upstream, role }| {
        let health = upstream.health.get();
        let healthy = health.is_up();
        let points = if healthy { role.offered_weight() * config.points_per_weight } else { 0 };
        MemberState { role, healthy, outage: health.outage(), points, ramp: None }
    });
    let mut states: Vec<MemberState> = states.collect();
    if states.iter().any(|state| state.points > 0 && !state.role.is_backup) {
        states.iter_mut().filter(|state| state.role.is_backup).for_each(|state| state.points = 0);
    }

    let (Some(length), Some(previous)) = (config.slow_start, previous) else { return states };
    let was_in_ring =
        |member: &Member| previous.state(&member.upstream.name).filter(|state| state.points > 0);
    // With nobody to carry the rest, a ramp would only shuffle keys among cold upstreams.
    let stays =
        |(member, state): (_, &MemberState)| state.points > 0 && was_in_ring(member).is_some();
    if !members.iter().zip(&states).any(stays) {
        return states;
    }
    for (member, state) in members.iter().zip(&mut states).filter(|(_, state)| state.points > 0) {
        let ramp = was_in_ring(member).map_or(Some(Ramp::begin(now)), |before| before.ramp);
        state.ramp = ramp.and_then(|ramp| ramp.advance(now, length));
        let fraction = state.ramp.map_or(1.0, Ramp::fraction);
        state.points = (f64::from(state.points) * fraction).ceil() as u32;
    }
    states
}

/// A ring in which each member has its number of `points`. It is `previous` if that has the same.
fn build_ring(
    members: &Members,
    points: impl Iterator<Item = u32> + Clone,
    previous: Option<&Arc<Ring>>,
) -> Arc<Ring> {
    let placement = members.config.placement;
    let names = members.iter().map(|member| member.upstream.name.as_str());
    let nodes = names.zip(points).filter(|&(_, points)| points > 0);
    if let Some(ring) = previous.filter(|ring| ring.placement() == Some(placement))
        && ring.nodes().iter().map(|node| (&*node.name, node.points)).eq(nodes.clone())
    {
        return ring.clone();
    }
    let ring = Ring::from_points(placement, nodes);
    Arc::new(ring.expect("members have distinct names and few enough points"))
}
