//! One look-up. Whatever part of it fails is filled in from the last good answer.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use hickory_proto::rr::{Name, RecordType};

use super::answer::{Addresses, Answer, Query};
use super::hosts::Hosts;
use super::nameserver::Question;
use super::records::RecordData;
use super::resolv_conf::ResolvConf;
use super::search::{SearchResult, search};
use super::system_file::SystemFile;
use crate::config::Dns;

const MIN_TTL: Duration = Duration::from_secs(1);
const MAX_TTL: Duration = Duration::from_secs(300);
const HOSTS_FILE_TTL: Duration = Duration::from_secs(5);
const TARGETS_AT_ONCE: usize = 16;

pub(crate) struct Resolver {
    /// What `[server]` sets in place of the system's settings.
    overrides: Dns,
    resolv_conf: SystemFile<ResolvConf>,
    hosts: SystemFile<Hosts>,
}

/// After an `error`, `answer` is the last good one, whole or in part.
pub(crate) struct Resolution {
    pub answer: Answer,
    pub ttl: Duration,
    pub error: Option<String>,
}

/// The system's files, as they are for one look-up.
struct SystemFiles<'a> {
    settings: &'a ResolvConf,
    hosts: &'a Hosts,
}

impl Resolver {
    pub(crate) fn new(settings: Dns) -> Self {
        let resolv_conf = SystemFile::new("/etc/resolv.conf");
        Self { overrides: settings, resolv_conf, hosts: SystemFile::new("/etc/hosts") }
    }

    pub(crate) async fn resolve(&self, query: &Query, last_good: &Answer) -> Resolution {
        let settings =
            self.resolv_conf.current(|text| ResolvConf::of_process(text, &self.overrides));
        let (settings, hosts) = match (settings, self.hosts.current(Hosts::parse)) {
            (Ok(settings), Ok(hosts)) => (settings, hosts),
            (Err(error), _) | (_, Err(error)) => return Resolution::failed(last_good, error),
        };
        let lookup = SystemFiles { settings: &settings, hosts: &hosts };
        let resolution = match query {
            Query::Host(name) => lookup.host(name, last_good, true).await,
            Query::Srv(name) => lookup.service(name, last_good).await,
        };
        Resolution { ttl: resolution.ttl.clamp(MIN_TTL, MAX_TTL), ..resolution }
    }
}

impl SystemFiles<'_> {
    async fn host(&self, name: &str, last: &Answer, may_be_sampled: bool) -> Resolution {
        let addresses = self.hosts.addresses(name);
        if !addresses.is_empty() {
            let answer = Answer { addresses, ..Answer::default() };
            return Resolution { answer, ttl: HOSTS_FILE_TTL, error: None };
        }
        let kinds = [RecordType::A, RecordType::AAAA];
        let kinds = if self.settings.no_aaaa { &kinds[..1] } else { &kinds[..] };
        let known = |kind| {
            let is_of_kind = move |ip: &IpAddr| ip.is_ipv4() == (kind == RecordType::A);
            last.addresses.iter().copied().filter(is_of_kind)
        };
        let questions = |name: &Name| {
            let question = |&kind| {
                let known = known(kind).map(RecordData::Address).collect();
                Question { name: name.clone(), kind, known, may_be_sampled }
            };
            kinds.iter().map(question).collect()
        };
        let found = match search(self.settings, name, last.full_name.as_ref(), questions).await {
            Ok(Some(found)) => found,
            Ok(None) => return Resolution::failed(last, format!("{name} has no A or AAAA record")),
            Err(error) => return Resolution::failed(last, format!("{name}: {error}")),
        };
        let mut resolution = Resolution::empty(found.full_name);
        for (reply, &kind) in found.replies.into_iter().zip(kinds) {
            match reply {
                Ok(records) => {
                    resolution.answer.addresses.extend(records.addresses());
                    resolution.ttl = resolution.ttl.min(records.ttl);
                }
                // Many servers fail on AAAA for a name that has only A records.
                Err(_) if kind == RecordType::AAAA && known(kind).next().is_none() => {}
                Err(failure) => {
                    resolution.answer.addresses.extend(known(kind));
                    resolution.error = Some(format!("{name}: {failure}"));
                }
            }
        }
        resolution
    }

    async fn service(&self, name: &str, last: &Answer) -> Resolution {
        let questions = |name: &Name| {
            let known: BTreeSet<RecordData> =
                last.targets.keys().cloned().map(RecordData::Target).collect();
            vec![Question {
                name: name.clone(),
                kind: RecordType::SRV,
                known,
                may_be_sampled: true,
            }]
        };
        let SearchResult { full_name, replies } =
            match search(self.settings, name, last.full_name.as_ref(), questions).await {
                Ok(Some(found)) => found,
                Ok(None) => return Resolution::failed(last, format!("{name} has no SRV record")),
                Err(error) => return Resolution::failed(last, format!("{name}: {error}")),
            };
        let mut resolution = Resolution::empty(full_name);
        for records in replies.iter().flatten() {
            let lookups = records.targets().map(|target| async move {
                let (given, known) =
                    (records.additional.get(&target.host), last.targets.get(target));
                (target, self.target(&target.host, given, known).await)
            });
            let mut lookups = stream::iter(lookups).buffer_unordered(TARGETS_AT_ONCE);
            while let Some((target, found)) = lookups.next().await {
                resolution.ttl = resolution.ttl.min(records.ttl).min(found.ttl);
                resolution.error = resolution.error.or(found.error);
                resolution.answer.targets.insert(target.clone(), found.answer.addresses);
            }
        }
        resolution
    }

    /// Addresses that were `given` with the SRV records save a look-up, which a forwarder might
    /// not even pass on: Consul's targets are in another zone than its services.
    async fn target(
        &self,
        host: &str,
        given: Option<&Addresses>,
        known: Option<&Addresses>,
    ) -> Resolution {
        let answer = |addresses: Option<&Addresses>| Answer {
            addresses: addresses.cloned().unwrap_or_default(),
            ..Answer::default()
        };
        if given.is_some() && self.hosts.addresses(host).is_empty() {
            return Resolution { answer: answer(given), ttl: MAX_TTL, error: None };
        }
        self.host(&format!("{host}."), &answer(known), false).await
    }
}

impl Resolution {
    fn empty(full_name: Name) -> Self {
        let answer = Answer { full_name: Some(full_name), ..Answer::default() };
        Self { answer, ttl: MAX_TTL, error: None }
    }

    fn failed(last_good: &Answer, error: String) -> Self {
        Self { answer: last_good.clone(), ttl: MAX_TTL, error: Some(error) }
    }
}
