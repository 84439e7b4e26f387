//! Plays the scheduler and the kubelet of one node: it starts a process for each pod, reports it as
//! ready, and runs its `preStop` hook before it stops it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::fs;
use std::net::Ipv4Addr;
use std::path::Path;
use std::process::Stdio;
use std::rc::Rc;
use std::time::Duration;

use serde_json::{Value, json};
use tempfile::TempDir;
use testkit::Ringway;
use testkit::kubernetes::outside_any_cluster;
use tokio::process::{Child, Command};

use super::application::Application;
use super::control_plane::{API, ControlPlane, NAMESPACE, core};

pub const NODE_IP: &str = "10.77.0.1";
pub const NETWORK: &str = "10.77.0.1/24";
/// There is no kube-proxy, so a Service's name leads straight to a pod: the store, which listens
/// on every address, or the first Ringway replica.
pub const HOSTS: &str = "127.0.0.1 localhost\n10.77.0.1 ringway-store\n10.77.0.10 ringway-admin\n";
const FIRST_RINGWAY: u8 = 10;
const FIRST_OTHER: u8 = 100;
const ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";

pub struct Kubelet<'a> {
    plane: &'a ControlPlane,
    pub replicas: RefCell<Vec<Rc<Ringway>>>,
    addresses: RefCell<Vec<Ipv4Addr>>,
    others_started: Cell<u8>,
    are_grace_periods_over: Cell<bool>,
}

#[derive(Default)]
struct RunningPod {
    application: Option<Application>,
    _process: Option<Child>,
    pre_stop: Option<Child>,
}

impl<'a> Kubelet<'a> {
    pub async fn register(plane: &'a ControlPlane) -> Self {
        plane.create("/api/v1/nodes", json!({ "metadata": { "name": "node" } })).await;
        Self {
            plane,
            replicas: RefCell::default(),
            addresses: RefCell::default(),
            others_started: Cell::new(0),
            are_grace_periods_over: Cell::new(false),
        }
    }

    /// The address of each pod of the application, also of those that have ended.
    pub fn addresses(&self) -> Vec<Ipv4Addr> {
        self.addresses.borrow().clone()
    }

    /// From now on, no `preStop` hook is waited for.
    pub fn end_grace_periods(&self) {
        self.are_grace_periods_over.set(true);
    }

    pub async fn run(&self) -> Infallible {
        let mut running = BTreeMap::new();
        loop {
            for pod in self.plane.get(&core("pods")).await["items"].as_array().unwrap() {
                let name = text(&pod["metadata"]["name"]);
                if pod["spec"]["nodeName"].is_null() {
                    running.insert(name.to_owned(), self.start(name, pod).await);
                } else if pod["metadata"]["deletionTimestamp"].is_string()
                    && let Some(process) = running.get_mut(name)
                {
                    self.terminate(name, pod, process).await;
                }
            }
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
    }

    async fn start(&self, name: &str, pod: &Value) -> RunningPod {
        let binding = json!({ "metadata": { "name": name }, "target": { "name": "node" } });
        self.plane.create(&core(&format!("pods/{name}/binding")), binding).await;
        let container = &pod["spec"]["containers"][0];
        let number = match text(&container["name"]) {
            "ringway" => FIRST_RINGWAY + self.replicas.borrow().len() as u8,
            _ => FIRST_OTHER + self.others_started.replace(self.others_started.get() + 1),
        };
        let ip = Ipv4Addr::new(10, 77, 0, number);
        let mut running = RunningPod::default();
        match text(&container["name"]) {
            "ringway" => self.start_ringway(&pod["spec"], ip).await,
            "store" => running._process = Some(spawn(&mut command(&container["args"]))),
            _ => {
                running.application = Some(Application::start(name, ip).await);
                self.addresses.borrow_mut().push(ip);
            }
        }
        let since = &pod["metadata"]["creationTimestamp"];
        let status = json!({
            "phase": "Running",
            "podIP": ip,
            "podIPs": [{ "ip": ip }],
            "conditions": [{ "type": "Ready", "status": "True", "lastTransitionTime": since }],
        });
        let path = core(&format!("pods/{name}/status"));
        self.plane.call("PATCH", &path, json!({ "status": status })).await;
        running
    }

    /// The configuration is the ConfigMap's, but for two changes. Pods here share a network
    /// namespace, so each binds its own address, and the test's users log out with DELETE.
    async fn start_ringway(&self, spec: &Value, ip: Ipv4Addr) {
        assert_eq!(spec["automountServiceAccountToken"], true);
        self.mount_account(text(&spec["serviceAccountName"])).await;
        let map = text(&spec["volumes"][0]["configMap"]["name"]);
        let map = self.plane.get(&core(&format!("configmaps/{map}"))).await;
        let config = text(&map["data"]["ringway.toml"]).replace("0.0.0.0", &ip.to_string());
        let config = config.replace("[pool.app]\n", "[pool.app]\nforget_on = ['DELETE']\n");
        let (host, port) = API.split_once(':').unwrap();
        let mut command = outside_any_cluster();
        command.env("KUBERNETES_SERVICE_HOST", host).env("KUBERNETES_SERVICE_PORT", port);
        let ringway = Ringway::spawn(TempDir::new().unwrap(), &config, command);
        ringway.ready().await;
        self.replicas.borrow_mut().push(ringway.into());
    }

    /// Gives the pods a new token of `account`. The test's `/var/run` is its own.
    async fn mount_account(&self, account: &str) {
        let path = core(&format!("serviceaccounts/{account}/token"));
        let issued = self.plane.create(&path, json!({ "spec": {} })).await;
        let directory = Path::new(ACCOUNT);
        fs::create_dir_all(directory).unwrap();
        for (file, contents) in [
            ("token", text(&issued["status"]["token"])),
            ("ca.crt", &self.plane.authority.0.pem()),
            ("namespace", NAMESPACE),
        ] {
            fs::write(directory.join(".next"), contents).unwrap();
            fs::rename(directory.join(".next"), directory.join(file)).unwrap();
        }
    }

    /// Takes the next step in ending a pod of the application.
    async fn terminate(&self, name: &str, pod: &Value, running: &mut RunningPod) {
        let container = &pod["spec"]["containers"][0];
        let hook = running.pre_stop.get_or_insert_with(|| {
            let variable = &container["env"][0];
            assert_eq!(variable["valueFrom"]["fieldRef"]["fieldPath"], "metadata.name");
            let mut hook = command(&container["lifecycle"]["preStop"]["exec"]["command"]);
            spawn(hook.env(text(&variable["name"]), name))
        });
        match hook.try_wait().unwrap() {
            Some(status) => assert!(status.success()),
            None if self.are_grace_periods_over.get() => hook.kill().await.unwrap(),
            None => return,
        }
        running.application.take().unwrap().stop().await;
        let path = core(&format!("pods/{name}"));
        self.plane.call("DELETE", &path, json!({ "gracePeriodSeconds": 0 })).await;
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn command(words: &Value) -> Command {
    let mut words = words.as_array().unwrap().iter().map(text);
    let mut command = Command::new(words.next().unwrap());
    command.args(words);
    command
}

fn spawn(command: &mut Command) -> Child {
    command.current_dir(std::env::temp_dir()).stdout(Stdio::null()).kill_on_drop(true);
    command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"))
}
