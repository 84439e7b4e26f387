//! Decides from the listener and the routes what happens to a request. It needs no socket, so
//! `ringway explain` runs the same code.

mod conditions;
mod edits;
#[cfg(fuzzing)]
#[path = "../fuzz/route.rs"]
pub(crate) mod fuzz;
mod guard;
mod index;
mod normalize;
mod path;
mod redirect;
mod variables;

use std::sync::Arc;

use http::header;

pub(crate) use edits::{HeaderEdits, address_to};

use crate::config::{Action, Config, Pool, Redirect, Route};
use crate::protocol::failure::Failure;
use crate::protocol::local_response::LocalResponse;
use crate::request::{Arrival, Received};
use index::RouteIndex;
use path::RoutedPath;
use variables::Variables;

#[derive(Default)]
pub(crate) struct Router {
    /// The routes are in order of precedence.
    routes: Vec<Arc<Route>>,
    /// For each route, the index of its pool.
    pool_of_route: Vec<Option<usize>>,
    pools: Vec<Arc<Pool>>,
    as_sent: RouteIndex,
    /// The routes for listeners with `decode_paths`, if there are any.
    decoded: Option<RouteIndex>,
    /// The routes by each decoding of their paths. It is built only if some route is a guard.
    for_guards: Option<RouteIndex>,
}

pub(crate) struct Decision<'a> {
    pub route: Option<&'a Arc<Route>>,
    /// The index of the pool, or the response that Ringway gives itself.
    pub pool: Result<usize, LocalResponse>,
    /// This is `None` when no rule changes the request or its response.
    pub edits: Option<Box<HeaderEdits>>,
}

impl Router {
    pub(crate) fn new(config: &Config) -> Self {
        let mut routes = config.routes.clone();
        routes.sort_by_key(|route| route.precedence());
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
            decoded: config.listeners.iter().any(|it| it.decode_paths).then(|| {
                RouteIndex::new(&routes, |path| [normalize::decoded_but_for_slashes(path)].into())
            }),
            for_guards: has_guards.then(|| RouteIndex::new(&routes, decodings)),
            pool_of_route: routes.iter().map(pool_of).collect(),
            routes,
            pools: config.pools.clone(),
        }
    }

    #[inline]
    pub(crate) fn decide(&self, request: &Received, arrival: &Arrival) -> Decision<'_> {
        match arrival.default_pool {
            Some(pool)
                if self.routes.is_empty()
                    && self.pools[pool].rules.is_empty()
                    && arrival.listener.is_transparent() =>
            {
                Decision { route: None, pool: Ok(pool), edits: None }
            }
            _ => self.decide_by_routes(request, arrival),
        }
    }

    fn decide_by_routes(&self, request: &Received, arrival: &Arrival) -> Decision<'_> {
        let listener = arrival.listener;
        let path = RoutedPath::new(request.head.uri.path().as_bytes(), listener.decode_paths);
        let found = match listener.access.permits(request.origin.ip) {
            true => self.find(request, arrival, &path),
            false => Err(Failure::Forbidden),
        };
        let route = found.ok().flatten().map(|index| &self.routes[index]);
        let variables = Variables::new(request, arrival, route.map(Arc::as_ref), &path);
        let pool = found.map_err(LocalResponse::from).and_then(|found| {
            let redirect = match route {
                Some(route) if !route.access.permits(request.origin.ip) => {
                    return Err(Failure::Forbidden.into());
                }
                Some(route) => match &route.action {
                    Action::Pool(_) => None,
                    Action::Redirect(to) => Some(to),
                    Action::Respond { status, body } => {
                        return Err(LocalResponse::new(*status, "respond", body.clone()));
                    }
                },
                None => listener.redirect.as_ref(),
            };
            match redirect {
                Some(to) => Err(redirect_response(to, &variables)),
                None => self.pool_for(found, arrival).ok_or_else(|| Failure::NoRoute.into()),
            }
        });
        let rules = [
            listener.rules_for_untrusted.as_ref().filter(|_| request.origin.relayed.is_none()),
            Some(&listener.rules),
            pool.as_ref().ok().map(|&pool| &self.pools[pool].rules),
            route.map(|route| &*route.rules),
        ];
        let prefix = route.filter(|_| pool.is_ok()).and_then(|route| path.prefix_change(route));
        Decision { route, pool, edits: HeaderEdits::of(rules, prefix, variables) }
    }

    fn pool_for(&self, route: Option<usize>, arrival: &Arrival) -> Option<usize> {
        route.map_or(arrival.default_pool, |index| self.pool_of_route[index])
    }

    /// Returns the index of the route that the request matches, or of a guard that stops it.
    fn find(
        &self,
        request: &Received,
        arrival: &Arrival,
        path: &RoutedPath,
    ) -> Result<Option<usize>, Failure> {
        let listener = arrival.listener;
        let index =
            self.decoded.as_ref().filter(|_| listener.decode_paths).unwrap_or(&self.as_sent);
        let found = index.find(
            request.host_name(),
            &path.matched,
            |regex| regex.is_match(&path.matched),
            |index| conditions::are_met(&self.routes[index].conditions, request, listener),
        );
        let Some(for_guards) = &self.for_guards else { return Ok(found) };
        let other_hosts = match self.pool_for(found, arrival) {
            Some(pool) if !request.checked.has_host => guard::upstream_hosts(&self.pools[pool]),
            _ => normalize::other_host(request.host_name()).into_iter().collect(),
        };
        Ok(guard::find(&self.routes, for_guards, found, request, listener, &other_hosts)?.or(found))
    }
}

fn redirect_response(to: &Redirect, variables: &Variables) -> LocalResponse {
    let Some(location) = redirect::location(to, |part| variables.value(part)) else {
        return Failure::BadHost.into();
    };
    let mut response = LocalResponse::new(to.status, "redirect", Default::default());
    response.0.headers.insert(header::LOCATION, location);
    response
}
