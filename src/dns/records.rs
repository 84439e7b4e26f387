//! What a nameserver's reply says.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::{Name, RData, Record, RecordType};

use super::answer::Addresses;
use crate::config::HostPort;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum RecordData {
    Address(IpAddr),
    /// Priority and weight are left out: Kubernetes changes every weight when a pod joins.
    Target(HostPort),
}

pub(crate) struct Records {
    pub items: BTreeSet<RecordData>,
    /// The addresses that came along with SRV records, by host.
    pub additional: BTreeMap<String, Addresses>,
    /// The end of the reply's chain of CNAME records.
    pub alias: Option<Name>,
    pub ttl: Duration,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum NameserverError {
    #[error("there is no such name")]
    NoSuchName,
    /// The server replied, but could not or would not say.
    #[error("{0}")]
    Declined(String),
    #[error("{0}")]
    NoReply(String),
}

impl Records {
    pub(crate) fn read(
        reply: &Message,
        kind: RecordType,
        server: SocketAddr,
    ) -> Result<Self, NameserverError> {
        match reply.metadata.response_code {
            ResponseCode::NoError if is_referral(reply) => {
                return Err(NameserverError::Declined(format!(
                    "{server} does not do recursive look-ups"
                )));
            }
            ResponseCode::NoError => {}
            ResponseCode::NXDomain => return Err(NameserverError::NoSuchName),
            code => return Err(NameserverError::Declined(format!("{server} answered \"{code}\""))),
        }
        let wanted = reply.answers.iter().filter(|record| record.record_type() == kind);
        let mut additional = BTreeMap::<_, Addresses>::new();
        let mut ttl = reply.answers.iter().map(|record| record.ttl).min().unwrap_or(u32::MAX);
        for record in reply.additionals.iter().filter(|_| kind == RecordType::SRV) {
            if let Some(ip) = record.data.ip_addr() {
                additional.entry(host_of(&record.name)).or_default().insert(ip);
                ttl = ttl.min(record.ttl);
            }
        }
        let alias = reply.answers.iter().rev().find_map(|record| match &record.data {
            RData::CNAME(alias) => Some(alias.0.clone()),
            _ => None,
        });
        let ttl = Duration::from_secs(ttl.into());
        Ok(Self { items: wanted.filter_map(item_of).collect(), additional, alias, ttl })
    }

    pub(crate) fn add(&mut self, more: Self) {
        self.items.extend(more.items);
        self.additional.extend(more.additional);
        self.ttl = self.ttl.min(more.ttl);
    }

    pub(crate) fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.items.iter().filter_map(|item| match item {
            RecordData::Address(ip) => Some(*ip),
            RecordData::Target(_) => None,
        })
    }

    pub(crate) fn targets(&self) -> impl Iterator<Item = &HostPort> {
        self.items.iter().filter_map(|item| match item {
            RecordData::Target(target) => Some(target),
            RecordData::Address(_) => None,
        })
    }
}

/// A referral names other servers to ask, and says nothing of the name itself.
fn is_referral(reply: &Message) -> bool {
    let cites = |kind| reply.authorities.iter().any(|record| record.record_type() == kind);
    let knows = reply.metadata.authoritative || reply.metadata.recursion_available;
    reply.answers.is_empty() && !knows && cites(RecordType::NS) && !cites(RecordType::SOA)
}

fn item_of(record: &Record) -> Option<RecordData> {
    match &record.data {
        RData::SRV(srv) if srv.target.is_root() => None,
        RData::SRV(srv) => {
            Some(RecordData::Target(HostPort { host: host_of(&srv.target), port: srv.port }))
        }
        data => data.ip_addr().map(RecordData::Address),
    }
}

fn host_of(name: &Name) -> String {
    name.to_ascii().trim_end_matches('.').to_ascii_lowercase()
}
