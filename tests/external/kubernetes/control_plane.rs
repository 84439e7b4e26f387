//! Real etcd, kube-apiserver and kube-controller-manager, with RBAC on. The ports are fixed,
//! because the network namespace is the test's own.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rcgen::KeyPair;
use serde_json::{Value, json};
use testkit::tls::{Authority, handshake, tls_client};
use testkit::{Connection, Reply};
use tokio::net::TcpStream;
use tokio::process::{Child, Command};
use tokio::time::{Instant, sleep};

pub const API: &str = "127.0.0.1:6443";
pub const NAMESPACE: &str = "shop";
const ADMIN_TOKEN: &str = "the-tests-own-administrator";
const MISSING: &str = "install etcd, kubernetes-server and kubernetes-client from conda-forge";
/// These servers are slow to start on a busy machine.
const PATIENCE: Duration = Duration::from_secs(180);

pub struct ControlPlane {
    pub authority: Authority,
    directory: PathBuf,
    servers: Vec<Child>,
}

/// As `eventually`, but it waits longer and asks less often.
pub async fn in_time(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !condition().await {
        assert!(start.elapsed() < PATIENCE, "timed out waiting for {what}");
        sleep(Duration::from_millis(200)).await;
    }
}

impl ControlPlane {
    pub async fn start(directory: &Path, node_ip: &str) -> Self {
        let authority = Authority::new("cluster", None);
        let mut plane = Self { authority, directory: directory.to_owned(), servers: Vec::new() };
        plane.write_credentials();
        plane.spawn(
            "etcd --data-dir=etcd --listen-client-urls=http://127.0.0.1:2379 \
             --advertise-client-urls=http://127.0.0.1:2379 \
             --listen-peer-urls=http://127.0.0.1:2380",
        );
        // etcd 3.4 lacks the progress notifications that WatchList needs.
        plane.spawn(&format!(
            "kube-apiserver --etcd-servers=http://127.0.0.1:2379 --bind-address=127.0.0.1 \
             --advertise-address={node_ip} --service-cluster-ip-range=10.96.0.0/24 \
             --tls-cert-file=api.pem --tls-private-key-file=api.key --cert-dir=. \
             --token-auth-file=tokens.csv --authorization-mode=RBAC \
             --service-account-issuer=https://{API} --service-account-key-file=accounts.pem \
             --service-account-signing-key-file=accounts.key \
             --disable-admission-plugins=ServiceAccount --feature-gates=WatchList=false"
        ));
        in_time("the API server", async || {
            plane.assert_running();
            let is_open = TcpStream::connect(API).await.is_ok();
            is_open && plane.request("GET", "/readyz", &Value::Null).await.status == 200
        })
        .await;
        plane.spawn(
            "kube-controller-manager --kubeconfig=kubeconfig --leader-elect=false \
             --secure-port=0 --controllers=endpointslice,deployment,replicaset",
        );
        plane.create("/api/v1/namespaces", json!({ "metadata": { "name": NAMESPACE } })).await;
        plane
    }

    fn write_credentials(&self) {
        let write = |name, text: String| fs::write(self.directory.join(name), text).unwrap();
        self.authority.write(&self.directory);
        self.authority.issue("127.0.0.1").write(&self.directory, "api");
        let accounts = KeyPair::generate().unwrap();
        write("accounts.key", accounts.serialize_pem());
        write("accounts.pem", accounts.public_key_pem());
        write("tokens.csv", format!("{ADMIN_TOKEN},admin,1,system:masters\n"));
        let cluster =
            json!({ "server": format!("https://{API}"), "certificate-authority": "ca.pem" });
        let context = json!({ "cluster": "test", "user": "admin", "namespace": NAMESPACE });
        let kubeconfig = json!({
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{ "name": "test", "cluster": cluster }],
            "users": [{ "name": "admin", "user": { "token": ADMIN_TOKEN } }],
            "contexts": [{ "name": "test", "context": context }],
            "current-context": "test",
        });
        write("kubeconfig", kubeconfig.to_string());
    }

    fn spawn(&mut self, line: &str) {
        let log = self.directory.join("servers.log");
        let log = File::options().create(true).append(true).open(log).unwrap();
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().unwrap());
        command.args(words).current_dir(&self.directory).stderr(log).kill_on_drop(true);
        self.servers.push(command.spawn().expect(MISSING));
    }

    fn assert_running(&mut self) {
        assert!(self.servers.iter_mut().all(|server| server.try_wait().unwrap().is_none()));
    }

    /// Runs a script in the root of the checkout, with kubectl set up for this cluster.
    pub async fn shell(&self, script: &str) -> String {
        let mut command = Command::new("sh");
        command.args(["-ec", script]).current_dir(env!("CARGO_MANIFEST_DIR"));
        command.env("KUBECONFIG", self.directory.join("kubeconfig")).kill_on_drop(true);
        let output = tokio::time::timeout(PATIENCE, command.output()).await;
        testkit::stdout(output.unwrap_or_else(|_| panic!("timed out in:\n{script}")).unwrap())
    }

    pub async fn request(&self, method: &str, path: &str, body: &Value) -> Reply {
        let socket = Connection::socket(API.parse::<SocketAddr>().unwrap()).await;
        let client = tls_client(&self.authority, rustls::ALL_VERSIONS, false);
        let secured = handshake(&client, socket, "127.0.0.1").await.unwrap();
        let kind = if method == "PATCH" { "merge-patch+json" } else { "json" };
        let headers = [
            ("authorization", &*format!("Bearer {ADMIN_TOKEN}")),
            ("content-type", &*format!("application/{kind}")),
        ];
        let body = if body.is_null() { String::new() } else { body.to_string() };
        Connection::over(secured, false).await.send(method, path, &headers, body).await
    }

    /// A request that has to succeed.
    pub async fn call(&self, method: &str, path: &str, body: Value) -> Value {
        let reply = self.request(method, path, &body).await;
        assert!(reply.status < 300, "{method} {path}: {}", reply.text());
        reply.json()
    }

    pub async fn create(&self, path: &str, object: Value) -> Value {
        self.call("POST", path, object).await
    }

    pub async fn get(&self, path: &str) -> Value {
        self.call("GET", path, Value::Null).await
    }
}

impl Drop for ControlPlane {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = fs::read_to_string(self.directory.join("servers.log")).unwrap_or_default();
            let lines: Vec<&str> = log.lines().collect();
            eprintln!("{}", lines[lines.len().saturating_sub(15)..].join("\n"));
        }
    }
}

/// The path of a core resource in the test's namespace.
pub fn core(resource: &str) -> String {
    format!("/api/v1/namespaces/{NAMESPACE}/{resource}")
}
