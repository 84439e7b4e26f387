//! Warns of routes that are valid but probably do not do what their writer meant.

use std::collections::HashSet;
use std::sync::Arc;

use ipnet::IpNet;
use percent_encoding::percent_decode_str;

use super::listener::Listener;
use super::path_search::{GaveUp, PathSearch};
use super::route::{Action, HostPattern, PathPattern, Route};
use super::route_overlap::{common_path, is_within};
use super::value::Value;

/// A route, and the `[[route]]` that it was read from.
pub(crate) struct WrittenRoute<'a> {
    pub route: Arc<Route>,
    pub value: Value<'a>,
}

pub(crate) fn check(written: &[WrittenRoute], listeners: &[Arc<Listener>]) {
    let decodes = listeners.iter().any(|listener| listener.decode_paths);
    let decoded: Vec<_> = written.iter().filter(|_| decodes).map(with_decoded_path).collect();
    let mut routes: Vec<&WrittenRoute> = if decodes { &decoded } else { written }.iter().collect();
    routes.sort_by_key(|it| it.route.precedence());
    let mut search = PathSearch::default();
    if let Some(route) = needless_route(&routes, listeners, &mut search) {
        route.value.warn(
            "with a single pool, requests that match no route go to it as well; \
             to refuse them, set pool = false on the listener",
        );
    }
    for (index, guard) in routes.iter().enumerate().filter(|(_, it)| is_access_guard(&it.route)) {
        let checked = warn_if_lifted(guard, &routes[..index], listeners, &mut search)
            .and_then(|()| warn_if_rewritten_into(guard, &routes, &mut search));
        if checked.is_err() {
            guard.value.warn("the routes are too many or too complex to check that none lifts this guard or those after it");
            break;
        }
    }
    let mut checked = HashSet::new();
    for WrittenRoute { route, value } in written {
        let Some(regex) = route.path.regex().filter(|it| checked.insert(it.as_str())) else {
            continue;
        };
        let text = regex.as_str();
        if ["~ ", "~* ", "^~ ", "= "].iter().any(|modifier| text.starts_with(modifier)) {
            value.warn("`path_regex` starts with a modifier of nginx's, which is read as text; delete it, and write (?i) for ~*");
        } else if decodes && has_percent_escape(text) {
            value.warn("with `decode_paths`, `path_regex` sees the decoded path; write the character itself in place of its %XX");
        } else if (!decodes || text.contains(r"\?")) && search.find("/", &[regex], &[]) == Ok(None)
        {
            value.warn(match text.contains(r"\?") {
                true => "`path_regex` sees the path without its query, so this never matches; use `query`",
                false => "`path_regex` matches no path, since a path starts with a slash and is percent-encoded; see `decode_paths`",
            });
        }
    }
}

/// The route as a listener with `decode_paths` compares it.
fn with_decoded_path<'a>(written: &WrittenRoute<'a>) -> WrittenRoute<'a> {
    let mut route = Route::clone(&written.route);
    if let PathPattern::Exact(path) | PathPattern::Prefix(path) = &mut route.path
        && !path.to_ascii_uppercase().contains("%2F")
    {
        *path = percent_decode_str(path).decode_utf8_lossy().into_owned();
    }
    WrittenRoute { route: route.into(), value: written.value }
}

/// `%2F` does not count, because it is never decoded.
fn has_percent_escape(text: &str) -> bool {
    let mut escapes = text.split('%').skip(1).filter_map(|rest| rest.get(..2));
    escapes.any(|hex| u8::from_str_radix(hex, 16).is_ok_and(|byte| byte != b'/'))
}

/// Finds a route that sends requests to the only pool, where they would go without it.
fn needless_route<'a, 'v>(
    routes: &[&'a WrittenRoute<'v>],
    listeners: &[Arc<Listener>],
    search: &mut PathSearch,
) -> Option<&'a WrittenRoute<'v>> {
    let is_for_all = |route: &Route| {
        route.host == HostPattern::Any
            && route.path == PathPattern::Prefix(String::new())
            && route.conditions.count() == 0
    };
    if !listeners.iter().any(|it| it.has_implied_pool)
        || routes.iter().any(|it| is_for_all(&it.route))
    {
        return None;
    }
    let candidates = routes.iter().enumerate().filter(|(_, it)| {
        it.route.only_names_a_pool()
            && listeners
                .iter()
                .any(|listener| listener.has_implied_pool && it.route.conditions.apply_on(listener))
    });
    // A route that overrides a later one has a purpose. Each test is a pass over the routes, so
    // only the first hundred are made.
    let found = candidates.take(100).find(|(index, it)| {
        let mut later = routes[index + 1..].iter().filter(|later| !later.route.only_names_a_pool());
        later.all(|later| common_path(&it.route, &later.route, &[], search) == Ok(None))
    });
    found.map(|(_, &route)| route)
}

/// A fixed response with a status below 400 is content, and protects nothing.
fn is_access_guard(route: &Route) -> bool {
    match route.action {
        Action::Respond { status, .. } if status.as_u16() >= 400 => true,
        _ => !route.access.is_open(),
    }
}

/// `earlier` are the routes that win over `guard`, in order of precedence.
fn warn_if_lifted(
    guard: &WrittenRoute,
    earlier: &[&WrittenRoute],
    listeners: &[Arc<Listener>],
    search: &mut PathSearch,
) -> Result<(), GaveUp> {
    let shares_listener = |route: &Route| {
        listeners.is_empty()
            || listeners
                .iter()
                .any(|it| route.conditions.apply_on(it) && guard.route.conditions.apply_on(it))
    };
    let mut as_strict = Vec::new();
    for WrittenRoute { route, value } in earlier {
        search.spend(1)?;
        if is_as_strict(route, &guard.route) {
            as_strict.push(&**route);
            continue;
        }
        if is_exception(route, &guard.route) || !shares_listener(route) {
            continue;
        }
        // Most pairs have nothing in common, which is cheaper to find without the other routes.
        if common_path(route, &guard.route, &[], search)?.is_none() {
            continue;
        }
        if let Some(path) = common_path(route, &guard.route, &as_strict, search)? {
            let setting = match (&guard.route.action, &guard.route.access.allow) {
                (Action::Respond { .. }, _) => "respond",
                (_, Some(_)) => "allow",
                (_, None) => "deny",
            };
            value.warn(format!(
                "this wins over the route in {} and lifts its `{setting}`, for example for {path}, \
                 since only one route applies to a request; {}",
                guard.value.place(),
                advice(route, &guard.route, setting),
            ));
        }
    }
    Ok(())
}

/// Warns of the routes whose `strip_prefix` or `replace_prefix` gives the guard's pool a path that
/// the guard covers.
fn warn_if_rewritten_into(
    guard: &WrittenRoute,
    routes: &[&WrittenRoute],
    search: &mut PathSearch,
) -> Result<(), GaveUp> {
    let Route { action: Action::Pool(guarded_pool), new_prefix: None, .. } = &*guard.route else {
        return Ok(());
    };
    for WrittenRoute { route, value } in routes {
        search.spend(1)?;
        let Route { action: Action::Pool(pool), new_prefix: Some(prefix), .. } = &**route else {
            continue;
        };
        // A guard inside the route's own prefix is meant for paths before the rewrite.
        let is_inside = is_within(&guard.route, route);
        if pool != guarded_pool
            || is_inside
            || is_as_strict(route, &guard.route)
            || opens_to_all(route)
        {
            continue;
        }
        let rewritten =
            Route { path: PathPattern::Prefix(prefix.to_string()), ..Route::clone(route) };
        let Some(path) = common_path(&rewritten, &guard.route, &[], search)? else { continue };
        let PathPattern::Prefix(own_prefix) = &route.path else { continue };
        let sent = format!("{own_prefix}{}", path.get(prefix.len()..).unwrap_or_default());
        let sent = Route { path: PathPattern::Exact(sent), ..Route::clone(route) };
        let guards_sent = |other: &&WrittenRoute| {
            is_as_strict(&other.route, &guard.route) && is_within(&sent, &other.route)
        };
        search.spend(routes.len())?;
        if !routes.iter().any(guards_sent) {
            value.warn(format!(
                "this can forward a request as {path}, which the route in {} guards in the same pool; \
                 guard the path before its rewrite too, or write allow = [\"0.0.0.0/0\", \"::/0\"] if this is meant",
                guard.value.place(),
            ));
        }
    }
    Ok(())
}

fn opens_to_all(route: &Route) -> bool {
    route
        .access
        .allow
        .as_deref()
        .unwrap_or_default()
        .iter()
        .any(|network| network.prefix_len() == 0)
}

fn advice(route: &Route, guard: &Route, setting: &str) -> String {
    match (is_within(route, guard), route.host == guard.host) {
        (true, _) => format!(
            "repeat `{setting}` here or move it to the listener, or write allow = [\"0.0.0.0/0\", \"::/0\"] if this is meant"
        ),
        (false, false) => "add this route's host to that one's `host` list".to_owned(),
        (false, true) => format!(
            "repeat `{setting}` here, or write the guard as a `path_regex` that comes first"
        ),
    }
}

/// Whether `route` forwards no request that `guard` would stop.
fn is_as_strict(route: &Route, guard: &Route) -> bool {
    let is_inside = |inner: &[IpNet], outer: &[IpNet]| {
        inner.iter().all(|it| outer.iter().any(|wide| wide.contains(it)))
    };
    let allowed = route.access.allow.as_deref();
    let keeps_allow = guard
        .access
        .allow
        .as_deref()
        .is_none_or(|outer| allowed.is_some_and(|it| is_inside(it, outer)));
    let keeps_out = |denied: &IpNet| {
        let overlaps = |it: &IpNet| it.contains(denied) || denied.contains(it);
        is_inside(&[*denied], &route.access.deny)
            || allowed.is_some_and(|it| !it.iter().any(overlaps))
    };
    match (&route.action, &guard.action) {
        (Action::Redirect(_) | Action::Respond { .. }, _) => true,
        (_, Action::Respond { .. }) => false,
        _ => keeps_allow && guard.access.deny.iter().all(keeps_out),
    }
}

/// Whether `route` is plainly meant to open a part of what `guard` covers.
fn is_exception(route: &Route, guard: &Route) -> bool {
    // An `allow` for a few networks does not show that its writer has thought of the guard's
    // `deny`.
    let widens_allow = route.access.allow.is_some() && guard.access.deny.is_empty();
    is_within(route, guard)
        && (widens_allow || opens_to_all(route) || matches!(guard.action, Action::Respond { .. }))
}
