//! The text of configurations.

use std::net::SocketAddr;

/// Two workers, an admin listener, one listener with the settings `listener`, and the pool `web`
/// with the settings `pool`. More tables may follow in `pool`.
pub fn config(listener: &str, pool: &str) -> String {
    format!(
        "[server]\nworkers = 2\n[admin]\naddress = \"127.0.0.1:0\"\n\
         [[listener]]\naddress = \"127.0.0.1:0\"\n{listener}\n[pool.web]\n{pool}\n"
    )
}

/// Adds `settings` to the `[server]` table of `config`.
pub fn with_server(config: &str, settings: &str) -> String {
    config.replace("[server]", &format!("[server]\n{settings}"))
}

/// A pool's `upstreams = […]` line.
pub fn upstreams(entries: impl IntoIterator<Item = String>) -> String {
    format!("upstreams = [{}]", Vec::from_iter(entries).join(", "))
}

/// An entry in `upstreams`, with further settings such as `weight = 2` in `more`.
pub fn upstream_entry(name: &str, address: SocketAddr, more: &str) -> String {
    let comma = if more.is_empty() { "" } else { ", " };
    format!("{{ name = \"{name}\", address = \"{address}\"{comma}{more} }}")
}
