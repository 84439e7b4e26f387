//! Balance, movement, speed and memory of the ring. `cargo bench --bench ring` prints the tables.

use std::alloc::System;
use std::hint::black_box;
use std::net::SocketAddr;
use std::time::Instant;

use pingora_ketama::{Bucket, Continuum};
use ringway::ring::{Placement, Ring};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use xxhash_rust::xxh3::xxh3_64;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const SIZES: [usize; 4] = [3, 10, 100, 1000];
const PLACEMENTS: [Placement; 3] = [Placement::Ring, Placement::Nginx, Placement::Balanced];
const NAME_SETS: u64 = 41;
const ROUNDS: usize = 21;
const KEYS: usize = 100_000;

fn main() {
    let keys: Vec<String> = (0..KEYS).map(|number| format!("user-{number}")).collect();
    balance();
    movement(&keys);
    lookups(&keys);
    builds();
}

fn addresses(count: usize, seed: u64) -> Vec<SocketAddr> {
    let mut random = fastrand::Rng::with_seed(seed);
    let address =
        |n: usize| ([127, random.u8(..), (n >> 8) as u8, n as u8], random.u16(1024..)).into();
    (0..count).map(address).collect()
}

fn ring(placement: Placement, points: u32, addresses: &[SocketAddr]) -> Ring {
    Ring::new(placement, points, addresses.iter().map(|address| (address.to_string(), 1))).unwrap()
}

fn ketama(addresses: &[SocketAddr]) -> Continuum {
    Continuum::new(&addresses.iter().map(|&address| Bucket::new(address, 1)).collect::<Vec<_>>())
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn table(title: &str, columns: &str) {
    println!("\n{title}\n\n| {columns} |\n|{}", "---|".repeat(columns.split('|').count()));
}

fn row(label: impl std::fmt::Display, cells: impl IntoIterator<Item = String>) {
    println!("| {label} | {} |", cells.into_iter().collect::<Vec<_>>().join(" | "));
}

fn balance() {
    table("Busiest upstream over the mean", "Placement, points | 3 | 10 | 100 | 1,000");
    let more_points = [640, 1000, 2000].map(|points| (Placement::Balanced, points));
    for (placement, points) in
        PLACEMENTS.map(|placement| (placement, 160)).into_iter().chain(more_points)
    {
        let busiest = |size: usize, seed| {
            let ring = ring(placement, points, &addresses(size, seed));
            ring.shares().iter().map(|&(_, share)| share * size as f64).fold(0.0, f64::max)
        };
        let medians = SIZES.map(|size| median((0..NAME_SETS).map(|seed| busiest(size, seed))));
        row(format!("{placement:?}, {points}"), medians.map(|ratio| format!("{ratio:.4}")));
    }
}

fn movement(keys: &[String]) {
    table("Keys moved when one joins", "Upstreams before | 3 | 10 | 100 | 1,000");
    let percent = |share: f64| format!("{:.2}%", share * 100.0);
    let moved = |moves: &dyn Fn(&[u8]) -> bool| {
        keys.iter().filter(|key| moves(key.as_bytes())).count() as f64 / keys.len() as f64
    };
    row("Least possible", SIZES.map(|size| percent(1.0 / (size + 1) as f64)));
    for placement in PLACEMENTS {
        let of_one_set = |size: usize, seed| {
            let all = addresses(size + 1, seed);
            let (old, new) = (ring(placement, 160, &all[..size]), ring(placement, 160, &all));
            moved(&|key| old.owner(key) != new.owner(key))
        };
        let medians = SIZES.map(|size| median((0..NAME_SETS).map(|seed| of_one_set(size, seed))));
        row(format!("{placement:?}"), medians.map(percent));
    }
    let modulo =
        |size: usize| moved(&|key| xxh3_64(key) % size as u64 != xxh3_64(key) % (size as u64 + 1));
    row("hash % n", SIZES.map(modulo).map(percent));
}

fn seconds<T>(work: impl FnOnce() -> T) -> f64 {
    let start = Instant::now();
    black_box(work());
    start.elapsed().as_secs_f64()
}

/// Each round times all implementations in turn, so that noise affects them alike.
fn medians<const N: usize>(round: impl Fn() -> [f64; N]) -> [f64; N] {
    let rounds: Vec<[f64; N]> = (0..ROUNDS).map(|_| round()).collect();
    std::array::from_fn(|column| median(rounds.iter().map(|round| round[column])))
}

fn lookups(keys: &[String]) {
    table(
        "Nanoseconds a look-up, with hashing",
        "Upstreams | pingora-ketama | Ring | Nginx | Balanced",
    );
    fn each<T>(keys: &[String], lookup: impl Fn(&[u8]) -> T) -> f64 {
        let all = || keys.iter().for_each(|key| drop(black_box(lookup(black_box(key.as_bytes())))));
        seconds(all) * 1e9 / keys.len() as f64
    }
    for size in [10, 100, 1000] {
        let addresses = addresses(size, 0);
        let (peer, rings) = (ketama(&addresses), PLACEMENTS.map(|p| ring(p, 160, &addresses)));
        let times = medians(|| {
            let [ring, nginx, balanced] =
                rings.each_ref().map(|ring| each(keys, |key| ring.owner(key)));
            [each(keys, |key| peer.node(key)), ring, nginx, balanced]
        });
        row(size, times.map(|time| format!("{time:.1}")));
    }
}

fn builds() {
    table("Building", "Upstreams | pingora-ketama | Ring | Nginx | Ring's memory");
    for size in [100, 1000, 10_000] {
        let addresses = addresses(size, 0);
        let build = |placement| ring(placement, 160, &addresses);
        let times = medians(|| {
            [
                seconds(|| ketama(&addresses)),
                seconds(|| build(Placement::Ring)),
                seconds(|| build(Placement::Nginx)),
            ]
        });
        let region = Region::new(ALLOCATOR);
        let _kept = build(Placement::Ring);
        let bytes = region.change().bytes_allocated - region.change().bytes_deallocated;
        let memory = format!("{:.2} MiB", bytes as f64 / f64::from(1 << 20));
        row(size, times.map(|time| format!("{:.2} ms", time * 1e3)).into_iter().chain([memory]));
    }
}
