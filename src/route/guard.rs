//! `allow` and `respond` hold for every way in which an upstream may read a request.

use std::collections::BTreeSet;

use super::conditions::{self, Holds};
use super::table::Table;
use super::{Router, spelling};
use crate::config::{Action, Listener, Pattern};
use crate::protocol::failure::Failure;
use crate::request::Received;

impl Router {
    /// The route that stops the request under some reading: one that forbids its client, or else
    /// the first in precedence that responds. `found` is the route of the request as it was sent.
    pub(super) fn guard(
        &self,
        decoded: &Table,
        found: Option<usize>,
        request: &Received,
        listener: &Listener,
    ) -> Result<Option<usize>, Failure> {
        let stop = |index: usize| match &self.routes[index].0 {
            route if !route.allows(request.origin.ip) => Some((0, index)),
            route => matches!(route.action, Action::Respond { .. }).then_some((1, index)),
        };
        let mut first_stop = found.and_then(stop);
        let host = request.host_name();
        let other_host = spelling::other_host(host);
        let mut look_at = |path: &[u8]| {
            // A pattern may be written for either form.
            let encoded = spelling::encoded(path);
            let matches = |regex: &Pattern| {
                regex.is_match(path)
                    || (encoded.len() > path.len() && regex.is_match(encoded.as_bytes()))
            };
            for host in [host].into_iter().chain(other_host.as_deref()) {
                decoded.find(host, path, matches, |index| {
                    let conditions = &self.routes[index].0.conditions;
                    let holds = conditions::hold_when_read_otherwise(conditions, request, listener);
                    if let Some(this) = stop(index).filter(|_| holds != Holds::Never) {
                        first_stop = Some(first_stop.map_or(this, |other| other.min(this)));
                    }
                    holds == Holds::Always
                });
            }
        };

        let path = request.head.uri.path().as_bytes();
        if spelling::is_plain(path) {
            look_at(path);
            return Ok(first_stop.map(|(_, index)| index));
        }
        let mut readings = spelling::readings(path)?;
        // An upstream that gets `/../x` for `/api/../x` serves what `/api/x` names.
        if let Some(prefix) = found.and_then(|index| self.routes[index].0.stripped_prefix())
            && let rest @ [_, ..] = &path[prefix.len()..]
        {
            let start = spelling::fully_decoded(prefix.as_bytes());
            readings.extend(spelling::readings(rest)?.iter().map(|it| [&start[..], it].concat()));
        }
        // As the table's paths are, or a reading that is still encoded would miss its own route.
        let readings = readings.iter().map(|reading| spelling::decoded_but_for_slashes(reading));
        readings.collect::<BTreeSet<_>>().iter().for_each(|reading| look_at(reading));
        Ok(first_stop.map(|(_, index)| index))
    }
}
