//! `state_dir`, the commands for a running proxy, and upgrades.

mod commands;
mod fixtures;
mod state;
mod streams_at_stop;
mod upgrade;
mod upgrade_failures;
mod upgrade_sessions;
