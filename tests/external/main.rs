//! Tests that need outside programs. `cargo test --test external` runs them.

mod apps;
mod browser;
mod clients;
mod deploy;
mod dnsmasq;
mod kubernetes;
mod nginx;
mod nginx_routes;
mod openssl;
mod store;
mod threads;
