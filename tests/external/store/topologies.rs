//! Valkey, sentinels and clusters, also with TLS and ACL users.

use testkit::hold::*;
use testkit::redis::Redis;
use testkit::tls::Authority;
use testkit::{Backend, Port, Ringway, eventually};

use super::*;

const PROGRAMS: [&str; 2] = ["redis-server", "valkey-server"];
/// The rules that the manual gives for a user of Ringway's own.
const RULES: &str = "~ringway:* &ringway:* +eval +mget +set +del +pttl +scan +publish +subscribe \
    +select +ping +role +cluster|slots +readonly +asking";

fn stopped(program: &'static str) -> Redis {
    let mut redis = Redis::stopped();
    redis.program = program;
    redis
}

async fn start(redis: &mut Redis, options: &str) {
    redis.start(&options.split_whitespace().collect::<Vec<_>>()).await;
}

async fn replicas_on(backends: &[Backend], store: &str) -> [Ringway; 2] {
    let start = async |owner| {
        let ringway = Ringway::start(&preferring(owner, backends, store, LEARN)).await;
        wait_for_store(&ringway, true).await;
        ringway
    };
    [start("a").await, start("b").await]
}

/// Returns the ids of sessions at `a`, which replicas have shared by claims, announcements and a
/// load.
async fn assert_shared(backends: &[Backend], store: &str) -> ([Ringway; 2], Vec<String>) {
    let [one, other] = replicas_on(backends, store).await;
    let ids = begin_sessions(&one, "session", 30).await;
    wait_until_held_at(&other, &ids, "a").await;
    assert_eq!([visit(&other, "lobby").await, visit(&one, "lobby").await], ["b", "b"]);
    let new = Ringway::start(&preferring("b", backends, store, LEARN)).await;
    wait_until_held_at(&new, &ids, "a").await;
    ([one, other], ids)
}

/// Files that every server of a test shares.
struct Secrets(TempDir);

impl Secrets {
    fn new() -> Self {
        let directory = TempDir::new().unwrap();
        let authority = Authority::new("store", None);
        authority.write(directory.path());
        authority.issue("127.0.0.1").write(directory.path(), "store");
        fs::write(directory.path().join("password"), "s3cret").unwrap();
        Self(directory)
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    fn tls_options(&self, redis: &Redis) -> String {
        let [cert, key, ca] = ["store.pem", "store.key", "ca.pem"].map(|name| self.path(name));
        format!(
            "--port 0 --tls-port {} --tls-cert-file {cert} --tls-key-file {key} \
             --tls-ca-cert-file {ca} --tls-auth-clients no --tls-replication yes",
            redis.port.address.port()
        )
    }

    fn settings(&self) -> String {
        format!("ca = '{}', password_file = '{}'", self.path("ca.pem"), self.path("password"))
    }
}

#[tokio::test]
async fn one_server_is_shared_by_a_user_with_only_the_documented_rules() {
    assert!(include_str!("../../../docs/store.md").contains(RULES));
    for program in PROGRAMS {
        let (backends, mut redis) = (servers(), stopped(program));
        start(&mut redis, &format!("--user app on >s3cret {RULES}")).await;
        let store = format!("store = 'redis://app:s3cret@{}/2'", redis.port.address);
        assert_shared(&backends, &store).await;
    }
}

#[tokio::test]
async fn the_master_that_sentinels_name_is_used_and_followed_through_a_failover() {
    for program in PROGRAMS {
        let backends = servers();
        let [mut master, mut standby, mut sentinel, dead] = [(); 4].map(|()| stopped(program));
        let port = master.port.address.port();
        start(&mut master, "--repl-diskless-sync-delay 0").await;
        start(&mut standby, &format!("--replicaof 127.0.0.1 {port}")).await;
        eventually("replication", async || standby.ask("ROLE").await.contains("connected")).await;
        let watch = format!("sentinel monitor main 127.0.0.1 {port} 1");
        sentinel
            .start_sentinel(&format!("{watch}\nsentinel down-after-milliseconds main 2000"))
            .await;
        let sentinels = format!("'{}', '{}'", dead.port.address, sentinel.port.address);
        let store = format!("store = {{ sentinels = [{sentinels}], master = 'main' }}");
        let ([one, other], before) = assert_shared(&backends, &store).await;

        // The old master keeps running, and takes writes for some seconds more.
        eventually("a failover", async || sentinel.ask("SENTINEL FAILOVER main").await == "OK")
            .await;
        for ringway in [&one, &other] {
            eventually("the move", async || {
                standby.ask("PUBSUB NUMSUB ringway:news:0").await.ends_with(['2', '3'])
            })
            .await;
            wait_for_store(ringway, true).await;
        }
        master.kill().await;
        let after = begin_sessions(&one, "after", 5).await;
        assert_at(&other, &[before, after].concat(), "a").await;
        standby.wait_for_entries(36).await;
    }
}

#[tokio::test]
async fn sentinels_and_their_master_are_reached_with_tls_and_logins_of_their_own() {
    let (backends, secrets) = (servers(), Secrets::new());
    let [mut master, mut sentinel] = [(); 2].map(|()| Redis::stopped());
    let options = format!("{} --user app on >s3cret {RULES}", secrets.tls_options(&master));
    start(&mut master, &options).await;
    let lines = format!(
        "{}\nrequirepass other\nsentinel monitor main 127.0.0.1 {} 1\n",
        secrets.tls_options(&sentinel).replace("--", "\n"),
        master.port.address.port(),
    );
    sentinel.start_sentinel(&lines).await;
    let store = format!(
        "store = {{ sentinels = 'rediss://:other@{}', master = 'main', username = 'app', database = 1, {} }}",
        sentinel.port.address,
        secrets.settings(),
    );
    assert_shared(&backends, &store).await;
}

/// Its nodes share the slots evenly. The ports are for the nodes' talk among themselves.
async fn cluster(program: &'static str, size: usize) -> (Vec<Redis>, Vec<Port>) {
    let mut nodes: Vec<Redis> = (0..size).map(|_| stopped(program)).collect();
    let buses: Vec<Port> = (0..size).map(|_| Port::reserve()).collect();
    let first = format!("127.0.0.1 {} {}", nodes[0].port.address.port(), buses[0].address.port());
    for (index, (node, bus)) in nodes.iter_mut().zip(&buses).enumerate() {
        start(node, &format!("--cluster-enabled yes --cluster-port {}", bus.address.port())).await;
        let slots = format!("{} {}", index * 16384 / size, (index + 1) * 16384 / size - 1);
        assert_eq!(node.ask(&format!("CLUSTER ADDSLOTSRANGE {slots}")).await, "OK");
        assert_eq!(node.ask(&format!("CLUSTER MEET {first}")).await, "OK");
    }
    for node in &nodes {
        eventually("the cluster", async || node.ask("CLUSTER INFO").await.contains("state:ok"))
            .await;
        // Valkey drops a published message that comes over a link which is not yet established.
        let links = async || node.ask("CLUSTER LINKS").await.matches("direction").count();
        eventually("links both ways", async || links().await == 2 * (size - 1)).await;
    }
    (nodes, buses)
}

#[tokio::test]
async fn a_cluster_of_one_shard_or_of_three_is_used_and_refilled() {
    for (program, size) in [("redis-server", 1), ("redis-server", 3), ("valkey-server", 3)] {
        let backends = servers();
        let (nodes, _buses) = cluster(program, size).await;
        let _replicas = assert_shared(&backends, &nodes[0].setting()).await;
        for node in &nodes {
            let entries = node.ask("KEYS ringway:held:*").await.lines().count();
            assert!(entries > 0);
            node.ask("FLUSHALL").await;
            node.wait_for_entries(entries).await;
        }
    }
}

#[tokio::test]
async fn a_cluster_is_reached_with_tls_and_a_user() {
    let (backends, secrets) = (servers(), Secrets::new());
    let (mut node, bus, plain) = (Redis::stopped(), Port::reserve(), Port::reserve());
    let options = format!(
        "{} --user app on >s3cret {RULES} --cluster-enabled yes --tls-cluster yes --cluster-port {} \
         --cluster-announce-ip 127.0.0.1",
        secrets.tls_options(&node).replace("--port 0", &format!("--port {}", plain.address.port())),
        bus.address.port(),
    );
    start(&mut node, &options).await;
    let secure = std::mem::replace(&mut node.port, plain);
    assert_eq!(node.ask("CLUSTER ADDSLOTSRANGE 0 16383").await, "OK");
    eventually("the cluster", async || node.ask("CLUSTER INFO").await.contains("state:ok")).await;
    let url = format!("rediss://app@{}", secure.address);
    assert_shared(&backends, &format!("store = {{ url = '{url}', {} }}", secrets.settings())).await;
}
