//! Finds the routes for a host and a path. The cost does not grow with the number of routes, except
//! that regular expressions are tried one by one.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::normalize::host_key;
use crate::config::{HostPattern, PathPattern, Pattern, Route};

#[derive(Default)]
pub(crate) struct RouteIndex {
    exact: LengthMap<Paths>,
    suffix: LengthMap<Paths>,
    any: Paths,
}

/// The routes of one host, by their indexes.
#[derive(Default)]
struct Paths {
    exact: LengthMap<Vec<usize>>,
    patterns: Vec<PatternRoute>,
    prefixes: LengthMap<Vec<usize>>,
    any: Vec<usize>,
}

struct PatternRoute {
    regex: Pattern,
    index: usize,
}

/// A map that skips hashing when none of its keys has the length of the one that is looked up.
#[derive(Default)]
struct LengthMap<T> {
    map: HashMap<Vec<u8>, T>,
    has_length: Vec<bool>,
}

impl RouteIndex {
    /// `routes` are in order of precedence. `forms_of` gives the forms under which a route's path
    /// is indexed.
    pub(crate) fn new(
        routes: &[Arc<Route>],
        forms_of: impl Fn(&[u8]) -> BTreeSet<Vec<u8>>,
    ) -> Self {
        let mut table = Self::default();
        for (index, route) in routes.iter().enumerate() {
            let paths = match &route.host {
                HostPattern::Exact(host) => table.exact.entry(host_key(host.as_bytes()).into()),
                HostPattern::Suffix(end) => table.suffix.entry(end.clone().into()),
                HostPattern::Any => &mut table.any,
            };
            let add = |to: &mut LengthMap<Vec<usize>>, path: &str| {
                forms_of(path.as_bytes()).into_iter().for_each(|form| to.entry(form).push(index));
            };
            match &route.path {
                PathPattern::Exact(path) => add(&mut paths.exact, path),
                PathPattern::Regex(regex) => {
                    paths.patterns.push(PatternRoute { regex: regex.clone(), index })
                }
                PathPattern::Prefix(start) if start.is_empty() => paths.any.push(index),
                PathPattern::Prefix(start) => add(&mut paths.prefixes, start),
            }
        }
        table
    }

    /// Offers each route for `host` and `path` in order of precedence, until one is accepted.
    /// `host` has no port.
    pub(crate) fn find(
        &self,
        host: &[u8],
        path: &[u8],
        matches: impl Fn(&Pattern) -> bool,
        mut accept: impl FnMut(usize) -> bool,
    ) -> Option<usize> {
        let mut among = |paths: &Paths| paths.find(path, &matches, &mut accept);
        if self.exact.map.is_empty() && self.suffix.map.is_empty() {
            return among(&self.any);
        }
        let host = host_key(host);
        let suffixes = (1..host.len()).filter(|&at| host[at] == b'.').map(|at| &host[at..]);
        (self.exact.get(&host).into_iter())
            .chain(suffixes.filter_map(|suffix| self.suffix.get(suffix)))
            .chain([&self.any])
            .find_map(among)
    }
}

impl Paths {
    fn find(
        &self,
        path: &[u8],
        matches: impl Fn(&Pattern) -> bool,
        mut accept: impl FnMut(usize) -> bool,
    ) -> Option<usize> {
        let mut first = |routes: &[usize]| routes.iter().copied().find(|&index| accept(index));
        let mut segment_ends = (1..self.prefixes.has_length.len().min(path.len() + 1))
            .rev()
            .filter(|&end| path.get(end).is_none_or(|&next| next == b'/'));
        let mut patterns = self.patterns.iter().filter(|route| matches(&route.regex));
        (self.exact.get(path).and_then(|routes| first(routes)))
            .or_else(|| patterns.find_map(|route| first(&[route.index])))
            .or_else(|| segment_ends.find_map(|end| first(self.prefixes.get(&path[..end])?)))
            .or_else(|| first(&self.any))
    }
}

impl<T: Default> LengthMap<T> {
    fn entry(&mut self, key: Vec<u8>) -> &mut T {
        self.has_length.resize(self.has_length.len().max(key.len() + 1), false);
        self.has_length[key.len()] = true;
        self.map.entry(key).or_default()
    }

    fn get(&self, key: &[u8]) -> Option<&T> {
        if *self.has_length.get(key.len())? { self.map.get(key) } else { None }
    }
}
