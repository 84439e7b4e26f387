//! Ringway is a reverse proxy for sticky HTTP backends. As a library it offers its
//! consistent-hash [`ring`].

#![warn(unreachable_pub)]

// A module imports only from the groups above its own.
pub mod ring;
mod runtime;

mod net;
mod tls;

mod protocol;

mod config;
mod counters;

mod diff;
mod dns;

mod hold;
mod kubernetes;
mod upstream;

mod pool;

mod request;

mod key;
mod route;

mod worker;

mod balance;

mod process;
mod proxy;

mod admin;
mod state;

mod control;

mod server;

mod cli;

#[cfg(fuzzing)]
pub mod fuzz;

#[doc(hidden)]
pub use cli::main;

/// The settings of this crate's property tests.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}
