//! A guard is a route with `allow`, `deny` or `respond`. It applies to a request if any server
//! could take that request for one that the route matches, so `/x/../admin` does not get past
//! `/admin`.

use std::collections::BTreeSet;
use std::sync::Arc;

use http::uri::Authority;

use super::conditions::{self, Match};
use super::index::RouteIndex;
use super::normalize;
use super::path::{PrefixChange, RoutedPath};
use crate::config::{Action, Listener, Pattern, Pool, Route, UpstreamSource};
use crate::protocol::failure::Failure;
use crate::request::Received;

/// A guard that stops a request, by its index. The least one wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum StoppingGuard {
    Forbids(usize),
    Responds(usize),
}

/// Returns the index of a guard that stops some normal form of the request. `decoded` indexes
/// `routes` by their decoded paths, and `found` is the route of the request as it was sent.
pub(crate) fn find(
    routes: &[Arc<Route>],
    decoded: &RouteIndex,
    found: Option<usize>,
    request: &Received,
    listener: &Listener,
    other_hosts: &[Vec<u8>],
) -> Result<Option<usize>, Failure> {
    let stop = |index: usize| match &routes[index] {
        route if !route.access.permits(request.origin.ip) => Some(StoppingGuard::Forbids(index)),
        route => {
            matches!(route.action, Action::Respond { .. }).then_some(StoppingGuard::Responds(index))
        }
    };
    let mut first_stop = found.and_then(stop);
    let mut check = |path: &[u8]| {
        // A pattern may be written for the decoded or for the encoded path.
        let encoded = normalize::encoded(path);
        let matches = |regex: &Pattern| {
            regex.is_match(path)
                || (encoded.len() > path.len() && regex.is_match(encoded.as_bytes()))
        };
        for host in [request.host_name()].into_iter().chain(other_hosts.iter().map(Vec::as_slice)) {
            decoded.find(host, path, matches, |index| {
                let conditions = &routes[index].conditions;
                let matched = conditions::match_loosely(conditions, request, listener);
                if let Some(this) = stop(index).filter(|_| matched != Match::Never) {
                    first_stop = Some(first_stop.map_or(this, |other| other.min(this)));
                }
                matched == Match::Always
            });
        }
    };

    let path = request.head.uri.path().as_bytes();
    if normalize::is_plain(path) {
        check(path);
    } else {
        let mut forms = normalize::normal_forms(path)?;
        let routed = RoutedPath::new(path, listener.decode_paths);
        if let Some(change) = found.and_then(|index| routed.prefix_change(&routes[index])) {
            forms.extend(forms_after(&change, path)?);
        }
        // The index has decoded paths, so a form that is still encoded would miss its own route.
        let forms = forms.iter().map(|form| normalize::decoded_but_for_slashes(form));
        forms.collect::<BTreeSet<_>>().iter().for_each(|form| check(form));
    }
    Ok(first_stop.map(|(StoppingGuard::Forbids(index) | StoppingGuard::Responds(index))| index))
}

/// Returns the normal forms of the path that the upstream gets, as a client would ask for them. If
/// `/api` is stripped, `/api/../x` arrives as `/../x`, and the upstream serves what `/api/x` names.
fn forms_after(change: &PrefixChange, path: &[u8]) -> Result<Vec<Vec<u8>>, Failure> {
    let old = normalize::fully_decoded(&path[..change.removed]);
    let new = normalize::fully_decoded(change.inserted.trim_end_matches('/').as_bytes());
    if path.len() == change.removed {
        return Ok(Vec::new());
    }
    let mut forms = normalize::normal_forms(&change.apply(path))?;
    for form in &mut forms {
        if let Some(rest @ ([] | [b'/', ..])) = form.strip_prefix(&new[..]) {
            *form = [&old, rest].concat();
        }
    }
    Ok(forms)
}

/// Returns the hosts that a request without `Host` may be forwarded with, since it gets the address
/// of its upstream.
pub(crate) fn upstream_hosts(pool: &Pool) -> Vec<Vec<u8>> {
    let host = |source: &UpstreamSource| match source {
        UpstreamSource::One { address, .. } => {
            let authority = Authority::try_from(address.authority().as_bytes()).ok()?;
            Some(authority.host().to_owned())
        }
        UpstreamSource::Discover(name) => Some(name.host.clone()),
        _ => None,
    };
    let hosts: BTreeSet<String> = pool.upstreams.iter().filter_map(|it| host(&it.source)).collect();
    hosts.into_iter().map(String::into_bytes).collect()
}
