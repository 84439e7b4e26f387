//! Finds the upstream with the fewest requests in flight for its weight.

use crate::upstream::LocalUpstream;
use crate::worker::PoolView;

/// Ties are broken in round-robin order. Slow start can make an upstream's turn rare, so the search
/// stops after this many rounds.
const MAX_ROUNDS: usize = 8;

/// The least loaded member that `may_serve`. Of several, the one whose turn comes
/// first, so that they share the requests by weight.
pub(crate) fn member(pool: &PoolView, may_serve: impl Fn(&LocalUpstream) -> bool) -> Option<usize> {
    let published = &pool.snapshot;
    // Dividing by points, not by weight, also sends less to an upstream in slow start.
    let load = |member: usize| {
        let in_flight = pool.upstreams[member].shared.in_flight();
        in_flight as f64 / f64::from(published.states[member].points)
    };
    let loads: Vec<Option<f64>> = published
        .nodes
        .iter()
        .map(|&it| may_serve(&pool.upstreams[it]).then(|| load(it)))
        .collect();
    let least = Some(loads.iter().flatten().copied().min_by(f64::total_cmp)?);
    let mut tied = (0..loads.len()).filter(|&node| loads[node] == least);
    let next_in_turn = |_| {
        let turn = pool.counters.turn.replace(pool.counters.turn.get() + 1);
        published.node_in_turn(turn).filter(|&node| loads[node] == least)
    };
    let node = match (tied.next()?, tied.next()) {
        (only, None) => only,
        (first, Some(_)) => (0..MAX_ROUNDS * loads.len()).find_map(next_in_turn).unwrap_or(first),
    };
    Some(published.nodes[node])
}
