//! Server order and search domains, against dnsmasq.

use std::fs;
use std::net::SocketAddr;
use std::process::Stdio;

use rustix::process::Signal;
use tempfile::TempDir;
use testkit::*;
use tokio::net::UdpSocket;
use tokio::process::{Child, Command};

struct Dnsmasq {
    port: Port,
    directory: TempDir,
    child: Child,
}

impl Dnsmasq {
    /// Serves `hosts`, denies other names under `zone`, and refuses the rest.
    async fn start(zone: &str, hosts: &str) -> Self {
        let mut port = Port::reserve();
        while UdpSocket::bind(port.address).await.is_err() {
            port = Port::reserve();
        }
        let directory = TempDir::new().unwrap();
        fs::write(directory.path().join("hosts"), hosts).unwrap();
        let mut command = Command::new("/usr/sbin/dnsmasq");
        command.args(["--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts"]);
        command.args(["--bind-interfaces", "--listen-address=127.0.0.1"]);
        command.arg(format!("--port={}", port.address.port())).arg(format!("--local=/{zone}/"));
        command.arg(format!("--addn-hosts={}/hosts", directory.path().display()));
        let child = command.stderr(Stdio::null()).kill_on_drop(true).spawn();
        let child = child.unwrap_or_else(|error| panic!("{error}; install dnsmasq-base"));
        wait_until_listening(port.address).await;
        Self { port, directory, child }
    }

    fn serve(&self, hosts: &str) {
        fs::write(self.directory.path().join("hosts"), hosts).unwrap();
        send_signal(&self.child, Signal::HUP);
    }
}

/// Discovers `app` in the domains `one.test` and `two.test`.
async fn discovering(servers: &[&Dnsmasq], backend: &Backend) -> Ringway {
    let servers: Vec<_> = servers.iter().map(|server| server.port.address.to_string()).collect();
    let server = format!(
        "[server]\nnameservers = {servers:?}\nsearch_domains = [\"one.test\", \"two.test\"]"
    );
    let pool = format!("upstreams = [{{ discover = \"app:{}\" }}]", backend.address.port());
    Ringway::start(&config("", &pool).replace("[server]", &server)).await
}

/// The last byte of each upstream's address.
async fn found(ringway: &Ringway) -> Vec<u8> {
    let status = ringway.status().await;
    let upstreams = status["pools"][0]["upstreams"].as_array().unwrap().iter();
    let last_byte = |name: &str| match name.parse().unwrap() {
        SocketAddr::V4(address) => address.ip().octets()[3],
        other => panic!("{other} was not served"),
    };
    upstreams.map(|upstream| last_byte(upstream["name"].as_str().unwrap())).collect()
}

#[tokio::test]
async fn servers_are_asked_in_order_until_one_knows() {
    let backend = Backend::start("a");
    let mut first = Dnsmasq::start("test", "127.0.0.1 app.one.test").await;
    let second = Dnsmasq::start("test", "127.0.0.2 app.one.test").await;
    let (denying, refusing) = (Dnsmasq::start("test", "").await, Dnsmasq::start("other", "").await);
    for (servers, expected) in [
        ([&first, &denying], &[1][..]),
        ([&second, &first], &[2]),
        ([&refusing, &first], &[1]),
        ([&denying, &first], &[]),
    ] {
        assert_eq!(found(&discovering(&servers, &backend).await).await, expected);
    }

    let ringway = discovering(&[&first, &second], &backend).await;
    first.child.kill().await.unwrap();
    eventually("the second server's answer", async || found(&ringway).await == [2]).await;
}

#[tokio::test]
async fn a_name_stays_in_the_domain_that_first_had_it() {
    let (backend, namesake) = (Backend::start("a"), "127.0.0.2 app.two.test\n");
    let dns = Dnsmasq::start("test", &format!("{namesake}127.0.0.1 app.one.test")).await;
    let ringway = discovering(&[&dns], &backend).await;
    dns.serve(namesake);
    ringway.wait_for_log("DNS look-up failed").await;
    assert_eq!(found(&ringway).await, [1]);
    assert_eq!(found(&discovering(&[&dns], &backend).await).await, [2]);

    dns.serve(&format!("{namesake}127.0.0.3 app.one.test"));
    eventually("the name's return", async || found(&ringway).await == [3]).await;
}

#[tokio::test]
async fn an_answer_too_large_for_udp_arrives_whole() {
    let hosts: String = (1..=100).map(|n| format!("127.0.0.{n} app.one.test\n")).collect();
    let (backend, dns) = (Backend::start("a"), Dnsmasq::start("test", &hosts).await);
    assert_eq!(found(&discovering(&[&dns], &backend).await).await.len(), 100);
}
