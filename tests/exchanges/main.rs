//! Drives the real binary with generated exchanges, in which clients and upstreams close, reset,
//! stall or answer early at any byte. `verdict.rs` says what must hold all the same.
//!
//! | Variable | Meaning |
//! |---|---|
//! | `RINGWAY_EXCHANGES` | How many exchanges to run |
//! | `RINGWAY_SEED` | The first round's seed; each further round takes the next number |
//! | `RINGWAY_BINARY` | Another build to test |
//!
//! A seed and a number of exchanges fix what every peer does, but not the timing, so a race may
//! need several runs.

mod client;
mod http1;
mod http2;
mod message;
mod plan;
mod record;
mod round;
mod upstream;
mod verdict;
mod wire;

use std::time::{Duration, Instant};

use verdict::Report;

/// Each round has a process and a configuration of its own.
const LONGEST_ROUND: usize = 50_000;
const QUICK_RUN: usize = 3_000;
/// On a slow machine, a round of the quick run leaves out what it has not begun by then.
const QUICK_ROUND_TIME: Duration = Duration::from_secs(3);

fn number(variable: &str) -> Option<usize> {
    let text = std::env::var(variable).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{variable} must be a number")))
}

#[tokio::test]
async fn no_exchange_reaches_or_harms_another() {
    let is_long = std::env::var_os("RINGWAY_LONG_TESTS").is_some();
    let asked = number("RINGWAY_EXCHANGES").or(is_long.then_some(100_000));
    let total = asked.unwrap_or(QUICK_RUN);
    let time_limit = if asked.is_some() { Duration::MAX } else { QUICK_ROUND_TIME };
    // Two seeds in a row cover one worker and several.
    let rounds = total.div_ceil(LONGEST_ROUND).max(2);
    let began = Instant::now();
    let mut report = Report::default();
    for seed in (number("RINGWAY_SEED").unwrap_or(1) as u64..).take(rounds) {
        // A panic, in Ringway or here, ends the test before its report.
        print!("seed {seed}: ");
        let round = round::run(seed, total.div_ceil(rounds), time_limit, &mut report);
        tokio::task::LocalSet::new().run_until(round).await;
        println!("{} after {:.1?}", report.summary(), began.elapsed());
    }
    println!("{}", report.outcomes());
    assert!(report.is_clean(), "{}", report.faults());
    assert!(report.is_mostly_whole(), "too few exchanges succeeded to show anything");
}
