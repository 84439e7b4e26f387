//! Joins the files of a configuration into one, and checks the rules that span files.

use std::collections::hash_map::{Entry, HashMap};
use std::hash::Hash;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::address::overlap;
use super::document::Document;
use super::files;
use super::listener::{self, Listener};
use super::names::DefinedNames;
use super::pool::{self, Pool};
use super::problem::{Problem, Problems};
use super::route::{self, Route};
use super::route_warnings::{self, WrittenRoute};
use super::server::{self, Server};
use super::value::{Section, Value};

pub(crate) struct Config {
    pub server: Server,
    pub admin: Option<SocketAddr>,
    pub listeners: Vec<Arc<Listener>>,
    pub routes: Vec<Arc<Route>>,
    /// The pools are sorted by name.
    pub pools: Vec<Arc<Pool>>,
    /// Settings that are valid but probably do not do what their writer meant.
    pub warnings: Vec<Problem>,
}

impl Config {
    /// Reads a directory of `*.toml` or one file. Listeners are optional, so that a pool's file
    /// can be inspected alone.
    pub(crate) fn load(path: &Path) -> Result<Self, Problems> {
        merge(files::read(path)?)
    }

    /// Finds `state_dir` even if other settings have errors, as they may while a proxy runs.
    pub(crate) fn state_dir_in(path: &Path) -> Result<Option<PathBuf>, Problems> {
        match read(&files::read(path)?).server.state_dir {
            Some(state_dir) => Ok(Some(state_dir)),
            None => Self::load(path).map(|_| None),
        }
    }

    pub(crate) fn pool(&self, name: &str) -> Option<&Arc<Pool>> {
        Some(&self.pools[self.pool_index(name)?])
    }

    pub(crate) fn pool_index(&self, name: &str) -> Option<usize> {
        self.pools.binary_search_by(|pool| pool.name.as_str().cmp(name)).ok()
    }

    /// The certificate and key files that were read along with the configuration.
    pub(crate) fn tls_files(&self) -> Vec<PathBuf> {
        let listeners = self.listeners.iter().flat_map(|listener| &listener.tls);
        let pools = self.pools.iter().flat_map(|pool| &pool.tls);
        let served = listeners.clone().flat_map(|tls| &tls.certificates);
        let presented = served.chain(pools.clone().flat_map(|tls| &tls.identity));
        let roots = listeners.flat_map(|tls| &tls.client_ca).chain(pools.flat_map(|tls| &tls.ca));
        let others = roots.chain(self.server.store.iter().flat_map(|store| &store.files));
        let api = self.server.kubernetes.iter().flat_map(|api| &api.tls);
        let others = others.chain(api.flat_map(|tls| &tls.ca));
        presented
            .flat_map(|presented| [&presented.cert, &presented.key])
            .chain(others)
            .cloned()
            .collect()
    }
}

/// Where a running proxy gets its configuration, at start and at every reload.
#[derive(Clone)]
pub(crate) enum Source {
    Files(PathBuf),
    Text { name: PathBuf, text: String },
}

impl Source {
    /// Loads a configuration for serving, which needs at least one listener.
    pub(crate) fn load(&self) -> Result<Config, Problems> {
        let (path, config) = match self {
            Self::Files(path) => (path, Config::load(path)?),
            Self::Text { name, text } => {
                (name, merge(vec![Document::decode(name.clone(), text.as_bytes())])?)
            }
        };
        if config.listeners.is_empty() {
            let hint = "there is no listener; add [[listener]] with address = \"127.0.0.1:8080\"";
            return Err(Problem::in_file(path, hint).into());
        }
        Ok(config)
    }
}

pub(super) fn merge(documents: Vec<Document>) -> Result<Config, Problems> {
    let mut config = read(&documents);
    let mut errors = Vec::new();
    let mut unlisted = 0;
    for document in &documents {
        let mut found = document.errors.take();
        found.sort_by_key(|problem| problem.excerpt.as_ref().map(|at| (at.line, at.column)));
        unlisted += document.error_count.get() - found.len();
        errors.extend(found);
        config.warnings.extend(document.warnings.take());
    }
    if let Some(last) = errors.last().filter(|_| unlisted > 0) {
        errors.push(Problem::in_file(&last.file, format!("and {unlisted} more errors")));
    }
    let only_redirects =
        !config.listeners.is_empty() && config.listeners.iter().all(|it| it.redirect.is_some());
    let is_idle = config.pools.is_empty() && config.routes.is_empty() && !only_redirects;
    if let Some(first) = documents.first().filter(|_| errors.is_empty() && is_idle) {
        let hint = "there is no pool; add [pool.web] with upstreams = [\"127.0.0.1:9001\"]";
        errors.push(Problem::in_file(&first.path, hint));
    }
    if errors.is_empty() { Ok(config) } else { Err(Problems(errors)) }
}

/// Reads as much as possible, so that one run reports every error. The result is complete only if
/// no document has recorded an error.
fn read(documents: &[Document]) -> Config {
    let parsed: Vec<_> = documents.iter().map(Document::parse).collect();
    let roots: Vec<Section> = (documents.iter().zip(&parsed))
        .filter_map(|(document, root)| Some(Value::root(document, root.as_ref()?)))
        .filter_map(|root| root.table(&["server", "admin", "listener", "route", "pool"]))
        .collect();
    let all = |key| roots.iter().filter_map(move |root| root.get(key));

    let pool_values: Vec<Value> = all("pool").flat_map(Value::named).collect();
    let complete = roots.len() == documents.len();
    let names = pool_values.iter().map(|value| value.name.trim()).collect();
    let names = DefinedNames { kind: "pool", names, complete };
    let listener_values: Vec<Value> = all("listener").flat_map(Value::items).collect();
    let listener_names = listener_names(&listener_values, complete);
    let route_values: Vec<Value> = all("route").flat_map(Value::items).collect();
    let mut addresses = ListenAddresses::new();
    let listeners = (listener_values.iter())
        .filter_map(|&value| {
            let listener = listener::read(value, &names, !route_values.is_empty())?;
            add_address(&mut addresses, listener.address, value);
            Some(Arc::new(listener))
        })
        .collect::<Vec<Arc<Listener>>>();
    let admin = only(all("admin"), "[admin]").and_then(|value| {
        server::read_admin(value).inspect(|address| add_address(&mut addresses, *address, value))
    });
    Config {
        server: only(all("server"), "[server]").and_then(server::read).unwrap_or_default(),
        admin,
        routes: read_routes(&route_values, &names, &listener_names, &listeners),
        listeners,
        pools: read_pools(&pool_values),
        warnings: Vec::new(),
    }
}

fn read_pools(values: &[Value]) -> Vec<Arc<Pool>> {
    let mut names = Unique::new("this pool");
    let mut cookies = HashMap::new();
    let mut pools = Vec::new();
    for &value in values {
        names.insert(value.name.trim(), value);
        let Some(pool) = pool::read(value) else { continue };
        if let Some(pin) = &pool.pin
            && let Some(other) = cookies.insert(pin.cookie.clone(), value.name)
        {
            value.warn(format!(
                "pool {other:?} also pins with the cookie {:?}; if both serve one host they \
                 overwrite each other's pins, so give each its own",
                pin.cookie
            ));
        }
        pools.push(Arc::new(pool));
    }
    pools.sort_by(|a, b| a.name.cmp(&b.name));
    super::hold_groups::check(values, &pools);
    pools
}

fn listener_names<'a>(listeners: &[Value<'a>], complete: bool) -> DefinedNames<'a> {
    let mut seen = Unique::new("a listener of this name");
    for &listener in listeners {
        if let Some(name) = listener.raw().get("name").and_then(|name| name.get_ref().as_str()) {
            seen.insert(name.trim(), listener);
        }
    }
    // A file that is inspected alone may name the listeners of another.
    let complete = complete && !listeners.is_empty();
    DefinedNames { kind: "listener named", names: seen.first.into_keys().collect(), complete }
}

fn read_routes(
    values: &[Value],
    pools: &DefinedNames,
    listener_names: &DefinedNames,
    listeners: &[Arc<Listener>],
) -> Vec<Arc<Route>> {
    let mut seen = Unique::new("a route for this host and path");
    let mut room = route::MAX_COMBINATIONS;
    let mut routes = Vec::new();
    for &value in values {
        for route in route::read(value, pools, listener_names, &mut room).into_iter().flatten() {
            seen.insert((route.host.clone(), route.path.clone(), route.conditions.clone()), value);
            routes.push(WrittenRoute { route: Arc::new(route), value });
        }
    }
    route_warnings::check(&routes, listeners);
    routes.into_iter().map(|written| written.route).collect()
}

fn only<'a>(values: impl Iterator<Item = Value<'a>>, what: &'static str) -> Option<Value<'a>> {
    let mut seen = Unique::new(what);
    values.for_each(|value| seen.insert((), value));
    seen.first.remove(&())
}

/// The addresses that are listened on, by port.
type ListenAddresses<'a> = HashMap<u16, Vec<(SocketAddr, Value<'a>)>>;

fn add_address<'a>(addresses: &mut ListenAddresses<'a>, address: SocketAddr, value: Value<'a>) {
    // Port 0 asks for any free port, so it can be given many times.
    if address.port() == 0 {
        return;
    }
    let others = addresses.entry(address.port()).or_default();
    match others.iter().find(|(other, _)| overlap(*other, address)) {
        Some((other, first)) => value.error(format!(
            "{address} overlaps {other}, already given in {}; keep one ([::] takes IPv4 too)",
            first.place()
        )),
        None => others.push((address, value)),
    }
}

/// Refuses the second of two things that must be unique, and names both places.
struct Unique<'a, K> {
    what: &'static str,
    first: HashMap<K, Value<'a>>,
}

impl<'a, K: Hash + Eq> Unique<'a, K> {
    fn new(what: &'static str) -> Self {
        Self { what, first: HashMap::new() }
    }

    fn insert(&mut self, key: K, value: Value<'a>) {
        match self.first.entry(key) {
            Entry::Vacant(entry) => drop(entry.insert(value)),
            Entry::Occupied(first) => {
                let first = first.get().place();
                value.error(format!("{} is already given in {first}; keep one", self.what));
            }
        }
    }
}
