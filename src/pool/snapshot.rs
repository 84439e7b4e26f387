//! A pool as requests see it: immutable, and swapped whole.

use std::sync::Arc;

use tokio::time::Instant;

use super::history::History;
use super::members::{Member, Members};
use crate::ring::Ring;

pub struct PoolSnapshot {
    pub members: Arc<Members>,
    /// One for each of the members's list.
    pub states: Vec<MemberState>,
    pub ring: Arc<Ring>,
    /// The index in `states` of each of the ring's nodes.
    pub nodes: Vec<usize>,
    /// Of all members together.
    pub points: u32,
    pub history: History,
    /// When slow start next adds points.
    pub next_step: Option<Instant>,
    rotation: Rotation,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct MemberState {
    pub healthy: bool,
    pub points: u32,
    /// While slow start runs: when it began, and the fraction of the points reached.
    pub ramp: Option<(Instant, f64)>,
    pub key_share: f64,
    pub target_share: f64,
}

impl PoolSnapshot {
    pub(super) fn new(
        members: Arc<Members>,
        states: Vec<MemberState>,
        ring: Arc<Ring>,
        history: History,
        next_step: Option<Instant>,
    ) -> Self {
        let nodes = (0..states.len()).filter(|&index| states[index].points > 0).collect();
        let rotation = Rotation::new(&ring);
        let points = states.iter().map(|state| state.points).sum();
        Self { members, states, ring, nodes, points, history, next_step, rotation }
    }

    pub fn name(&self) -> &str {
        &self.members.config.name
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Member, &MemberState)> {
        self.members.list.iter().zip(&self.states)
    }

    pub fn state(&self, name: &str) -> Option<&MemberState> {
        Some(&self.states[self.members.position(name)?])
    }

    /// The members that would be in the ring if all those in it were gone.
    pub fn backups(&self) -> impl Iterator<Item = usize> {
        let is_ready = |(member, state): (&Member, &MemberState)| {
            member.weight.backup && member.weight.offered() > 0 && state.healthy
        };
        self.iter().enumerate().filter(move |(_, it)| is_ready(*it)).map(|(state, _)| state)
    }

    /// A state's share of the weight, less what slow start still holds back.
    pub fn share_of_points(&self, state: usize) -> f64 {
        f64::from(self.states[state].points) / f64::from(self.points)
    }

    /// The node whose turn it is in a weighted round robin.
    pub fn node_in_turn(&self, turn: u64) -> Option<usize> {
        let Rotation { ends, stride } = &self.rotation;
        let slots = *ends.last()?;
        let slot = turn % slots * stride % slots;
        Some(ends.partition_point(|&end| end <= slot))
    }
}

/// Each node has a run of slots in proportion to its points. A stride with no factor in common
/// with their number visits each once a cycle, and one near the golden ratio mixes the nodes well.
struct Rotation {
    ends: Vec<u64>,
    stride: u64,
}

impl Rotation {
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
