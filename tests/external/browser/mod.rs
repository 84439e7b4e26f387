//! The status page in Chromium.

mod appearance;
mod chromium;
mod content;
mod holding;
mod page;
mod updates;

use testkit::{Backend, config};

/// The pool `web` with quick health checks. `settings` has its upstreams.
fn pool(settings: &str) -> String {
    let health = "health = { path = \"/healthz\", interval = \"200ms\", timeout = \"20s\" }";
    config("", &format!("key = \"header:X-User\"\n{health}\n{settings}"))
}

/// The `upstreams` line for 300 of them: `node-0` to `node-298` at `rest`, and `last`.
fn three_hundred(rest: &Backend, last: &Backend) -> String {
    let entry = |number| format!("{{ name = \"node-{number}\", address = \"{}\" }}", rest.address);
    let entries: Vec<String> = (0..299).map(entry).chain([last.entry("")]).collect();
    format!("upstreams = [{}]", entries.join(", "))
}

/// Checks by connecting, and seldom enough for hundreds of upstreams.
fn connect_checked_pool(settings: &str) -> String {
    config("", &format!("health = {{ timeout = \"20s\", fall = 1, rise = 1 }}\n{settings}"))
}
