//! Replicas, a store and upstreams in one thread, on a clock of their own, under seeded faults.
//!
//! The tables, the replicas and the store's formats are the code that ships. The network, the
//! store's script and the order of a request's steps are models.
//!
//! `RINGWAY_HISTORIES=1000000` runs more histories, and `RINGWAY_SEED=N` runs one and prints what
//! happens in it.

mod clients;
mod constants;
mod faults;
mod judge;
mod node;
mod scenarios;
mod session;
mod store;
mod world;

use std::ops::Range;

use judge::Violation;
use world::World;

/// A fault of release 0.2, put back to show that the simulation finds it.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Defect {
    FailedRequestMovesKey,
    MovesAsSoonAsDown,
    MovesWithoutAskingPeers,
    LearnedKeysHaveNoRank,
    StoreOutranksReplica,
    EvictedEntriesAreNotRestored,
    StoreKeepsMadeUpIds,
    DoesNotWaitForStore,
}

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().expect("a number"))
}

fn failures(
    seeds: impl Iterator<Item = u64>,
    defect: Option<Defect>,
) -> impl Iterator<Item = (u64, Violation)> {
    seeds.filter_map(move |seed| Some((seed, World::new(seed, defect).run().err()?)))
}

/// Lists every seed, under the rule that it breaks.
fn assert_none(mut failures: Vec<(u64, Violation)>) {
    failures.sort_by_key(|(seed, violation)| (violation.rule, *seed));
    for alike in failures.chunk_by(|(_, one), (_, other)| one.rule == other.rule) {
        println!("{:?} is broken in {} histories:", alike[0].1.rule, alike.len());
        alike.iter().for_each(|(seed, it)| println!("  RINGWAY_SEED={seed}: {}", it.detail));
    }
    assert!(failures.is_empty(), "{} histories fail", failures.len());
}

#[test]
fn no_key_leaves_an_upstream_that_is_not_gone_and_replicas_come_to_agree() {
    let seeds: Range<u64> = match variable("RINGWAY_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..variable("RINGWAY_HISTORIES").unwrap_or(1000),
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    assert_none(std::thread::scope(|scope| {
        let share = |first| seeds.clone().skip(first).step_by(threads);
        let start = |seeds| scope.spawn(move || failures(seeds, None).collect::<Vec<_>>());
        let running: Vec<_> = (0..threads).map(share).map(start).collect();
        running.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    }));
}

#[test]
fn each_fault_of_the_last_release_is_found_when_it_is_put_back() {
    use Defect::*;
    for defect in [
        FailedRequestMovesKey,
        MovesAsSoonAsDown,
        MovesWithoutAskingPeers,
        LearnedKeysHaveNoRank,
        StoreOutranksReplica,
        EvictedEntriesAreNotRestored,
        StoreKeepsMadeUpIds,
        DoesNotWaitForStore,
    ] {
        let failure = failures(0..1000, Some(defect)).next();
        let (seed, violation) = failure.unwrap_or_else(|| panic!("{defect:?} was not found"));
        println!("{defect:?}: RINGWAY_SEED={seed}: {}", violation.detail);
    }
}
