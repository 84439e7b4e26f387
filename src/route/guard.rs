//! A guard is a route with `allow` or `respond`. It applies to a request if any server could take
//! that request for one that the route matches, so `/x/../admin` does not get past `/admin`.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::conditions::{self, Match};
use super::index::RouteIndex;
use super::normalize;
use crate::config::{Action, Listener, Pattern, Route};
use crate::protocol::failure::Failure;
use crate::request::Received;

/// A guard that stops a request, by its index. The least one wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stop {
    Forbids(usize),
    Responds(usize),
}

/// Returns the index of a guard that stops some normal form of the request. `decoded` indexes
/// `routes` by their decoded paths, and `found` is the route of the request as it was sent.
pub fn find(
    routes: &[Arc<Route>],
    decoded: &RouteIndex,
    found: Option<usize>,
    request: &Received,
    listener: &Listener,
) -> Result<Option<usize>, Failure> {
    let stop = |index: usize| match &routes[index] {
        route if !route.allows(request.origin.ip) => Some(Stop::Forbids(index)),
        route => matches!(route.action, Action::Respond { .. }).then_some(Stop::Responds(index)),
    };
    let mut first_stop = found.and_then(stop);
    let host = request.host_name();
    let other_host = normalize::other_host(host);
    let mut check = |path: &[u8]| {
        // A pattern may be written for the decoded or for the encoded path.
        let encoded = normalize::encoded(path);
        let matches = |regex: &Pattern| {
            regex.is_match(path)
                || (encoded.len() > path.len() && regex.is_match(encoded.as_bytes()))
        };
        for host in [host].into_iter().chain(other_host.as_deref()) {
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
        // An upstream that gets `/../x` for `/api/../x` serves what `/api/x` names.
        if let Some(prefix) = found.and_then(|index| routes[index].stripped_prefix())
            && let rest @ [_, ..] = &path[prefix.len()..]
        {
            let start = normalize::fully_decoded(prefix.as_bytes());
            forms.extend(normalize::normal_forms(rest)?.iter().map(|it| [&start[..], it].concat()));
        }
        // The index has decoded paths, so a form that is still encoded would miss its own route.
        let forms = forms.iter().map(|form| normalize::decoded_but_for_slashes(form));
        forms.collect::<BTreeSet<_>>().iter().for_each(|form| check(form));
    }
    Ok(first_stop.map(|(Stop::Forbids(index) | Stop::Responds(index))| index))
}
