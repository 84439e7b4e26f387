//! A running proxy, and an operator's changes to it, each made in that proxy's own way.

use std::net::SocketAddr;

use testkit::backend_process::BackendProcess;
use testkit::{Ringway, eventually, get, stdout};

use crate::configs::{Config, Job, Kind, Server};
use crate::other_proxy::{OtherProxy, Program};

pub struct Proxy {
    pub address: SocketAddr,
    process: Process,
    config: Config,
}

enum Process {
    Ringway(Ringway),
    Nginx(OtherProxy),
    HaProxy(OtherProxy),
}

impl Proxy {
    pub async fn start(kind: Kind, job: Job, backends: &[BackendProcess]) -> Self {
        let config = Config::new(kind, job, backends);
        let (address, text) = (config.listener.address, config.text());
        let other = async |program| OtherProxy::start(program, &text, address).await;
        let process = match kind {
            Kind::Ringway => Process::Ringway(Ringway::start(&text).await),
            Kind::Nginx => Process::Nginx(other(Program::Nginx).await),
            Kind::HaProxy => Process::HaProxy(other(Program::HaProxy).await),
        };
        Self { address, process, config }
    }

    pub fn ringway(&self) -> Option<&Ringway> {
        match &self.process {
            Process::Ringway(ringway) => Some(ringway),
            Process::Nginx(_) | Process::HaProxy(_) => None,
        }
    }

    /// Gives the first upstream `weight`, and says whether the proxy took the file.
    pub async fn reweight(&mut self, weight: usize, broken: bool) -> bool {
        self.config.servers[0].weight = weight;
        self.try_reload(if broken { "no_such_setting here;\n" } else { "" }).await
    }

    /// Returns once new keys reach `backend`.
    pub async fn add(&mut self, backend: &BackendProcess) {
        let (server, name) = (Server::of(backend), backend.name);
        let addition = format!("add server web/{}", server.for_haproxy());
        self.config.servers.push(server);
        match &self.process {
            Process::HaProxy(haproxy) => {
                haproxy.command(&addition, "New server registered.").await;
                haproxy.command(&format!("enable health web/{name}"), "").await;
                haproxy.command(&format!("enable server web/{name}"), "").await;
            }
            Process::Ringway(_) | Process::Nginx(_) => assert!(self.try_reload("").await),
        }
        let mut probes = (0..).map(|number| format!("probe-{number}"));
        eventually("a key to reach the new upstream", async || {
            get(self.address, "/", &[("x-user", &probes.next().unwrap())]).await.text() == name
        })
        .await;
    }

    pub async fn set_draining(&mut self, name: &str, is_draining: bool) {
        match &self.process {
            Process::Ringway(ringway) => {
                let args: &[&str] =
                    if is_draining { &["drain", name] } else { &["undrain", name, "--wait"] };
                stdout(ringway.command(args).await);
            }
            Process::Nginx(_) => {
                let server = self.config.servers.iter_mut().find(|server| server.name == name);
                server.unwrap().is_draining = is_draining;
                assert!(self.try_reload("").await);
            }
            Process::HaProxy(haproxy) => {
                let state = if is_draining { "drain" } else { "ready" };
                haproxy.command(&format!("set server web/{name} state {state}"), "").await;
            }
        }
    }

    /// Has the proxy start its binary anew, as it would a new release.
    pub async fn upgrade(&mut self) {
        match &mut self.process {
            Process::Ringway(ringway) => ringway.upgrade().await,
            Process::Nginx(other) | Process::HaProxy(other) => other.upgrade().await,
        }
    }

    async fn try_reload(&self, appended: &str) -> bool {
        let text = self.config.text() + appended;
        match &self.process {
            Process::Ringway(ringway) => ringway.try_reload(&text).await,
            Process::Nginx(other) | Process::HaProxy(other) => other.try_reload(&text).await,
        }
    }
}
