//! Makes a pool's next snapshot from its members and their health.

use std::sync::Arc;

use tokio::time::Instant;

use super::change_log;
use super::history::{History, Reason, RingChange};
use super::members::{Member, Members};
use super::slow_start::Ramp;
use super::snapshot::{MemberState, PoolSnapshot};
use super::source::{Availability, MemberSpec};
use crate::config::{Balance, Pool};
use crate::counters::PerWorker;
use crate::diff;
use crate::hold::HoldGroup;
use crate::ring::Ring;
use crate::ring::movement;
use crate::runtime::clock;
use crate::upstream::{Endpoint, Health, HealthSignal, Upstream};

/// The pool as it should be now, which is `previous` itself if nothing has changed. If `members`
/// are not those of `previous`, `reason` says why. For a large ring this takes most of a second.
pub(crate) fn rebuild(
    members: &Arc<Members>,
    previous: Option<&Arc<PoolSnapshot>>,
    reason: Reason,
    now: Instant,
) -> Arc<PoolSnapshot> {
    take_out_failing(members);
    lift_ejections(members);
    let states = member_states(members, previous.map(Arc::as_ref), now);
    let with_same_members = previous.filter(|previous| Arc::ptr_eq(&previous.members, members));
    if let Some(previous) = with_same_members.filter(|previous| previous.states == states) {
        return previous.clone();
    }

    let points = states.iter().map(|state| state.points);
    let ring = build_ring(members, points, previous.map(|previous| &previous.ring));
    let waiting_backups = states.iter().map(|state| {
        let is_waiting = state.role.is_backup && state.healthy && state.points == 0;
        if is_waiting { state.role.offered_weight() * members.config.points_per_weight } else { 0 }
    });
    let backup_ring =
        build_ring(members, waiting_backups, previous.map(|previous| &previous.backup_ring));
    let history = previous.map_or_else(History::default, |previous| previous.history.clone());
    let mut next = PoolSnapshot::new(members.clone(), states, ring, backup_ring, history);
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
pub(crate) fn assuming_all_up(config: &Arc<Pool>, specs: Vec<MemberSpec>) -> Arc<PoolSnapshot> {
    let members = specs.into_iter().map(|MemberSpec { name, address, host, role, .. }| {
        let endpoint = Endpoint::new(address, host, config);
        let upstream = Upstream::new(name, endpoint, PerWorker::new(0), Arc::new(|| ()));
        upstream.health.observe(HealthSignal::CheckPassed, &config.health);
        Member { upstream: Arc::new(upstream), role }
    });
    let members = Members::new(
        config.clone(),
        members.collect(),
        None,
        0,
        HoldGroup::new(config.hold_group()).into(),
    );
    rebuild(&Arc::new(members), None, Reason::Reload, Instant::now())
}

/// The fraction of the keys that change their owner, or `None` if placement is as it was.
fn moved_between(old: &PoolSnapshot, new: &PoolSnapshot) -> Option<f64> {
    let has_new_ring = !Arc::ptr_eq(&old.ring, &new.ring);
    let (before, after) = (old.config(), new.config());
    if before.balance != Balance::Hash && after.balance != Balance::Hash {
        return has_new_ring.then_some(0.0);
    }
    if diff::reshuffles_keys(before, after) {
        return Some(movement::chance_of_another_owner(&old.key_shares, &new.key_shares));
    }
    has_new_ring.then(|| movement::moved_between(&old.ring, &new.ring))
}

fn can_own_keys(member: &Member, is_fit: fn(Health) -> bool) -> bool {
    member.role.offered_weight() > 0 && is_fit(member.upstream.health.get())
}

/// Takes out the upstreams that fail real traffic, but never the last one that can own keys.
fn take_out_failing(members: &Members) {
    let mut serving = members.iter().filter(|member| can_own_keys(member, Health::is_up)).count();
    let has_ejected = members.iter().any(|member| can_own_keys(member, Health::is_ejected));
    for member in members.iter() {
        let health = &member.upstream.health;
        let Some(observation) = health.failing_traffic() else { continue };
        let others = serving.saturating_sub(usize::from(can_own_keys(member, Health::is_up)));
        // An ejected upstream is better than one that cannot even be connected to.
        if others > 0 || (has_ejected && observation != HealthSignal::RequestsFailed) {
            health.take_out(observation, &members.config.health);
            serving = others;
        } else {
            health.spare();
        }
    }
}

/// An ejection lasts only while `eject_on` is set and some other upstream can own the keys.
fn lift_ejections(members: &Members) {
    let Pool { eject_on, health, .. } = &*members.config;
    let is_empty = !members.iter().any(|member| can_own_keys(member, Health::is_up));
    for member in members.iter().filter(|member| member.upstream.health.get().is_ejected()) {
        if eject_on.is_empty() || (is_empty && member.role.offered_weight() > 0) {
            member.upstream.health.observe(HealthSignal::EjectionLifted, health);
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
    if states.iter().all(|state| state.points == 0) {
        let is_terminating =
            |state: &MemberState| state.role.availability == Availability::Terminating;
        for state in states.iter_mut().filter(|state| state.healthy && is_terminating(state)) {
            state.points = state.role.weight * config.points_per_weight;
        }
    }

    let (Some(length), Some(previous)) = (config.slow_start, previous) else { return states };
    let was_in_ring =
        |member: &Member| previous.state(&member.upstream.name).filter(|state| state.points > 0);
    // Without a warm upstream to carry the rest, ramps would only shuffle keys among cold ones.
    let stays_warm = |(member, state): (_, &MemberState)| {
        state.points > 0 && was_in_ring(member).is_some_and(|before| before.ramp.is_none())
    };
    if !members.iter().zip(&states).any(stays_warm) {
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
