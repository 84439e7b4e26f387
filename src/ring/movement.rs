//! Which keys change their owner between two rings.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use xxhash_rust::xxh3::xxh3_64;

use super::share::POSITIONS;
use super::{Placement, Ring};

/// The largest standard error of a sampled fraction. It is a fifth of the 0.002 that `plan`
/// promises.
const STANDARD_ERROR: f64 = 0.0004;
const SAMPLES_AT_A_TIME: u64 = 50_000;
/// A reshuffle has a flow for every pair of nodes. With more pairs than this it lists none.
const MAX_PAIRS: usize = 250_000;

/// Fractions of all keys, by node name.
pub(crate) type Shares = BTreeMap<String, f64>;

#[derive(Debug, Clone, serde::Serialize)]
pub(crate) struct KeyFlow {
    pub from: String,
    pub to: String,
    pub share: f64,
}

#[derive(Debug, Clone, serde::Serialize)]
pub(crate) struct Movement {
    /// The fraction of keys whose owner differs. Gaining or losing an owner counts.
    pub moved: f64,
    pub exact: bool,
    /// The largest first.
    pub flows: Vec<KeyFlow>,
    pub before: Shares,
    pub after: Shares,
}

impl Movement {
    /// Movement over the whole key space: computed where that can be done, else sampled.
    pub(crate) fn between(old: &Ring, new: &Ring) -> Self {
        let (before, after) = (shares_of(old), shares_of(new));
        if before.is_empty() || after.is_empty() {
            return Self::from_shares(before, after, Vec::new());
        }
        let mut tally = OwnerCounts::new(old, new);
        let exact = old.placement() == new.placement() && !old.is_multi_probe();
        if exact {
            tally.add_arcs();
        } else if let Some(flows) = flows_of_one_change(old, new, &before, &after) {
            return Self::from_shares(before, after, flows);
        } else {
            tally.add_samples();
        }
        let counted = tally.movement();
        let moved = moved_by_whole_nodes(old, new).unwrap_or(counted.moved);
        Self { moved, exact, before, after, flows: counted.flows }
    }

    /// The movement to expect when keys are taken from another part of the request, so that a
    /// request's old owner says nothing of its new one.
    pub(crate) fn reshuffled(before: Shares, after: Shares) -> Self {
        let sources = before.iter().filter(|_| before.len() <= MAX_PAIRS / after.len().max(1));
        let pairs = sources.flat_map(|from| after.iter().map(move |to| (from, to)));
        let flows = pairs
            .filter(|(from, to)| from.0 != to.0)
            .map(|(from, to)| KeyFlow {
                from: from.0.clone(),
                to: to.0.clone(),
                share: from.1 * to.1,
            })
            .collect();
        let moved = chance_of_another_owner(&before, &after);
        Self { moved, exact: false, flows: largest_first(flows), before, after }
    }

    fn from_shares(before: Shares, after: Shares, flows: Vec<KeyFlow>) -> Self {
        let moved = least_movement(&before, &after);
        Self { moved, exact: true, flows: largest_first(flows), before, after }
    }
}

/// The `moved` of [`Movement::between`], without the sampling that only its flows may need.
pub(crate) fn moved_between(old: &Ring, new: &Ring) -> f64 {
    moved_by_whole_nodes(old, new).unwrap_or_else(|| Movement::between(old, new).moved)
}

pub(crate) fn shares_of(ring: &Ring) -> Shares {
    ring.shares().into_iter().map(|(name, share)| (name.to_owned(), share)).collect()
}

/// The smallest fraction of keys that has to move to turn one set of shares into another.
pub(crate) fn least_movement(before: &Shares, after: &Shares) -> f64 {
    let excess = |these: &Shares, those: &Shares| {
        let over = |(name, share): (&String, &f64)| share - those.get(name).unwrap_or(&0.0);
        these.iter().map(over).fold(0.0, |sum, over| sum + over.max(0.0))
    };
    excess(before, after).max(excess(after, before)).min(1.0)
}

/// The `moved` of [`Movement::reshuffled`], without its flows, whose number is quadratic.
pub(crate) fn chance_of_another_owner(before: &Shares, after: &Shares) -> f64 {
    let stays = |(name, share): (&String, &f64)| share * after.get(name).unwrap_or(&0.0);
    (1.0 - before.iter().map(stays).sum::<f64>()).max(0.0)
}

/// Each ring's names and point counts, if both are `balanced`.
fn balanced_nodes<'a>(old: &'a Ring, new: &'a Ring) -> Option<[BTreeSet<(&'a str, u32)>; 2]> {
    let nodes = |ring: &'a Ring| ring.nodes.iter().map(|node| (&*node.name, node.points)).collect();
    (old.is_multi_probe() && new.is_multi_probe()).then(|| [old, new].map(nodes))
}

/// When nodes of a `balanced` ring only join and leave, a key moves exactly if one of them owns it
/// in the ring that has the nodes of both.
fn moved_by_whole_nodes(old: &Ring, new: &Ring) -> Option<f64> {
    let [old, new] = balanced_nodes(old, new)?;
    // A node whose point count changed is in the union twice, which no ring allows.
    let both = Ring::from_points(Placement::Balanced, old.union(&new).copied()).ok()?;
    let shares = shares_of(&both);
    Some(old.symmetric_difference(&new).fold(0.0, |sum, &(name, _)| sum + shares[name]).min(1.0))
}

/// When at most one node of a `balanced` ring changed, every key that moved went to it or came
/// from it, so the other nodes' shares tell the flows.
fn flows_of_one_change(
    old: &Ring,
    new: &Ring,
    before: &Shares,
    after: &Shares,
) -> Option<Vec<KeyFlow>> {
    let [old_nodes, new_nodes] = balanced_nodes(old, new)?;
    let mut changed = old_nodes.symmetric_difference(&new_nodes).map(|&(name, _)| name);
    let Some(one) = changed.next() else { return Some(Vec::new()) };
    if changed.any(|name| name != one) {
        return None;
    }
    let flows = before.iter().filter(|(name, _)| *name != one).map(|(name, share)| {
        let gain = after.get(name).unwrap_or(&0.0) - share;
        let (from, to) = if gain > 0.0 { (one, name.as_str()) } else { (name.as_str(), one) };
        KeyFlow { from: from.to_owned(), to: to.to_owned(), share: gain.abs() }
    });
    Some(flows.collect())
}

fn largest_first(mut flows: Vec<KeyFlow>) -> Vec<KeyFlow> {
    flows.retain(|flow| flow.share > 1e-12);
    flows.sort_by(|a, b| {
        b.share.total_cmp(&a.share).then_with(|| (&a.from, &a.to).cmp(&(&b.from, &b.to)))
    });
    flows
}

/// Counts keys by their old and new owner.
pub(crate) struct OwnerCounts<'rings> {
    old: &'rings Ring,
    new: &'rings Ring,
    counts: HashMap<(Option<usize>, Option<usize>), u64>,
    total: u64,
}

impl<'rings> OwnerCounts<'rings> {
    pub(crate) fn new(old: &'rings Ring, new: &'rings Ring) -> Self {
        Self { old, new, counts: HashMap::new(), total: 0 }
    }

    pub(crate) fn add_key(&mut self, key: &[u8]) {
        let owners = [self.old, self.new].map(|ring| ring.owner_number(ring.hash(key)));
        *self.counts.entry(owners.into()).or_default() += 1;
        self.total += 1;
    }

    /// Counts made-up keys until the figures are good enough, which is soon when few keys move.
    fn add_samples(&mut self) {
        loop {
            for number in self.total..self.total + SAMPLES_AT_A_TIME {
                self.add_key(&xxh3_64(&number.to_le_bytes()).to_le_bytes());
            }
            // No flow is larger than `moved`, and a half has the largest variance.
            let largest = self.movement().moved.min(0.5);
            if largest * (1.0 - largest) / self.total as f64 <= STANDARD_ERROR.powi(2) {
                return;
            }
        }
    }

    /// Counts every position, by walking the points of both rings together.
    fn add_arcs(&mut self) {
        let mut start = 0u64;
        while start < POSITIONS as u64 {
            let [from, to] = [self.old, self.new].map(|ring| ring.circle.successor(start as u32));
            // A point before `start` has wrapped, so its arc runs to the last position.
            let end = |position: u32| if position < start as u32 { u32::MAX } else { position };
            let length = u64::from(end(from.position).min(end(to.position))) + 1 - start;
            let owners = (Some(from.node as usize), Some(to.node as usize));
            *self.counts.entry(owners).or_default() += length;
            start += length;
        }
        self.total += start;
    }

    pub(crate) fn movement(&self) -> Movement {
        let fraction = |count: u64| count as f64 / self.total.max(1) as f64;
        let mut owned = [self.old, self.new].map(|ring| vec![0; ring.nodes.len()]);
        let (mut moved, mut flows) = (0, Vec::new());
        for (&(from, to), &count) in &self.counts {
            let mut credit = |side: usize, ring: &'rings Ring, node: Option<usize>| {
                owned[side][node?] += count;
                Some(&*ring.nodes[node?].name)
            };
            let (from, to) = (credit(0, self.old, from), credit(1, self.new, to));
            if from == to {
                continue;
            }
            moved += count;
            if let (Some(from), Some(to)) = (from, to) {
                flows.push(KeyFlow { from: from.into(), to: to.into(), share: fraction(count) });
            }
        }
        let shares = |ring: &Ring, owned: &[u64]| {
            let names = ring.nodes.iter().map(|node| node.name.to_string());
            names.zip(owned.iter().map(|&count| fraction(count))).collect()
        };
        Movement {
            moved: fraction(moved),
            exact: true,
            flows: largest_first(flows),
            before: shares(self.old, &owned[0]),
            after: shares(self.new, &owned[1]),
        }
    }
}
