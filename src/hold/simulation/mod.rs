//! Replicas, a store and upstreams in one thread, on a clock of their own, under seeded faults.
//!
//! The tables, the replicas and the store's formats are the code that ships. The network, the
//! store's script and the order of a request's steps are models.
//!
//! `RINGWAY_HISTORIES=1000000` runs more histories, and `RINGWAY_SEED=N` runs one and prints what
//! happens in it.

mod constants;
mod faults;
mod judge;
mod node;
mod session;
mod store;
mod world;

use std::ops::Range;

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
) -> impl Iterator<Item = String> {
    let failure = move |seed| {
        World::new(seed, defect).run().err().map(|it| format!("RINGWAY_SEED={seed}: {it}"))
    };
    seeds.filter_map(failure)
}

#[test]
fn no_key_leaves_an_upstream_that_is_not_gone_and_replicas_come_to_agree() {
    let seeds: Range<u64> = match variable("RINGWAY_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..variable("RINGWAY_HISTORIES").unwrap_or(1000),
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let failures: Vec<String> = std::thread::scope(|scope| {
        let share = |first| seeds.clone().skip(first).step_by(threads);
        let start = |seeds| scope.spawn(move || failures(seeds, None).take(10).collect::<Vec<_>>());
        let running: Vec<_> = (0..threads).map(share).map(start).collect();
        running.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    assert!(failures.is_empty(), "{failures:#?}");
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
        println!("{defect:?}: {}", failure.unwrap_or_else(|| panic!("{defect:?} was not found")));
    }
}
