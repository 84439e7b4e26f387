//! The upstreams that a pool's entries stand for, given what DNS has answered.

use std::collections::HashSet;
use std::net::SocketAddr;

use tracing::warn;

use crate::config::{Address, Entry, HostPort, Pool, UpstreamSource, Weight};
use crate::dns::{Addresses, Answer, Answers, Query};
use crate::ring::MAX_POINTS;
use crate::ring::movement::Shares;

pub struct MemberSpec {
    pub name: String,
    pub address: Address,
    /// The DNS name that led to this upstream.
    pub host: Option<String>,
    pub resolved: Vec<SocketAddr>,
    pub weight: Weight,
}

/// Listed upstreams in their order, then discovered ones. A listed upstream hides a discovered one
/// of the same name, which is how one of those is drained or reweighted.
pub fn expand(pool: &Pool, answers: &Answers) -> Vec<MemberSpec> {
    let (listed, discovered): (Vec<&Entry>, _) =
        pool.upstreams.iter().partition(|entry| matches!(entry.source, UpstreamSource::One { .. }));
    let none = Answer::default();
    let mut names = HashSet::new();
    let mut specs: Vec<MemberSpec> = (listed.into_iter().chain(discovered))
        .flat_map(|entry| {
            let answer = Query::of(&entry.source).and_then(|query| answers.get(&query));
            specs_of(entry, answer.unwrap_or(&none))
        })
        .filter(|spec| names.insert(spec.name.clone()))
        .collect();

    let (found, mut points) = (specs.len(), 0);
    specs.retain(|spec| {
        points += u64::from(spec.weight.given) * u64::from(pool.points_per_weight);
        points <= MAX_POINTS
    });
    if specs.len() < found {
        let left_out = found - specs.len();
        warn!(pool = pool.name, left_out, "DNS gave more upstreams than 4,000,000 points allow");
    }
    specs
}

fn specs_of(entry: &Entry, answer: &Answer) -> Vec<MemberSpec> {
    let spec = |name, address, host: Option<&HostPort>, resolved| {
        let host = host.map(|name| name.host.clone());
        MemberSpec { name, address, host, resolved, weight: entry.weight }
    };
    let with_port = |addresses: &Addresses, name: &HostPort| -> Vec<SocketAddr> {
        addresses.iter().map(|&ip| (ip, name.port).into()).collect()
    };
    match &entry.source {
        UpstreamSource::One { name, address } => {
            let (host, resolved) = match address {
                Address::Ip(address) => (None, vec![*address]),
                Address::Host(host) => (Some(host), with_port(&answer.addresses, host)),
                Address::Unix(_) => (None, Vec::new()),
            };
            vec![spec(name.clone(), address.clone(), host, resolved)]
        }
        UpstreamSource::Discover(host) => (with_port(&answer.addresses, host).into_iter())
            .map(|found| spec(found.to_string(), Address::Ip(found), Some(host), vec![found]))
            .collect(),
        UpstreamSource::DiscoverSrv(_) => (answer.targets.iter())
            .map(|(target, addresses)| {
                let address = Address::Host(target.clone());
                spec(address.to_string(), address, Some(target), with_port(addresses, target))
            })
            .collect(),
    }
}

/// The fraction of the keys that each weight calls for.
pub fn target_shares<'a>(weights: impl Iterator<Item = (&'a str, u32)> + Clone) -> Shares {
    let total: f64 = weights.clone().map(|(_, weight)| f64::from(weight)).sum();
    let weighted = weights.filter(|&(_, weight)| weight > 0);
    weighted.map(|(name, weight)| (name.to_owned(), f64::from(weight) / total)).collect()
}
