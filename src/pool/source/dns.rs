//! Upstreams from DNS: an `address` with a host name, `discover` and `discover_srv`.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{LocalBoxFuture, join_all};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};
use tracing::{info, warn};

use super::interface::{Availability, MemberSource, MemberSpec, SourceChanges};
use crate::config::{Address, Config, Dns, HostPort, Pool, UpstreamEntry, UpstreamSource};
use crate::dns::{Addresses, Answer, Query, Resolver};
use crate::net::Task;
use crate::pool::history::Reason;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(8);
/// A request for an early look-up that comes this long after the last is about a new failure.
const NEW_FAILURE_AFTER: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct DnsSource {
    settings: RefCell<Dns>,
    names: RefCell<BTreeMap<Query, Rc<WatchedName>>>,
    tasks: Cell<Vec<Task>>,
}

/// What is known of one name. It lasts through reloads.
#[derive(Clone, Default)]
struct WatchedName {
    answer: RefCell<Answer>,
    failures: Cell<u64>,
    failures_in_a_row: Cell<u32>,
    refresh_wanted: Rc<Notify>,
}

impl MemberSource for DnsSource {
    fn members(&self, entry: &UpstreamEntry) -> Vec<MemberSpec> {
        let Some(query) = query_for(entry) else { return Vec::new() };
        let name = self.names.borrow().get(&query).cloned().unwrap_or_default();
        members_of(entry, &name.answer.borrow())
    }

    /// Every name is looked up again, but only new ones are waited for, so that a DNS outage holds
    /// up no reload.
    fn follow<'a>(
        &'a self,
        config: &'a Config,
        changes: &'a SourceChanges,
    ) -> LocalBoxFuture<'a, ()> {
        Box::pin(async move {
            let settings = &config.server.dns;
            let old_settings = self.settings.replace(settings.clone());
            let resolver = Rc::new(Resolver::new(settings.clone()));
            let entries = config.pools.iter().flat_map(|pool| &pool.upstreams);
            let queries: BTreeSet<Query> = entries.filter_map(query_for).collect();
            let started = queries.into_iter().map(|query| async {
                let known = self.names.borrow().get(&query).cloned();
                let (name, wait) = match known {
                    Some(name) if *settings == old_settings => (name, Duration::ZERO),
                    known => {
                        // A copy, since the old task still writes what the old nameservers say.
                        let name = known.as_deref().cloned().unwrap_or_default();
                        if settings.search_domains != old_settings.search_domains {
                            name.answer.borrow_mut().full_name = None;
                        }
                        let wait = name.refresh(&resolver, &query).await;
                        (Rc::new(name), wait)
                    }
                };
                let task =
                    name.clone().repeat(wait, resolver.clone(), query.clone(), changes.clone());
                ((query, name), Task::spawn(task))
            });
            let (names, tasks) = join_all(started).await.into_iter().unzip();
            self.names.replace(names);
            self.tasks.set(tasks);
        })
    }

    /// An `address` is left alone, since its answer does not decide which members there are.
    fn look_up<'a>(
        &'a self,
        config: &'a Config,
        pools: &'a [Arc<Pool>],
    ) -> LocalBoxFuture<'a, Vec<String>> {
        Box::pin(async move {
            let entries = pools.iter().flat_map(|pool| &pool.upstreams);
            let discovered =
                entries.filter(|entry| !matches!(entry.source, UpstreamSource::One { .. }));
            let queries: BTreeSet<Query> = discovered.filter_map(query_for).collect();
            let resolver = Resolver::new(config.server.dns.clone());
            let look_ups = queries.into_iter().map(|query| async {
                let outcome = resolver.resolve(&query, &Answer::default()).await;
                let error = outcome.error.filter(|_| outcome.answer.is_empty());
                let name = WatchedName { answer: outcome.answer.into(), ..WatchedName::default() };
                self.names.borrow_mut().insert(query, Rc::new(name));
                error
            });
            join_all(look_ups).await.into_iter().flatten().collect()
        })
    }

    /// However often this is called, look-ups are a second apart, and up to eight seconds while
    /// the answer stays the same.
    fn refresh_soon(&self, host: &str) {
        for (query, name) in self.names.borrow().iter() {
            let leads_to_host = match query {
                Query::Host(name) => name == host,
                Query::Srv(_) => name.answer.borrow().has_target(host),
            };
            if leads_to_host {
                name.refresh_wanted.notify_one();
            }
        }
    }

    fn count_dns_failures(&self, counts: &mut BTreeMap<String, u64>) {
        for (query, name) in self.names.borrow().iter() {
            *counts.entry(query.name().to_owned()).or_default() += name.failures.get();
        }
    }
}

fn query_for(entry: &UpstreamEntry) -> Option<Query> {
    match &entry.source {
        UpstreamSource::One { address: Address::Host(name), .. }
        | UpstreamSource::Discover(name) => Some(Query::Host(name.host.clone())),
        UpstreamSource::DiscoverSrv(name) => Some(Query::Srv(name.clone())),
        _ => None,
    }
}

/// The members that `entry` stands for, given the answer to its query.
pub(crate) fn members_of(entry: &UpstreamEntry, answer: &Answer) -> Vec<MemberSpec> {
    let spec = |name, address, host: &HostPort, resolved| {
        let host = Some(host.host.clone());
        MemberSpec { name, address, host, resolved, role: entry.weight.into() }
    };
    let with_port = |addresses: &Addresses, name: &HostPort| -> Vec<SocketAddr> {
        addresses.iter().map(|&ip| (ip, name.port).into()).collect()
    };
    match &entry.source {
        UpstreamSource::One { name, address: address @ Address::Host(host) } => {
            vec![spec(name.clone(), address.clone(), host, with_port(&answer.addresses, host))]
        }
        UpstreamSource::Discover(host) => (with_port(&answer.addresses, host).into_iter())
            .map(|found| spec(found.to_string(), Address::Ip(found), host, vec![found]))
            .collect(),
        UpstreamSource::DiscoverSrv(_) => (answer.targets.iter())
            .map(|(target, addresses)| {
                let address = Address::Host(target.clone());
                let mut spec =
                    spec(address.to_string(), address, target, with_port(addresses, target));
                if addresses.is_empty() && !spec.role.is_draining() {
                    spec.role.availability = Availability::NotReady;
                }
                spec
            })
            .collect(),
        _ => Vec::new(),
    }
}

impl WatchedName {
    async fn repeat(
        self: Rc<Self>,
        mut wait: Duration,
        resolver: Rc<Resolver>,
        query: Query,
        changes: SourceChanges,
    ) {
        let mut least_wait = FIRST_RETRY;
        loop {
            let since = Instant::now();
            let wanted = async {
                sleep(least_wait).await;
                self.refresh_wanted.notified().await;
            };
            let is_still_failing =
                timeout(wait, wanted).await.is_ok() && since.elapsed() < NEW_FAILURE_AFTER;
            let before = self.answer.borrow().clone();
            wait = self.refresh(&resolver, &query).await;
            let is_new = *self.answer.borrow() != before;
            let was_in_vain = is_still_failing && !is_new;
            least_wait = if was_in_vain { (least_wait * 2).min(LAST_RETRY) } else { FIRST_RETRY };
            if is_new {
                changes.send_replace(Reason::Dns);
            }
        }
    }

    /// Looks the name up, and returns how long to wait before the next look-up.
    async fn refresh(&self, resolver: &Resolver, query: &Query) -> Duration {
        let last_good = self.answer.borrow().clone();
        let outcome = resolver.resolve(query, &last_good).await;
        self.answer.replace(outcome.answer);

        let earlier_failures = self.failures_in_a_row.take();
        let Some(error) = outcome.error else {
            if earlier_failures > 0 {
                info!(name = query.name(), "DNS look-ups work again");
            }
            return outcome.ttl;
        };
        if earlier_failures == 0 {
            warn!(
                name = query.name(),
                "DNS look-up failed, so the last good answer stays: {error}"
            );
        }
        self.failures.update(|failures| failures + 1);
        self.failures_in_a_row.set(earlier_failures.saturating_add(1));
        let backoff = FIRST_RETRY * 2u32.pow(earlier_failures.min(8));
        backoff.min(LAST_RETRY).min(outcome.ttl)
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use hickory_proto::op::Message;
    use hickory_proto::rr::rdata::SRV;
    use hickory_proto::rr::{Name, RData, Record};
    use tokio::net::UdpSocket;

    use super::*;
    use crate::config;

    /// Answers with a long TTL, and notes when it was asked.
    async fn serve_srv(socket: UdpSocket, asked: Rc<RefCell<Vec<Instant>>>) {
        let (mut buffer, pod) = ([0; 512], Name::from_ascii("pod.test.").unwrap());
        while let Ok((length, peer)) = socket.recv_from(&mut buffer).await {
            asked.borrow_mut().push(Instant::now());
            let mut reply = Message::from_vec(&buffer[..length]).unwrap().into_response();
            let srv = RData::SRV(SRV::new(0, 0, 80, pod.clone()));
            reply.add_answer(Record::from_rdata(reply.queries[0].name().clone(), 600, srv));
            let address = RData::A(Ipv4Addr::LOCALHOST.into());
            reply.add_additional(Record::from_rdata(pod.clone(), 600, address));
            socket.send_to(&reply.to_vec().unwrap(), peer).await.unwrap();
        }
    }

    #[test]
    fn the_look_ups_of_a_failing_upstream_come_early_and_ever_further_apart() {
        crate::net::runtime().unwrap().block_on(async {
            let (socket, asked) = (UdpSocket::bind("127.0.0.1:0").await.unwrap(), Rc::default());
            let text = format!(
                "[server]\nnameservers = [\"{}\"]\n[[listener]]\naddress = \"127.0.0.1:0\"\n\
                 [pool.web]\nupstreams = [{{ discover_srv = \"_http._tcp.app.test.\" }}]",
                socket.local_addr().unwrap()
            );
            let _server = Task::spawn(serve_srv(socket, Rc::clone(&asked)));
            let config = config::Source::Text { name: "test".into(), text }.load().ok().unwrap();
            let source = DnsSource::default();
            source.follow(&config, &SourceChanges::new(Reason::Dns)).await;
            let failing = async {
                while asked.borrow().len() < 3 {
                    source.refresh_soon("pod.test");
                    sleep(Duration::from_millis(5)).await;
                }
            };
            timeout(Duration::from_secs(30), failing).await.unwrap();
            let asked = asked.borrow();
            assert!(asked[1] - asked[0] >= FIRST_RETRY && asked[2] - asked[1] >= FIRST_RETRY * 2);
        });
    }
}
