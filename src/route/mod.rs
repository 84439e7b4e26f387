//! Decides from the listener and the routes what happens to a request. It needs no socket, so
//! `ringway explain` runs the same code.

mod conditions;
mod edits;
#[cfg(fuzzing)]
#[path = "../fuzz/route.rs"]
pub mod fuzz;
mod guard;
mod index;
mod normalize;
mod redirect;
mod variables;

use std::cmp::Reverse;
use std::sync::Arc;

use http::header;

pub use edits::{HeaderEdits, address_to};

use crate::config::{Action, Config, HeaderRules, HostPattern, PathPattern, Pool, Redirect, Route};
use crate::protocol::failure::Failure;
use crate::protocol::local_response::LocalResponse;
use crate::request::{Arrival, Received};
use index::RouteIndex;
use variables::Variables;

#[derive(Default)]
pub struct Router {
    /// The routes are in order of precedence.
    routes: Vec<Arc<Route>>,
    /// For each route, the index of its pool.
    pool_of_route: Vec<Option<usize>>,
    pools: Vec<Arc<Pool>>,
    as_sent: RouteIndex,
    /// The routes by their decoded paths. It is built only if some route is a guard.
    decoded: Option<RouteIndex>,
}

pub struct Decision<'a> {
    pub route: Option<&'a Arc<Route>>,
    /// The index of the pool, or the response that Ringway gives itself.
    pub pool: Result<usize, LocalResponse>,
    /// This is `None` when no rule changes the request or its response.
    pub edits: Option<Box<HeaderEdits>>,
}

impl Router {
    pub fn new(config: &Config) -> Self {
        let mut routes = config.routes.clone();
        routes.sort_by_key(|route| precedence(route));
        let pool_of = |route: &Arc<Route>| match &route.action {
            Action::Pool(name) => config.pool_index(name),
            _ => None,
        };
        let has_guards = routes.iter().any(|route| route.is_guard());
        let decodings = |path: &[u8]| {
            [normalize::decoded_but_for_slashes(path), normalize::fully_decoded(path)].into()
        };
        Self {
            as_sent: RouteIndex::new(&routes, |path| [path.into()].into()),
            decoded: has_guards.then(|| RouteIndex::new(&routes, decodings)),
            pool_of_route: routes.iter().map(pool_of).collect(),
            routes,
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
            Ok(found) => found,
            Err(failure) => {
                return Decision { route: None, pool: Err(failure.into()), edits: None };
            }
        };
        let route = found.map(|index| &self.routes[index]);
        let variables = Variables::new(request, arrival, route.map(Arc::as_ref));
        let pool = match route {
            Some(route) if !route.allows(request.origin.ip) => Err(Failure::Forbidden.into()),
            Some(route) => match &route.action {
                Action::Pool(_) => found
                    .and_then(|index| self.pool_of_route[index])
                    .ok_or_else(|| Failure::NoRoute.into()),
                Action::Redirect(to) => Err(redirect_response(to, &variables)),
                Action::Respond { status, body } => {
                    Err(LocalResponse::new(*status, "respond", body.clone()))
                }
            },
            None => match &arrival.listener.redirect {
                Some(to) => Err(redirect_response(to, &variables)),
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
            |index| conditions::are_met(&self.routes[index].conditions, request, arrival.listener),
        );
        match &self.decoded {
            Some(decoded) => {
                Ok(guard::find(&self.routes, decoded, found, request, arrival.listener)?.or(found))
            }
            None => Ok(found),
        }
    }
}

/// The sort key of a route: the least is tried first. Routes with equal keys keep the order of the
/// files.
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

fn redirect_response(to: &Redirect, variables: &Variables) -> LocalResponse {
    let Some(location) = redirect::location(to, |part| variables.value(part)) else {
        return Failure::BadHost.into();
    };
    let mut response = LocalResponse::new(to.status, "redirect", Default::default());
    response.0.headers.insert(header::LOCATION, location);
    response
}
