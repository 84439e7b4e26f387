//! An application's servers behind one Ringway or two, and what an operator does to them.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::process::Output;

use rustix::process::Signal;
use serde_json::Value;
use testkit::{Ringway, eventually, run};
use tokio::task::JoinHandle;

use super::balancer::Balancer;
use crate::apps::program::{Program, Server};
use crate::apps::recipe::Recipe;

/// A test ends before Redis first saves, so after a kill it comes back empty.
const REDIS: &str = "redis-server --bind {host} --port {port}";

pub struct Deployment {
    pub replicas: Vec<Ringway>,
    /// Leads to every replica.
    balancer: Balancer,
    /// For sessions that begin while the store is dead, which only one replica can know.
    outage_balancer: Balancer,
    store: Option<Server>,
    store_is_dead: bool,
    recipe: Recipe,
    servers: Vec<Server>,
    /// The pool's upstreams, each with its further settings.
    listed: Vec<(&'static str, &'static str)>,
}

impl Deployment {
    /// With `a`, `b` and `c` in the pool, and `d` to spare. Several replicas share a store.
    pub async fn start(server: &Program, recipe: Recipe, replicas: usize) -> Self {
        let store = match replicas {
            1 => None,
            _ => Some(Server::start("store", &Program::system(REDIS, "redis-server")).await),
        };
        let mut deployment = Self {
            replicas: Vec::new(),
            balancer: Balancer::start(&[]).await,
            outage_balancer: Balancer::start(&[]).await,
            store,
            store_is_dead: false,
            recipe,
            servers: Server::several(&["a", "b", "c", "d"], server).await,
            listed: vec![("a", ""), ("b", ""), ("c", "")],
        };
        for _ in 0..replicas {
            deployment.replicas.push(Ringway::start(&deployment.config()).await);
        }
        deployment.wait_for_store().await;
        deployment.send_to(&deployment.addresses());
        deployment
    }

    fn config(&self) -> String {
        let entry = |&(name, more)| self.servers[self.index(name)].entry(more);
        let mut server =
            "[server]\nshutdown_timeout = \"1s\"\naccess_log = \"access.log\"\n".to_owned();
        server += "state_dir = \"state\"\n";
        if let Some(store) = &self.store {
            server += &format!("store = \"redis://{}/0\"\n", store.address());
        }
        let settings =
            "upstream_header = 'X-Upstream'\nhealth = { interval = '500ms', timeout = '20s' }";
        self.recipe
            .clone()
            .with(settings)
            .config(self.listed.iter().map(entry))
            .replace("[server]\n", &server)
    }

    fn index(&self, name: &str) -> usize {
        self.servers.iter().position(|server| server.name == name).unwrap()
    }

    fn addresses(&self) -> Vec<SocketAddr> {
        self.replicas.iter().map(Ringway::address).collect()
    }

    fn send_to(&self, replicas: &[SocketAddr]) {
        self.balancer.send_to(replicas);
        self.outage_balancer.send_to(replicas);
    }

    /// Where new sessions connect.
    pub fn address(&self) -> SocketAddr {
        if self.store_is_dead { self.outage_balancer.address } else { self.balancer.address }
    }

    /// The replicas that must know every session.
    pub fn replicas_that_know_all(&self) -> &[Ringway] {
        if self.store_is_dead { &self.replicas[..1] } else { &self.replicas }
    }

    pub async fn add(&mut self, name: &'static str) {
        self.listed.push((name, ""));
        self.reload().await;
        self.wait_for_health(name, true).await;
    }

    pub async fn drain(&mut self, name: &str) {
        self.listed.iter_mut().find(|entry| entry.0 == name).unwrap().1 = "drain = true";
        self.reload().await;
    }

    /// The server keeps running, so it is for Ringway to end its streams.
    pub async fn remove(&mut self, name: &str) {
        self.listed.retain(|entry| entry.0 != name);
        self.reload().await;
    }

    pub async fn keep_only_the_key(&mut self) {
        self.recipe = self.recipe.key_alone();
        self.reload().await;
    }

    async fn reload(&self) {
        for replica in &self.replicas {
            replica.reload(&self.config()).await;
        }
    }

    pub async fn kill(&mut self, name: &str) {
        let index = self.index(name);
        self.servers[index].kill().await;
        self.wait_for_health(name, false).await;
    }

    /// As a deploy does, without a look at what Ringway makes of it.
    pub async fn restart(&mut self, name: &str) {
        let index = self.index(name);
        self.servers[index].kill().await;
        self.servers[index].restart().await;
    }

    pub async fn recover(&mut self, name: &str) {
        let index = self.index(name);
        self.servers[index].restart().await;
        self.wait_for_health(name, true).await;
    }

    async fn wait_for_health(&self, name: &str, healthy: bool) {
        for replica in &self.replicas {
            replica.wait_for_health(name, healthy).await;
        }
    }

    pub async fn kill_store(&mut self) {
        self.outage_balancer.send_to(&self.addresses()[..1]);
        self.store.as_mut().unwrap().kill().await;
        self.store_is_dead = true;
        self.wait_for_store().await;
    }

    /// `outage_balancer` keeps to the first replica until one is restarted, so that the other can
    /// learn of its sessions only from the store.
    pub async fn restart_store(&mut self) {
        self.store.as_mut().unwrap().restart().await;
        self.store_is_dead = false;
        self.wait_for_store().await;
    }

    async fn wait_for_store(&self) {
        let up = Vec::from_iter(self.store.as_ref().map(|_| f64::from(!self.store_is_dead)));
        for replica in &self.replicas {
            let shown = async || replica.metrics().await.values("ringway_store_up", &[]) == up;
            eventually(&format!("ringway_store_up to be {up:?}"), shown).await;
        }
    }

    /// The balancers give it no more connections.
    pub fn withdraw_replica(&self, index: usize) {
        let mut others = self.addresses();
        others.remove(index);
        self.send_to(&others);
    }

    /// Stops it, and gives the balancers a new process in its place.
    pub async fn restart_replica(&mut self, index: usize) {
        let mut old = self.replicas.remove(index);
        old.signal(Signal::TERM);
        assert!(old.exit().await.success());
        self.replicas.insert(index, Ringway::start(&self.config()).await);
        self.send_to(&self.addresses());
    }

    /// Starts `ringway upgrade` for every replica.
    pub fn upgrade_in_background(&self) -> Vec<JoinHandle<Output>> {
        let upgrade = |replica: &Ringway| {
            let directory = replica.directory.path().to_owned();
            tokio::spawn(async move { run(&directory, &["upgrade", "--config", "."], b"").await })
        };
        self.replicas.iter().map(upgrade).collect()
    }

    /// The lines of the access logs that tell of an error.
    pub fn failed_requests(&self) -> Vec<Value> {
        let lines = self.replicas.iter().flat_map(access_log);
        lines.filter(|line| line["status"].as_u64().unwrap() >= 400).collect()
    }

    /// How many keys are in the access log of every replica.
    pub fn keys_seen_by_all(&self) -> usize {
        let keys = |replica: &Ringway| -> HashSet<String> {
            let lines = access_log(replica).into_iter();
            lines.filter_map(|line| Some(line["key_hash"].as_str()?.to_owned())).collect()
        };
        self.replicas.iter().map(keys).reduce(|a, b| &a & &b).unwrap().len()
    }
}

fn access_log(replica: &Ringway) -> Vec<Value> {
    let log = std::fs::read_to_string(replica.path("access.log")).unwrap();
    log.lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
}
