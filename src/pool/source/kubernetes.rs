//! Upstreams from Kubernetes: `discover_kubernetes`.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::{LocalBoxFuture, join_all};
use tokio::sync::Notify;
use tracing::{info, warn};

use super::interface::{Availability, MemberSource, MemberSpec, Role, SourceChanges};
use crate::config::{
    Address, Config, Dns, KubernetesApi, Pool, ServiceName, ServicePort, UpstreamEntry,
    UpstreamSource,
};
use crate::kubernetes::{self, Client, Observer, Pod, Readiness, Slices, Timing};
use crate::net::Task;
use crate::pool::history::Reason;

/// There is one watch for each Service, however many pools use it.
#[derive(Default)]
pub(crate) struct KubernetesSource {
    services: RefCell<BTreeMap<ServiceName, Rc<WatchedService>>>,
    watches: RefCell<BTreeMap<ServiceName, Watch>>,
    /// The process has followed its first configuration.
    has_started: Cell<bool>,
}

struct Watch {
    api: Option<KubernetesApi>,
    dns: Dns,
    _task: Task,
}

/// What is known of one Service. It lasts through reloads.
struct WatchedService {
    name: String,
    /// The ports that the configuration asks for.
    ports: RefCell<BTreeSet<ServicePort>>,
    slices: RefCell<Slices>,
    /// For each port, the address that each pod was last given as a member.
    member_addresses: RefCell<BTreeMap<ServicePort, BTreeSet<SocketAddr>>>,
    changes: SourceChanges,
    /// Notified at each answer and each failure.
    attempted: Notify,
    is_listed: Cell<bool>,
    /// Every configuration since the process started has had it.
    is_from_start: Cell<bool>,
    failures: Cell<u64>,
    /// What was last logged, so that nothing is logged twice in a row.
    failure: RefCell<Option<String>>,
    problem: RefCell<Option<String>>,
}

impl MemberSource for KubernetesSource {
    fn members(&self, entry: &UpstreamEntry) -> Vec<MemberSpec> {
        let UpstreamSource::Kubernetes { service, port } = &entry.source else { return Vec::new() };
        let Some(service) = self.services.borrow().get(service).cloned() else { return Vec::new() };
        service.pods(port).into_iter().map(|pod| member(pod, entry.weight.into())).collect()
    }

    /// Only new Services are waited for, so that an outage of the API holds up no reload.
    fn follow<'a>(
        &'a self,
        config: &'a Config,
        changes: &'a SourceChanges,
    ) -> LocalBoxFuture<'a, ()> {
        let mut services = BTreeMap::new();
        let mut watches = BTreeMap::new();
        let mut new = Vec::new();
        for (name, ports) in services_of(&config.pools) {
            let service = self.services.borrow().get(&name).cloned().unwrap_or_else(|| {
                let service = Rc::new(WatchedService::new(&name, changes.clone()));
                new.push(service.clone());
                service
            });
            service.member_addresses.borrow_mut().retain(|port, _| ports.contains(port));
            service.ports.replace(ports);
            service.log_problem();
            let running = self.watches.borrow_mut().remove(&name).filter(|watch| {
                watch.api == config.server.kubernetes && watch.dns == config.server.dns
            });
            let watch = running.unwrap_or_else(|| Watch::start(config, &name, service.clone()));
            watches.insert(name.clone(), watch);
            services.insert(name, service);
        }
        if !self.has_started.replace(true) {
            new.iter().for_each(|service| service.is_from_start.set(true));
        }
        self.services.replace(services);
        self.watches.replace(watches);
        Box::pin(async move {
            join_all(new.iter().map(|service| service.attempted.notified())).await;
        })
    }

    /// A command that was meant only to read files must not use an account that nobody named.
    fn look_up<'a>(
        &'a self,
        config: &'a Config,
        pools: &'a [Arc<Pool>],
    ) -> LocalBoxFuture<'a, Vec<String>> {
        let look_ups = services_of(pools).into_iter().map(move |(name, ports)| async move {
            if config.server.kubernetes.is_none() {
                return Some(format!(
                    "Service {name}: this command asks the Kubernetes API only if [server] has \
                     `kubernetes`"
                ));
            }
            let service = WatchedService::new(&name, SourceChanges::new(Reason::Kubernetes));
            service.ports.replace(ports);
            let cause = match kubernetes::list(&mut client(config, &name)).await {
                Ok(slices) => {
                    service.slices.replace(slices);
                    service.find_problem()
                }
                Err(cause) => Some(cause),
            };
            self.services.borrow_mut().insert(name.clone(), Rc::new(service));
            cause.map(|cause| format!("Service {name}: {cause}"))
        });
        Box::pin(async move { join_all(look_ups).await.into_iter().flatten().collect() })
    }

    /// A Service that a reload adds does not count. All replicas get that reload at once, and none
    /// would be left ready.
    fn awaited(&self) -> Option<String> {
        let services = self.services.borrow();
        let unlisted =
            services.values().find(|it| it.is_from_start.get() && !it.is_listed.get())?;
        Some(format!("the Kubernetes API to list Service {}", unlisted.name))
    }

    fn count_kubernetes_failures(&self, counts: &mut BTreeMap<String, u64>) {
        let services = self.services.borrow();
        counts.extend(services.values().map(|it| (it.name.clone(), it.failures.get())));
    }
}

fn services_of(pools: &[Arc<Pool>]) -> BTreeMap<ServiceName, BTreeSet<ServicePort>> {
    let mut services = BTreeMap::<_, BTreeSet<_>>::new();
    for entry in pools.iter().flat_map(|pool| &pool.upstreams) {
        if let UpstreamSource::Kubernetes { service, port } = &entry.source {
            services.entry(service.clone()).or_default().insert(port.clone());
        }
    }
    services
}

fn client(config: &Config, name: &ServiceName) -> Client {
    Client::new(config.server.kubernetes.clone(), config.server.dns.clone(), name.clone())
}

fn member(Pod { name, addresses, readiness }: Pod, mut role: Role) -> MemberSpec {
    role.availability = match readiness {
        Readiness::NotReady => Availability::NotReady,
        Readiness::Terminating if !role.is_draining() => Availability::Terminating,
        Readiness::Terminating | Readiness::Ready => role.availability,
    };
    MemberSpec { name, address: Address::Ip(addresses[0]), host: None, resolved: addresses, role }
}

impl Watch {
    fn start(config: &Config, name: &ServiceName, service: Rc<WatchedService>) -> Self {
        let client = client(config, name);
        let _task = Task::spawn(async move {
            match kubernetes::follow(client, &*service, Timing::DEFAULT).await {}
        });
        Self { api: config.server.kubernetes.clone(), dns: config.server.dns.clone(), _task }
    }
}

impl WatchedService {
    fn new(name: &ServiceName, changes: SourceChanges) -> Self {
        Self {
            name: name.to_string(),
            ports: RefCell::default(),
            slices: RefCell::default(),
            member_addresses: RefCell::default(),
            changes,
            attempted: Notify::new(),
            is_listed: Cell::new(false),
            is_from_start: Cell::new(false),
            failures: Cell::new(0),
            failure: RefCell::default(),
            problem: RefCell::default(),
        }
    }

    /// A pod that gains an address family keeps its first address, because a member with another
    /// address is another server, whose streams would be closed.
    fn pods(&self, port: &ServicePort) -> Vec<Pod> {
        let mut pods = kubernetes::pods(&self.slices.borrow(), port);
        let mut by_port = self.member_addresses.borrow_mut();
        let known = by_port.entry(port.clone()).or_default();
        for pod in &mut pods {
            pod.addresses.sort_by_key(|address| !known.contains(address));
        }
        *known = pods.iter().map(|pod| pod.addresses[0]).collect();
        pods
    }

    /// A likely mistake in the Service's name or in a port.
    fn find_problem(&self) -> Option<String> {
        let slices = self.slices.borrow();
        if slices.is_empty() {
            return Some("it has no EndpointSlice; check its name and namespace".to_owned());
        }
        self.ports.borrow().iter().find_map(|port| kubernetes::port_problem(&slices, port))
    }

    fn log_problem(&self) {
        let problem = self.find_problem().filter(|_| self.is_listed.get());
        if self.problem.replace(problem.clone()) != problem
            && let Some(problem) = problem
        {
            warn!(service = self.name, "a Kubernetes Service gives no upstreams: {problem}");
        }
    }
}

impl Observer for WatchedService {
    fn slices(&self) -> &RefCell<Slices> {
        &self.slices
    }

    fn updated(&self, has_changed: bool) {
        self.is_listed.set(true);
        self.log_problem();
        self.attempted.notify_one();
        if has_changed {
            self.changes.send_replace(Reason::Kubernetes);
        }
    }

    fn watching(&self) {
        if self.failure.take().is_some() {
            info!(service = self.name, "the Kubernetes API works again");
        }
    }

    fn failed(&self, cause: String) {
        self.failures.update(|failures| failures + 1);
        if self.failure.borrow().as_ref() != Some(&cause) {
            warn!(
                service = self.name,
                "the Kubernetes API failed, so the last known pods stay: {cause}"
            );
        }
        self.failure.replace(Some(cause));
        self.attempted.notify_one();
    }
}
