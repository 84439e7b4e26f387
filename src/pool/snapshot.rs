//! A pool as requests see it: immutable, and swapped whole.

use std::sync::Arc;

use tokio::time::Instant;

use super::history::History;
use super::members::{Member, Members};
use super::slow_start::Ramp;
use super::source::{Availability, Role};
use crate::config::{Balance, Pool};
use crate::hold::{Holder, Sight};
use crate::ring::Ring;
use crate::ring::movement::{self, Shares};
use crate::upstream::Outage;

pub(crate) struct PoolSnapshot {
    pub members: Arc<Members>,
    /// One for each member.
    pub states: Vec<MemberState>,
    pub ring: Arc<Ring>,
    /// For each of the ring's nodes, the index of its member.
    pub nodes: Vec<usize>,
    /// The ring that the backups will form if every upstream in `ring` goes down.
    pub(super) backup_ring: Arc<Ring>,
    /// The points of all members together.
    pub points: u32,
    /// Each ring member's fraction of the keys, or of the requests in a pool that does not hash.
    pub key_shares: Shares,
    /// The fractions that their weights call for.
    pub target_shares: Shares,
    pub history: History,
    round_robin: RoundRobin,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct MemberState {
    pub role: Role,
    pub healthy: bool,
    /// Since when it is not healthy, and whether it refuses connections.
    pub outage: Option<Outage>,
    /// Its points in the ring: 0 if it owns no keys.
    pub points: u32,
    /// `Some` during slow start.
    pub ramp: Option<Ramp>,
}

impl PoolSnapshot {
    pub(super) fn new(
        members: Arc<Members>,
        states: Vec<MemberState>,
        ring: Arc<Ring>,
        backup_ring: Arc<Ring>,
        history: History,
    ) -> Self {
        let nodes: Vec<usize> =
            (0..states.len()).filter(|&index| states[index].points > 0).collect();
        let shares_by = |amount: fn(&MemberState) -> u32| {
            let amount = |index: usize| f64::from(amount(&states[index]));
            let total: f64 = nodes.iter().copied().map(amount).sum();
            let share =
                |&index: &usize| (members[index].upstream.name.clone(), amount(index) / total);
            nodes.iter().map(share).collect()
        };
        Self {
            key_shares: match members.config.balance {
                Balance::Hash => movement::shares_of(&ring),
                _ => shares_by(|state| state.points),
            },
            target_shares: shares_by(|state| state.role.weight),
            points: states.iter().map(|state| state.points).sum(),
            round_robin: RoundRobin::new(&ring),
            members,
            states,
            ring,
            backup_ring,
            nodes,
            history,
        }
    }

    pub(crate) fn config(&self) -> &Pool {
        &self.members.config
    }

    pub(crate) fn key_share(&self, upstream: &str) -> f64 {
        self.key_shares.get(upstream).copied().unwrap_or(0.0)
    }

    pub(crate) fn target_share(&self, upstream: &str) -> f64 {
        self.target_shares.get(upstream).copied().unwrap_or(0.0)
    }

    pub(crate) fn next_slow_start_step(&self) -> Option<Instant> {
        let length = self.config().slow_start?;
        self.states.iter().filter_map(|state| Some(state.ramp?.next_step(length))).min()
    }

    /// What this replica sees of a member now. One that works is reached, even while it is kept
    /// out of the ring.
    pub(crate) fn sight(&self, member: usize) -> Sight {
        let state = &self.states[member];
        let upstream = &self.members[member].upstream;
        if upstream.health.is_refusing() {
            Sight::Refusing
        } else if state.role.availability != Availability::NotReady
            && (state.healthy || upstream.is_recovering())
        {
            Sight::Up
        } else {
            Sight::Down
        }
    }

    /// Whether the keys and pins of this upstream are to move.
    pub(crate) fn is_gone(&self, holder: &Holder) -> bool {
        holder.is_gone() && {
            let member = self.members.position(&holder.name);
            holder.is_gone_given(member.is_some_and(|member| self.sight(member) == Sight::Up))
        }
    }

    pub(crate) fn name(&self) -> &str {
        &self.members.config.name
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&Member, &MemberState)> {
        self.members.iter().zip(&self.states)
    }

    pub(crate) fn state(&self, name: &str) -> Option<&MemberState> {
        Some(&self.states[self.members.position(name)?])
    }

    /// The members in the order in which a request tries them: those in the ring, then the backups.
    /// With a key, each is the one that would own it if all before it were down. Without a key, the
    /// order is that of their names, starting at the node `first`.
    pub(crate) fn fallback_order(
        &self,
        key_hash: Option<u64>,
        first: usize,
    ) -> impl Iterator<Item = usize> {
        [&self.ring, &self.backup_ring].into_iter().flat_map(move |ring| {
            let count = ring.nodes().len();
            let by_key = key_hash.into_iter().flat_map(|hash| ring.fallback_order(hash));
            let by_name = key_hash.is_none().then(|| (0..count).map(move |n| (first + n) % count));
            let nodes = by_key.chain(by_name.into_iter().flatten());
            nodes.filter_map(|node| self.members.position(&ring.nodes()[node].name))
        })
    }

    /// The names of the upstreams in the fallback order of `key`, its owner first.
    pub(crate) fn upstreams_for(&self, key: &[u8]) -> impl Iterator<Item = &str> + use<'_> {
        let order = self.fallback_order(Some(self.ring.hash(key)), 0);
        order.map(|member| self.members[member].upstream.name.as_str())
    }

    /// A member's share of the weight, less what slow start still holds back.
    pub(crate) fn share_of_points(&self, member: usize) -> f64 {
        f64::from(self.states[member].points) / f64::from(self.points)
    }

    /// The node whose turn it is in a weighted round robin.
    pub(crate) fn node_in_turn(&self, turn: u64) -> Option<usize> {
        let RoundRobin { ends, stride } = &self.round_robin;
        let slots = *ends.last()?;
        let slot = turn % slots * stride % slots;
        Some(ends.partition_point(|&end| end <= slot))
    }
}

/// A weighted round robin without state. Each node has a run of slots in proportion to its points,
/// and each turn moves on by `stride` slots. The stride has no factor in common with the number of
/// slots, so a cycle visits each slot once. It is near the golden ratio, which mixes the nodes
/// well.
struct RoundRobin {
    /// The end of each node's run.
    ends: Vec<u64>,
    stride: u64,
}

impl RoundRobin {
    fn new(ring: &Ring) -> Self {
        let points = || ring.nodes().iter().map(|node| u64::from(node.points));
        let unit = points().fold(0, gcd);
        let mut slots = 0;
        let ends = points().map(|points| {
            slots += points / unit;
            slots
        });
        let ends = ends.collect();
        let stride = ((slots as f64 * 0.618) as u64..).find(|&stride| gcd(stride, slots) == 1);
        Self { ends, stride: stride.unwrap_or(1) }
    }
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}
