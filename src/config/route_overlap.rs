//! Which requests two routes have in common.

use super::conditions::{Conditions, FieldMatch};
use super::path_search::{GaveUp, PathSearch};
use super::route::{HostPattern, PathPattern, Route};

/// Returns the path of a request that matches both `a` and `b`, and none of `excluded`.
pub(crate) fn common_path(
    a: &Route,
    b: &Route,
    excluded: &[&Route],
    search: &mut PathSearch,
) -> Result<Option<String>, GaveUp> {
    search.spend(1)?;
    let share_a_host = host_covers(&a.host, &b.host) || host_covers(&b.host, &a.host);
    if !share_a_host || !are_compatible(&a.conditions, &b.conditions) {
        return Ok(None);
    }
    // Only a route that applies to all of the common requests with a path can rule that path out.
    search.spend(excluded.len())?;
    let applies = |other: &&&Route| {
        [a, b].iter().any(|it| host_covers(&other.host, &it.host))
            && follow_from(&other.conditions, &[&a.conditions, &b.conditions])
    };
    let excluded: Vec<&PathPattern> = excluded.iter().filter(applies).map(|it| &it.path).collect();
    let wanted = [&a.path, &b.path];
    let is_example = |path: &str| {
        wanted.iter().all(|it| matches(it, path)) && !excluded.iter().any(|it| matches(it, path))
    };
    let mut start = "";
    for path in wanted {
        match path {
            PathPattern::Exact(path) => return Ok(is_example(path).then(|| path.clone())),
            PathPattern::Prefix(prefix) if prefix.len() > start.len() => start = prefix,
            _ => {}
        }
    }
    if !start.is_empty() && is_example(start) {
        return Ok(Some(start.to_owned()));
    }
    let start = format!("{start}/");
    let is_prefix = |path: &&&PathPattern| matches!(path, PathPattern::Prefix(_));
    if !wanted.iter().filter(is_prefix).all(|it| matches(it, &start))
        || excluded.iter().filter(is_prefix).any(|it| matches(it, &start))
    {
        return Ok(None);
    }
    let wanted: Vec<_> = wanted.iter().filter_map(|it| it.regex()).collect();
    let unwanted: Vec<_> = excluded.iter().filter_map(|it| it.regex()).collect();
    // A pattern can reach beyond `start` into an excluded prefix.
    let found = search.find(&start, &wanted, &unwanted)?;
    Ok(found.filter(|path| !excluded.iter().filter(is_prefix).any(|it| matches(it, path))))
}

/// Whether every request that matches `inner` plainly matches `outer` too.
pub(crate) fn is_within(inner: &Route, outer: &Route) -> bool {
    let is_path_within = match (&inner.path, &outer.path) {
        (_, PathPattern::Prefix(prefix)) if prefix.is_empty() => true,
        (PathPattern::Exact(path), outer) => matches(outer, path),
        (PathPattern::Prefix(prefix), PathPattern::Prefix(_)) => matches(&outer.path, prefix),
        (PathPattern::Regex(regex), PathPattern::Prefix(prefix)) => {
            regex.as_str().starts_with(&format!("^{prefix}/"))
        }
        (inner, outer) => inner == outer,
    };
    is_path_within
        && host_covers(&outer.host, &inner.host)
        && follow_from(&outer.conditions, &[&inner.conditions])
}

fn matches(pattern: &PathPattern, path: &str) -> bool {
    match pattern {
        PathPattern::Exact(exact) => exact == path,
        PathPattern::Regex(regex) => regex.is_match(path.as_bytes()),
        PathPattern::Prefix(prefix) => {
            path.strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        }
    }
}

fn host_covers(wide: &HostPattern, narrow: &HostPattern) -> bool {
    match (wide, narrow) {
        (HostPattern::Any, _) => true,
        (HostPattern::Suffix(end), HostPattern::Exact(name) | HostPattern::Suffix(name)) => {
            name.ends_with(end)
        }
        _ => wide == narrow,
    }
}

/// Whether one request can meet both.
fn are_compatible(a: &Conditions, b: &Conditions) -> bool {
    fn intersect<T: PartialEq>(a: &[T], b: &[T]) -> bool {
        a.is_empty() || b.is_empty() || a.iter().any(|item| b.contains(item))
    }
    fn agree<T: PartialEq>(a: &[FieldMatch<T>], b: &[FieldMatch<T>]) -> bool {
        a.iter().all(|a| {
            b.iter().all(|b| a.name != b.name || intersect(a.value.as_slice(), b.value.as_slice()))
        })
    }
    intersect(&a.listeners, &b.listeners)
        && intersect(&a.methods, &b.methods)
        && agree(&a.query, &b.query)
        && agree(&a.headers, &b.headers)
}

/// Whether every request that meets all of `given` also meets `wanted`.
fn follow_from(wanted: &Conditions, given: &[&Conditions]) -> bool {
    fn covers<T: PartialEq>(wide: &[T], narrow: &[T]) -> bool {
        wide.is_empty() || (!narrow.is_empty() && narrow.iter().all(|item| wide.contains(item)))
    }
    fn has<T: PartialEq>(given: &[FieldMatch<T>], wanted: &FieldMatch<T>) -> bool {
        given.iter().any(|it| {
            it.name == wanted.name && covers(wanted.value.as_slice(), it.value.as_slice())
        })
    }
    given.iter().any(|it| covers(&wanted.listeners, &it.listeners))
        && given.iter().any(|it| covers(&wanted.methods, &it.methods))
        && wanted.query.iter().all(|field| given.iter().any(|it| has(&it.query, field)))
        && wanted.headers.iter().all(|field| given.iter().any(|it| has(&it.headers, field)))
}
