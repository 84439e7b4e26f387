//! Names to addresses: single look-ups, and watches that repeat them.

mod client;
mod nameserver;
mod records;
mod resolver;
mod settings;
mod system_file;
mod transport;
mod watch;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;

use hickory_resolver::proto::rr::Name;

pub use resolver::Resolver;
pub use watch::Watches;

use crate::config::{Address, HostPort, Pool, UpstreamSource};

#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Query {
    Host(String),
    Srv(String),
}

/// Sorted, so that the order of records changes nothing.
pub type Addresses = BTreeSet<IpAddr>;

/// A host query fills `addresses`, and an SRV query `targets`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Answer {
    pub addresses: Addresses,
    pub targets: BTreeMap<HostPort, Addresses>,
    /// The name that had the records, with its search domain.
    full_name: Option<Name>,
}

pub type Answers = HashMap<Query, Answer>;

impl Query {
    /// The query that an entry of `upstreams` needs, if any.
    pub fn of(members: &UpstreamSource) -> Option<Self> {
        match members {
            UpstreamSource::One { address: Address::Host(name), .. }
            | UpstreamSource::Discover(name) => Some(Self::Host(name.host.clone())),
            UpstreamSource::DiscoverSrv(name) => Some(Self::Srv(name.clone())),
            UpstreamSource::One { .. } => None,
        }
    }

    pub fn all_of(pool: &Pool) -> impl Iterator<Item = Self> {
        pool.upstreams.iter().filter_map(|entry| Self::of(&entry.source))
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Host(name) | Self::Srv(name) => name,
        }
    }
}

impl Answer {
    pub fn is_empty(&self) -> bool {
        self.addresses.is_empty() && self.targets.is_empty()
    }

    fn has_target(&self, host: &str) -> bool {
        let mut from_host = self.targets.range(HostPort { host: host.to_owned(), port: 0 }..);
        from_host.next().is_some_and(|(target, _)| target.host == host)
    }
}
