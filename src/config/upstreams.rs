//! A pool's `upstreams` list.

use std::collections::HashMap;

use super::address::{self, Address, HostPort, Written};
use super::kubernetes::{self, ServiceName, ServicePort};
use super::value::{Section, Value};
use crate::ring::MAX_POINTS;

const KEYS: &[&str] = &[
    "name",
    "address",
    "discover",
    "discover_srv",
    "discover_kubernetes",
    "weight",
    "drain",
    "backup",
];
const SOURCES: [&str; 4] = ["address", "discover", "discover_srv", "discover_kubernetes"];
pub(crate) const MAX_NAME_BYTES: usize = 300;

#[derive(Debug)]
pub(crate) struct UpstreamEntry {
    pub source: UpstreamSource,
    pub weight: Weight,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Weight {
    pub given: u32,
    pub drain: bool,
    pub backup: bool,
}

impl Weight {
    /// The upstream's weight while it is up, which is zero if it is draining.
    pub(crate) fn offered(self) -> u32 {
        if self.drain { 0 } else { self.given }
    }
}

/// The upstreams that an entry stands for.
#[derive(Debug)]
pub(crate) enum UpstreamSource {
    One {
        name: String,
        address: Address,
    },
    /// There is one upstream for each A or AAAA record.
    Discover(HostPort),
    /// There is one upstream for each SRV target.
    DiscoverSrv(String),
    /// There is one upstream for each pod of the Service.
    Kubernetes {
        service: ServiceName,
        port: ServicePort,
    },
}

pub(super) fn read(pool: &Section, points_per_weight: u32) -> Option<Vec<UpstreamEntry>> {
    let list = pool.required("upstreams", "[\"127.0.0.1:9001\"]")?;
    let tls = pool.get("tls");
    let has_server_name = tls.is_some_and(|tls| tls.raw().get("server_name").is_some());
    let has_health_port = pool.get("health").is_some_and(|it| it.raw().get("port").is_some());
    let mut names = HashMap::new();
    let entries = list.list(|value| {
        let entry = read_entry(value, tls.is_some())?;
        if let UpstreamSource::One { name, address } = &entry.source {
            if let Some(first) = names.insert(name.clone(), value) {
                let first = first.place();
                value.error(format!("the name {name:?} is a duplicate of {first}; rename one"));
            }
            if has_health_port && matches!(address, Address::Unix(_)) {
                value.error("a Unix socket has no port to check; delete `port` from `health`");
            }
            if tls.is_some() && !has_server_name && matches!(address, Address::Unix(_)) {
                value.error("a Unix socket has no name to verify; add `server_name` to `tls`");
            }
        }
        Some(entry)
    })?;

    let weight: u64 = entries.iter().map(|entry| u64::from(entry.weight.given)).sum();
    let points = weight * u64::from(points_per_weight);
    if points > MAX_POINTS {
        return list.refuse(format!(
            "the pool would have {points} points, and the most is 4,000,000; \
             lower the weights or `points_per_weight`"
        ));
    }
    if entries.is_empty() {
        return list.refuse("the list is empty; add an address such as \"127.0.0.1:9001\"");
    }
    if entries.iter().all(|entry| entry.weight.offered() == 0) {
        list.warn("every upstream is draining or has weight 0, so no key has an owner");
    }
    Some(entries)
}

fn read_entry(value: Value, tls: bool) -> Option<UpstreamEntry> {
    let address =
        |value: Value| value.parse(|text| address::upstream(text, tls, value.directory()));
    if !value.raw().is_table() {
        let Written { address, text: name } = address(value)?;
        return Some(UpstreamEntry {
            source: UpstreamSource::One { name, address },
            weight: Weight { given: 1, drain: false, backup: false },
        });
    }
    let table = value.table(KEYS)?;
    let weight = table.or("weight", 1, |value| value.integer(0..=1000));
    let drain = table.or("drain", false, Value::boolean);
    let backup = table.or("backup", false, Value::boolean);
    let given_name = table.optional("name", |value| value.parse(name));
    let given: Vec<Value> = SOURCES.into_iter().filter_map(|key| table.get(key)).collect();
    let [given] = given[..] else {
        return value.refuse(
            "give exactly one of `address`, `discover`, `discover_srv` and `discover_kubernetes`",
        );
    };
    let source = match given.name {
        "address" => {
            let Written { address, text } = address(given)?;
            UpstreamSource::One { name: given_name.unwrap_or(text), address }
        }
        _ if given_name.is_some() => {
            return value
                .refuse("discovered upstreams are named by their records or pods; drop `name`");
        }
        "discover" => match address(given)?.address {
            Address::Host(name) => UpstreamSource::Discover(name),
            _ => return given.refuse("this needs a DNS name and a port; else use `address`"),
        },
        "discover_srv" => UpstreamSource::DiscoverSrv(given.parse(address::dns_name)?),
        _ => {
            let (service, port) = given.parse(kubernetes::parse_service)?;
            UpstreamSource::Kubernetes { service, port }
        }
    };
    Some(UpstreamEntry { source, weight: Weight { given: weight, drain, backup } })
}

/// A pool's or an upstream's name, which has to fit in a header and in a log line.
pub(super) fn name(text: &str) -> Result<String, String> {
    if text.is_empty() || text.len() > MAX_NAME_BYTES || text.contains(char::is_control) {
        return Err(format!("a name has 1 to {MAX_NAME_BYTES} bytes and no control characters"));
    }
    Ok(text.to_owned())
}
