//! Turns `*.toml` files into validated settings. Nothing here changes while the proxy runs.

mod access;
mod address;
mod balance;
mod conditions;
mod directive_hints;
mod document;
mod files;
#[cfg(fuzzing)]
#[path = "../fuzz/config.rs"]
pub mod fuzz;
mod health;
mod hold;
mod hold_groups;
mod key;
mod key_options;
mod kubernetes;
mod learn;
mod listener;
mod load;
mod names;
mod path_search;
mod pattern;
mod pool;
mod problem;
mod redirect;
mod route;
mod route_overlap;
mod route_warnings;
mod rules;
mod scalar;
mod server;
mod store;
mod template;
mod tls;
mod upstreams;
mod value;

pub use address::{Address, HostPort, overlap};
pub use balance::{Balance, Keyless, MissingKey};
pub use conditions::{Conditions, FieldMatch};
pub use files::list as list_files;
pub use health::{Expect, HealthCheck, Probe};
pub use hold::{Holding, OnMove};
pub use key::{KeyPart, KeySource, KeySpec};
pub use key_options::KeyOptions;
pub use kubernetes::{KubernetesApi, ServiceName, ServicePort};
pub use learn::{Learn, LearnSource};
pub use listener::Listener;
pub use load::{Config, Source};
pub use pattern::Pattern;
pub use pool::{MaxLoad, Pool, SameSite};
pub use problem::{Problems, suggest};
pub use redirect::Redirect;
pub use route::{Action, HostPattern, PathPattern, Route};
pub use rules::{HeaderRules, Rule};
pub use scalar::parse_duration;
pub use server::{AccessLog, Dns, Server};
pub use store::{Sentinels, StoreLocation, StoreSettings};
pub use template::Part;
pub use tls::UpstreamTls;
pub use upstreams::{Entry, MAX_NAME_BYTES, Protocol, UpstreamSource, Weight};

pub use crate::tls::subject_of;
