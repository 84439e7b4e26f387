//! Gets all of a name's records from one server.
//!
//! Over UDP, Consul sends a few shuffled records and does not say that there are more. So a reply
//! with records is checked over TCP, and where that fails, by drawing more samples.

use std::collections::BTreeSet;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use hickory_proto::op::{self, Edns, Message};
use hickory_proto::rr::{Name, RecordType};
use tokio::time::timeout;

use super::records::{NameserverError, RecordData, Records};
use super::resolv_conf::ResolvConf;
use super::transport;

const EDNS_BYTES: u16 = 1232;
/// The limit for checking a reply over TCP. It is short, because every look-up waits this long
/// where a firewall drops TCP.
const CHECK_TIMEOUT: Duration = Duration::from_secs(1);
/// Consul sends this many records by default. Without TCP, a reply with fewer is taken as whole.
const SMALLEST_SAMPLE: usize = 3;
const MAX_SAMPLES: usize = 1000;
/// The accepted chance that sampling overlooks a given record.
const ACCEPTED_MISS_CHANCE: f64 = 1e-9;

pub(crate) struct Question {
    pub name: Name,
    pub kind: RecordType,
    /// The last good answer.
    pub known: BTreeSet<RecordData>,
    /// Whether the server may send only some of the records. An SRV target is one machine, so no.
    pub may_be_sampled: bool,
}

pub(crate) struct Nameserver<'a> {
    pub address: SocketAddr,
    pub settings: &'a ResolvConf,
}

impl Nameserver<'_> {
    pub(crate) async fn ask(&self, question: &Question) -> Result<Records, NameserverError> {
        let first = if self.settings.tcp_only { None } else { self.over_udp(question).await? };
        let Some(first) = first else {
            return self.over_tcp(question, self.settings.timeout).await;
        };
        if first.items.is_empty() || !question.may_be_sampled {
            return Ok(first);
        }
        match self.over_tcp(question, CHECK_TIMEOUT).await {
            Ok(whole) if !whole.items.is_empty() => Ok(whole),
            _ if first.items.len() < SMALLEST_SAMPLE => Ok(first),
            _ => self.complete(first, question).await,
        }
    }

    async fn complete(
        &self,
        mut seen: Records,
        question: &Question,
    ) -> Result<Records, NameserverError> {
        let sampling = timeout(self.settings.timeout, self.sample(&mut seen, question)).await;
        // A partial answer is used only if there is no earlier one to keep.
        if sampling == Ok(true) || question.known.is_empty() {
            return Ok(seen);
        }
        let server = self.address;
        Err(NameserverError::Declined(format!(
            "{server} may have left records out, and fails over TCP"
        )))
    }

    /// Adds to `seen` until it is the known answer, or another record would have shown by now.
    /// Says whether it got that far.
    async fn sample(&self, seen: &mut Records, question: &Question) -> bool {
        let (size, mut chance_of_more) = (seen.items.len() as f64, 1.0);
        for _ in 0..MAX_SAMPLES {
            if seen.items == question.known || chance_of_more < ACCEPTED_MISS_CHANCE {
                return true;
            }
            let Ok(Some(sample)) = self.over_udp(question).await else { break };
            let count = seen.items.len();
            seen.add(sample);
            let chance_of_a_miss = 1.0 - size / (count + 1) as f64;
            chance_of_more =
                if seen.items.len() > count { 1.0 } else { chance_of_more * chance_of_a_miss };
        }
        false
    }

    /// `None` if the server says that the reply is too long.
    async fn over_udp(&self, question: &Question) -> Result<Option<Records>, NameserverError> {
        let query = self.query(question);
        let exchange = transport::over_udp(self.address, &query);
        let reply = self.within(self.settings.timeout, "UDP", exchange).await?;
        reply.map(|reply| Records::read(&reply, question.kind, self.address)).transpose()
    }

    async fn over_tcp(
        &self,
        question: &Question,
        limit: Duration,
    ) -> Result<Records, NameserverError> {
        let query = self.query(question);
        let reply = self.within(limit, "TCP", transport::over_tcp(self.address, &query)).await?;
        Records::read(&reply, question.kind, self.address)
    }

    async fn within<T>(
        &self,
        limit: Duration,
        protocol: &str,
        exchange: impl Future<Output = io::Result<T>>,
    ) -> Result<T, NameserverError> {
        let result = timeout(limit, exchange).await.unwrap_or(Err(io::ErrorKind::TimedOut.into()));
        result.map_err(|error| {
            NameserverError::NoReply(format!(
                "no reply from {} over {protocol}: {error}",
                self.address
            ))
        })
    }

    fn query(&self, question: &Question) -> Message {
        let mut query = Message::query();
        query.metadata.recursion_desired = true;
        query.add_query(op::Query::query(question.name.clone(), question.kind));
        if self.settings.edns {
            query.edns.insert(Edns::new()).set_max_payload(EDNS_BYTES);
        }
        query
    }
}
