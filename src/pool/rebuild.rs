//! Makes a pool's next ring from its members and its members' health.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::change_log;
use super::history::{Change, History, Reason};
use super::members::{Member, Members};
use super::snapshot::{MemberState, PoolSnapshot};
use super::specs::target_shares;
use crate::config::{Balance, Weight};
use crate::ring::Ring;
use crate::ring::movement::{self, Shares};
use crate::runtime::clock;

const RAMP_STEPS: u32 = 20;

/// The pool as it should be now, which is `previous` itself if nothing has changed. `why_roster`
/// is the reason for a members that is new. This can take a large part of a second.
pub fn rebuild(
    members: &Arc<Members>,
    previous: Option<&Arc<PoolSnapshot>>,
    why_roster: Reason,
) -> Arc<PoolSnapshot> {
    take_out_failing(members);
    let mut states = states_now(members, previous.map(Arc::as_ref), Instant::now());
    let standing = |state: &MemberState| (state.healthy, state.points, state.ramp);
    let same_roster = previous.filter(|previous| Arc::ptr_eq(&previous.members, members));
    if let Some(previous) = same_roster
        && previous.states.iter().map(standing).eq(states.iter().map(standing))
    {
        return previous.clone();
    }

    let ring = build_ring(members, &states, previous.map(|previous| &previous.ring));
    let shares = match members.config.balance {
        Balance::Hash => movement::shares_of(&ring),
        _ => target_shares(ring.nodes().iter().map(|node| (&*node.name, node.points))),
    };
    set_shares(members, &mut states, &shares);
    let mut history = previous.map_or_else(History::default, |previous| previous.history.clone());
    if let Some(previous) = previous
        && let Some(moved) = moved_since(previous, members, &ring, &shares)
    {
        let healthy = |state: &MemberState| state.healthy;
        let same_health = previous.states.iter().map(healthy).eq(states.iter().map(healthy));
        let reason = match same_roster {
            None => why_roster,
            Some(_) if same_health => Reason::SlowStart,
            Some(_) => Reason::Health,
        };
        let detail = change_log::describe(previous, members, &states);
        history.add(Change { time: clock::unix_time(), reason, detail, moved });
    }
    let next_step = next_step(members, &states);
    Arc::new(PoolSnapshot::new(members.clone(), states, ring, history, next_step))
}

/// The fraction of the keys that change their owner, or `None` if placement is as it was.
fn moved_since(
    previous: &PoolSnapshot,
    members: &Members,
    ring: &Arc<Ring>,
    shares: &Shares,
) -> Option<f64> {
    let (old, new) = (&previous.members.config, &members.config);
    if old.balance != Balance::Hash && new.balance != Balance::Hash {
        return (!Arc::ptr_eq(&previous.ring, ring)).then_some(0.0);
    }
    if old.key.is_reshuffled_by(&new.key) || old.balance != new.balance {
        return Some(movement::chance_of_another_owner(
            &movement::shares_of(&previous.ring),
            shares,
        ));
    }
    (!Arc::ptr_eq(&previous.ring, ring)).then(|| movement::moved_between(&previous.ring, ring))
}

/// Takes out the upstreams that fail real traffic, but never the last one that can own keys.
fn take_out_failing(members: &Members) {
    let serves = |member: &Member| member.weight.offered() > 0 && member.upstream.health.is_up();
    let mut serving = members.list.iter().filter(|member| serves(member)).count();
    for member in &members.list {
        let served = usize::from(serves(member));
        if serving > served && member.upstream.health.take_out_if_failing(&members.config.health) {
            serving -= served;
        }
    }
}

fn states_now(
    members: &Members,
    previous: Option<&PoolSnapshot>,
    now: Instant,
) -> Vec<MemberState> {
    let config = &members.config;
    let healthy: Vec<bool> =
        members.list.iter().map(|member| member.upstream.health.is_up()).collect();
    let weights = members.list.iter().map(|member| member.weight).zip(healthy.iter().copied());
    let standing: Vec<(u32, Option<&MemberState>)> = (Weight::in_ring(weights).zip(&members.list))
        .map(|(weight, member)| {
            let before = previous.and_then(|pool| pool.state(&member.upstream.name));
            (weight, before.filter(|state| state.points > 0))
        })
        .collect();
    // With nobody to carry the rest, a ramp would only shuffle keys among cold upstreams.
    let anyone_stays = standing.iter().any(|(weight, in_ring)| *weight > 0 && in_ring.is_some());
    let states = standing.into_iter().zip(healthy).map(|((weight, in_ring), healthy)| {
        let full = weight * config.points_per_weight;
        let so_far = match in_ring {
            Some(state) => state.ramp,
            None => anyone_stays.then_some((now, 0.0)),
        };
        let ramp = so_far.filter(|_| full > 0).and_then(|(began, reached)| {
            // A reload that lengthens the ramp takes no points back.
            Some((began, ramp_fraction(now - began, config.slow_start?)?.max(reached)))
        });
        let points = ramp.map_or(full, |(_, reached)| (f64::from(full) * reached).ceil() as u32);
        MemberState { healthy, points, ramp, ..MemberState::default() }
    });
    states.collect()
}

/// The first step is taken at once, and the last when `length` has passed.
fn ramp_fraction(elapsed: Duration, length: Duration) -> Option<f64> {
    let step = 1 + elapsed.as_nanos() * u128::from(RAMP_STEPS - 1) / length.as_nanos();
    (step < RAMP_STEPS.into()).then(|| step as f64 / f64::from(RAMP_STEPS))
}

fn next_step(members: &Members, states: &[MemberState]) -> Option<Instant> {
    let length = members.config.slow_start?;
    let ramps = states.iter().filter_map(|state| state.ramp);
    let next = |(began, reached): (Instant, f64)| {
        began + length.mul_f64(reached * f64::from(RAMP_STEPS) / f64::from(RAMP_STEPS - 1))
    };
    // The margin covers rounding, so that the step is due when the timer fires.
    ramps.map(next).min().map(|at| at + Duration::from_millis(1))
}

fn build_ring(
    members: &Members,
    states: &[MemberState],
    previous: Option<&Arc<Ring>>,
) -> Arc<Ring> {
    let placement = members.config.placement;
    let nodes = (members.list.iter().zip(states))
        .map(|(member, state)| (member.upstream.name.as_str(), state.points))
        .filter(|&(_, points)| points > 0);
    if let Some(ring) = previous.filter(|ring| ring.placement() == Some(placement))
        && ring.nodes().iter().map(|node| (&*node.name, node.points)).eq(nodes.clone())
    {
        return ring.clone();
    }
    let ring = Ring::from_points(placement, nodes);
    Arc::new(ring.expect("a members has distinct names and few enough points"))
}

fn set_shares(members: &Members, states: &mut [MemberState], key_shares: &Shares) {
    let in_ring = members.list.iter().zip(&*states).filter(|(_, state)| state.points > 0);
    let targets =
        target_shares(in_ring.map(|(member, _)| (&*member.upstream.name, member.weight.given)));
    for (member, state) in members.list.iter().zip(states) {
        let share = |shares: &Shares| shares.get(&member.upstream.name).copied().unwrap_or(0.0);
        (state.key_share, state.target_share) = (share(key_shares), share(&targets));
    }
}
