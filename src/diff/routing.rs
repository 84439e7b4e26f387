//! Changes outside the pools: to listeners, to routes and to `[server]`.

use std::collections::HashMap;
use std::sync::Arc;

use super::setting::{Setting, changes};
use crate::config::{Action, Config, Listener, PathPattern, Route, Server};

/// A listener or a route.
struct ComparedItem {
    /// An entry of the other configuration is the same one if this is equal.
    identity: String,
    /// What to call it in a sentence.
    label: String,
    /// Whether it matters which entries come before it.
    is_ordered: bool,
    settings: Vec<Setting>,
}

/// A sentence for each change.
pub(crate) fn routing_changes(old: &Config, new: &Config) -> Vec<String> {
    let mut notes = Vec::new();
    let mut kept: HashMap<String, (usize, ComparedItem)> =
        entries(old).enumerate().map(|(at, it)| (it.identity.clone(), (at, it))).collect();
    let mut furthest = 0;
    for entry in entries(new) {
        let ComparedItem { identity, label, is_ordered, settings } = entry;
        let Some((old_place, before)) = kept.remove(&identity) else {
            notes.push(format!("{label} is added"));
            continue;
        };
        notes.extend(changes(before.settings, settings).map(|change| format!("{label}: {change}")));
        if is_ordered {
            if old_place < furthest {
                notes.push(format!("{label} now comes after a route that it came before"));
            }
            furthest = furthest.max(old_place);
        }
    }
    let mut removed: Vec<_> = kept.into_values().collect();
    removed.sort_by_key(|(place, _)| *place);
    notes.extend(removed.iter().map(|(_, entry)| format!("{} is removed", entry.label)));

    // A route with several hosts or paths has an entry for each pair, so a note can repeat.
    notes.dedup();

    let Server {
        dns,
        store,
        kubernetes,
        workers: _,
        shutdown_timeout: _,
        upgrade_timeout: _,
        state_dir: _,
        access_log: _,
    } = &old.server;
    if *dns != new.server.dns {
        notes.push("the DNS settings change, so names may lead to other servers".to_owned());
    }
    if *kubernetes != new.server.kubernetes {
        notes.push("kubernetes changes, so Services may have other pods".to_owned());
    }
    if *store != new.server.store {
        notes.push("store changes, so keys may be held elsewhere".to_owned());
    }
    notes
}

fn entries(config: &Config) -> impl Iterator<Item = ComparedItem> {
    let Config { listeners, routes, server: _, pools: _, admin: _, warnings: _ } = config;
    let all = listeners.iter().map(listener_entry).chain(routes.iter().map(route_entry));
    // Listeners on port 0 can share an address, and are then told apart by their order.
    let mut seen = HashMap::<String, usize>::new();
    all.map(move |mut entry| {
        let count = seen.entry(entry.identity.clone()).or_default();
        *count += 1;
        entry.identity += &format!(" #{count}");
        entry
    })
}

fn listener_entry(listener: &Arc<Listener>) -> ComparedItem {
    let Listener {
        address,
        pool,
        name,
        redirect,
        access,
        decode_paths,
        trusted_proxies,
        client_ip_header,
        proxy_protocol,
        tls,
        // These have no part in choosing a pool or an upstream.
        has_implied_pool: _,
        rules: _,
        rules_for_untrusted: _,
        max_connections: _,
        max_header_size: _,
        header_timeout: _,
        idle_timeout: _,
        max_streams: _,
        keep_header_case: _,
        half_close: _,
    } = &**listener;
    let settings = vec![
        Setting::optional("pool", pool.as_ref()),
        Setting::optional("name", name.as_ref()),
        Setting::opaque("redirect", redirect),
        Setting::opaque("allow", &access.allow),
        Setting::opaque("deny", &access.deny),
        Setting::shown("decode_paths", decode_paths),
        Setting::optional("client_ip_header", client_ip_header.as_ref()),
        Setting::opaque("trusted_proxies", trusted_proxies),
        Setting::shown("proxy_protocol", proxy_protocol),
        Setting::shown("the use of TLS", tls.is_some()),
    ];
    let label = format!("listener {address}");
    ComparedItem { identity: label.clone(), label, is_ordered: false, settings }
}

fn route_entry(route: &Arc<Route>) -> ComparedItem {
    // The prefix is replaced and the headers are edited after the key has been taken.
    let Route { file, line, host, path, conditions, action, access, new_prefix: _, rules: _ } =
        &**route;
    let (pool, redirect, respond) = match action {
        Action::Pool(name) => (Some(name), None, None),
        Action::Redirect(redirect) => (None, Some(redirect), None),
        Action::Respond { status, body: _ } => (None, None, Some(status)),
    };
    ComparedItem {
        identity: format!("{host:?} {path:?} {conditions:?}"),
        label: format!("route {}:{line}", file.display()),
        is_ordered: matches!(path, PathPattern::Regex(_)) || conditions.count() > 0,
        settings: vec![
            Setting::optional("pool", pool),
            Setting::opaque("redirect", redirect),
            Setting::optional("respond", respond),
            Setting::opaque("allow", &access.allow),
            Setting::opaque("deny", &access.deny),
        ],
    }
}
