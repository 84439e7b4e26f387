//! What can be looked up, and what a look-up yields.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use hickory_proto::rr::Name;

use crate::config::HostPort;

#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Query {
    Host(String),
    Srv(String),
}

/// Sorted, so that the order of records changes nothing.
pub(crate) type Addresses = BTreeSet<IpAddr>;

/// A host query fills `addresses`, and an SRV query `targets`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Answer {
    pub addresses: Addresses,
    pub targets: BTreeMap<HostPort, Addresses>,
    /// The name that had the records, with its search domain.
    pub full_name: Option<Name>,
}

impl Query {
    pub(crate) fn name(&self) -> &str {
        match self {
            Self::Host(name) | Self::Srv(name) => name,
        }
    }
}

impl Answer {
    pub(crate) fn is_empty(&self) -> bool {
        self.addresses.is_empty() && self.targets.is_empty()
    }

    pub(crate) fn has_target(&self, host: &str) -> bool {
        let mut from_host = self.targets.range(HostPort { host: host.to_owned(), port: 0 }..);
        from_host.next().is_some_and(|(target, _)| target.host == host)
    }
}
