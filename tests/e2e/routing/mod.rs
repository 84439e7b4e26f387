//! Routes, header rules, keys from patterns and bodies, pools without a key, and `explain`.

mod balance;
mod diagnosis;
mod explain;
mod explain_generated;
mod guards;
mod headers;
mod keys;
mod listeners;
mod matching;
mod prefixes;
mod redirects;
mod refused;
mod warnings;

use http::HeaderMap;
use testkit::*;

/// Ringway in front of one backend, whose pool has the settings `pool`.
async fn start(listener: &str, pool: &str, routes: &str) -> (Ringway, Backend) {
    let backend = Backend::start("a");
    let pool = format!("{pool}\n{}", Backend::upstreams([&backend]));
    let text = format!("route = [{routes}]\n{}", config(listener, &pool));
    (Ringway::start(&text).await, backend)
}

async fn both_versions(ringway: &Ringway) -> [Connection; 2] {
    [ringway.connect().await, Connection::http2(ringway.address()).await]
}

fn last_seen(backend: &Backend) -> Seen {
    backend.seen().pop().expect("a request at the backend")
}

fn lines<'a>(headers: &'a HeaderMap, name: &str) -> Vec<&'a str> {
    headers.get_all(name).iter().map(|line| line.to_str().unwrap()).collect()
}
