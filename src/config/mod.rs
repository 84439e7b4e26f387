//! Turns `*.toml` files into checked types. It holds no run-time state.

mod address;
mod conditions;
mod directive_hints;
mod document;
mod files;
#[cfg(fuzzing)]
#[path = "../fuzz/config.rs"]
pub mod fuzz;
mod health;
mod hold;
mod key;
mod listener;
mod merge;
mod pattern;
mod pool;
mod problem;
mod redirect;
mod route;
mod rules;
mod scalar;
mod server;
mod store;
mod template;
mod tls;
mod upstreams;
mod value;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use address::{Address, HostPort, overlap};
pub use conditions::{Conditions, Wanted};
pub use files::list as list_files;
pub use health::{Expect, HealthCheck, Probe};
pub use hold::{Learn, OnMove};
pub use key::{BodyPath, KeyPart, KeySource, KeySpec};
pub use listener::Listener;
pub use pattern::Pattern;
pub use pool::{Balance, MaxLoad, MissingKey, Pool, Protocol, SameSite};
pub use problem::{Problem, Problems};
pub use redirect::Redirect;
pub use route::{Action, HostPattern, PathPattern, Route};
pub use rules::{HeaderRules, Rule};
pub use server::{AccessLog, Dns, Server};
pub use store::StoreSettings;
pub use template::Part;
pub use tls::{UpstreamTls, explain_tls_error, subject_of};
pub use upstreams::{Entry, MAX_NAME_BYTES, UpstreamSource, Weight};

use document::Document;

pub struct Config {
    pub server: Server,
    pub admin: Option<SocketAddr>,
    pub listeners: Vec<Arc<Listener>>,
    pub routes: Vec<Arc<Route>>,
    /// In name order.
    pub pools: Vec<Arc<Pool>>,
    /// What is valid but probably not what was meant.
    pub warnings: Vec<Problem>,
}

impl Config {
    /// Reads a directory of `*.toml` or one file. Listeners are optional, so that a pool's file
    /// can be inspected alone.
    pub fn load(path: &Path) -> Result<Self, Problems> {
        merge::merge(files::read(path)?)
    }

    pub fn pool(&self, name: &str) -> Option<&Arc<Pool>> {
        Some(&self.pools[self.pool_index(name)?])
    }

    pub fn pool_index(&self, name: &str) -> Option<usize> {
        self.pools.binary_search_by(|pool| pool.name.as_str().cmp(name)).ok()
    }

    /// The certificate and key files that were read along with the configuration.
    pub fn tls_files(&self) -> Vec<PathBuf> {
        let listeners = self.listeners.iter().flat_map(|listener| &listener.tls);
        let pools = self.pools.iter().flat_map(|pool| &pool.tls);
        let served = listeners.clone().flat_map(|tls| &tls.certificates);
        let shown = served.chain(pools.clone().flat_map(|tls| &tls.identity));
        let roots = listeners.flat_map(|tls| &tls.client_ca).chain(pools.flat_map(|tls| &tls.ca));
        let others = roots.chain(self.server.store.iter().flat_map(|store| &store.files));
        shown.flat_map(|shown| [&shown.cert, &shown.key]).chain(others).cloned().collect()
    }
}

/// Where a running proxy gets its configuration, at start and at every reload.
#[derive(Clone)]
pub enum Source {
    Files(PathBuf),
    Text { name: PathBuf, text: String },
}

impl Source {
    /// Loads a configuration that has to be able to serve.
    pub fn load(&self) -> Result<Config, Problems> {
        let (path, config) = match self {
            Self::Files(path) => (path, Config::load(path)?),
            Self::Text { name, text } => {
                (name, merge::merge(vec![Document::decode(name.clone(), text.as_bytes())])?)
            }
        };
        if config.listeners.is_empty() {
            let mend = "there is no listener; add [[listener]] with address = \"127.0.0.1:8080\"";
            return Err(Problem::in_file(path, mend).into());
        }
        Ok(config)
    }
}
