//! Upstreams that the configuration gives by IP address or by Unix socket.

use super::interface::{MemberSource, MemberSpec};
use crate::config::{Address, UpstreamEntry, UpstreamSource};

pub(crate) struct FixedSource;

impl MemberSource for FixedSource {
    fn members(&self, entry: &UpstreamEntry) -> Vec<MemberSpec> {
        let UpstreamSource::One { name, address } = &entry.source else { return Vec::new() };
        let resolved = match address {
            Address::Ip(address) => vec![*address],
            Address::Unix(_) => Vec::new(),
            Address::Host(_) => return Vec::new(),
        };
        let role = entry.weight.into();
        vec![MemberSpec {
            name: name.clone(),
            address: address.clone(),
            host: None,
            resolved,
            role,
        }]
    }
}
