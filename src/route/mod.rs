//! What is to be done with a request, by its listener and the routes. It needs no socket, so
//! `ringway explain` runs it too.

mod conditions;
mod edits;
#[cfg(fuzzing)]
#[path = "../fuzz/route.rs"]
pub mod fuzz;
mod guard;
mod redirect;
mod spelling;
mod table;
mod variables;

use std::cmp::Reverse;
use std::sync::Arc;

use http::header;

pub use edits::{HeaderEdits, address_to};

use crate::config::{Action, Config, HeaderRules, HostPattern, PathPattern, Pool, Redirect, Route};
use crate::protocol::failure::Failure;
use crate::protocol::local_response::LocalResponse;
use crate::request::{Arrival, Received};
use table::Table;
use variables::Variables;

#[derive(Default)]
pub struct Router {
    /// In order of precedence, each with its pool's index.
    routes: Vec<(Arc<Route>, Option<usize>)>,
    pools: Vec<Arc<Pool>>,
    as_sent: Table,
    /// Only if a route is a guard.
    decoded: Option<Table>,
}

pub struct Decision<'a> {
    pub route: Option<&'a Arc<Route>>,
    /// The pool's index, or Ringway's own answer.
    pub pool: Result<usize, LocalResponse>,
    /// `None` for most requests.
    pub edits: Option<Box<HeaderEdits>>,
}

impl Router {
    pub fn new(config: &Config) -> Self {
        let mut routes = config.routes.clone();
        routes.sort_by_key(|route| precedence(route));
        let with_pool = |route: &Arc<Route>| match &route.action {
            Action::Pool(name) => (route.clone(), config.pool_index(name)),
            _ => (route.clone(), None),
        };
        let has_guards = routes.iter().any(|route| route.is_guard());
        let decodings = |path: &[u8]| {
            [spelling::decoded_but_for_slashes(path), spelling::fully_decoded(path)].into()
        };
        Self {
            as_sent: Table::new(&routes, |path| [path.into()].into()),
            decoded: has_guards.then(|| Table::new(&routes, decodings)),
            routes: routes.iter().map(with_pool).collect(),
            pools: config.pools.clone(),
        }
    }

    #[inline]
    pub fn decide(&self, request: &Received, arrival: &Arrival) -> Decision<'_> {
        match arrival.default_pool {
            Some(pool) if self.routes.is_empty() && self.pools[pool].rules.is_empty() => {
                Decision { route: None, pool: Ok(pool), edits: None }
            }
            _ => self.decide_by_routes(request, arrival),
        }
    }

    fn decide_by_routes(&self, request: &Received, arrival: &Arrival) -> Decision<'_> {
        let found = match self.find(request, arrival) {
            Ok(found) => found.map(|index| &self.routes[index]),
            Err(failure) => {
                return Decision { route: None, pool: Err(failure.into()), edits: None };
            }
        };
        let route = found.map(|(route, _)| route);
        let variables = Variables::new(request, arrival, route.map(Arc::as_ref));
        let pool = match found {
            Some((route, _)) if !route.allows(request.origin.ip) => Err(Failure::Forbidden.into()),
            Some((route, pool)) => match &route.action {
                Action::Pool(_) => pool.ok_or_else(|| Failure::NoRoute.into()),
                Action::Redirect(to) => Err(answer_with_redirect(to, &variables)),
                Action::Respond { status, body } => {
                    Err(LocalResponse::new(*status, "respond", body.clone()))
                }
            },
            None => match &arrival.listener.redirect {
                Some(to) => Err(answer_with_redirect(to, &variables)),
                None => arrival.default_pool.ok_or_else(|| Failure::NoRoute.into()),
            },
        };
        let rules: [Option<&HeaderRules>; 2] = [
            pool.as_ref().ok().map(|&pool| &self.pools[pool].rules),
            route.map(|route| &route.rules),
        ];
        let stripped = route.and_then(|route| route.stripped_prefix());
        Decision { route, pool, edits: HeaderEdits::of(rules, stripped, variables) }
    }

    /// The index of the route for the request as it was sent, or of a guard that stops it.
    fn find(&self, request: &Received, arrival: &Arrival) -> Result<Option<usize>, Failure> {
        let (host, path) = (request.host_name(), request.head.uri.path().as_bytes());
        let found = self.as_sent.find(
            host,
            path,
            |regex| regex.is_match(path),
            |index| conditions::hold(&self.routes[index].0.conditions, request, arrival.listener),
        );
        match &self.decoded {
            Some(decoded) => Ok(self.guard(decoded, found, request, arrival.listener)?.or(found)),
            None => Ok(found),
        }
    }
}

/// The least comes first. Routes that are equal in this keep the order of the files.
fn precedence(route: &Route) -> impl Ord + use<> {
    let host = match &route.host {
        HostPattern::Exact(_) => usize::MAX,
        HostPattern::Suffix(suffix) => suffix.len(),
        HostPattern::Any => 0,
    };
    let path = match &route.path {
        PathPattern::Exact(_) => (2, 0, route.conditions.count()),
        PathPattern::Regex(_) => (1, 0, 0),
        PathPattern::Prefix(prefix) => (0, prefix.len(), route.conditions.count()),
    };
    Reverse((host, path))
}

fn answer_with_redirect(to: &Redirect, variables: &Variables) -> LocalResponse {
    let Some(location) = redirect::location(to, |part| variables.value(part)) else {
        return Failure::BadHost.into();
    };
    let mut answer = LocalResponse::new(to.status, "redirect", Default::default());
    answer.0.headers.insert(header::LOCATION, location);
    answer
}
