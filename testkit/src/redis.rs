//! A redis-server of the test's own.

use std::process::Stdio;

use rustix::process::Signal;
use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::{Port, eventually, send_signal, wait_until_listening};

const MISSING: &str = "install the Debian package redis-server, and conda-forge's valkey-server";

pub struct Redis {
    pub port: Port,
    pub directory: TempDir,
    pub program: &'static str,
    child: Option<Child>,
}

impl Redis {
    /// Reserves a port without starting the server.
    pub fn stopped() -> Self {
        let directory = TempDir::new().unwrap();
        Self { port: Port::reserve(), directory, program: "redis-server", child: None }
    }

    pub async fn running() -> Self {
        let mut redis = Self::stopped();
        redis.start(&[]).await;
        redis
    }

    /// It starts empty, unless it has been told to `SAVE`.
    pub async fn start(&mut self, options: &[&str]) {
        let port = self.port.address.port().to_string();
        self.start_with(&[&["--save", "", "--port", &port], options].concat()).await;
    }

    /// Starts it as a sentinel, with these lines in its configuration.
    pub async fn start_sentinel(&mut self, lines: &str) {
        let text = format!("port {}\n{lines}", self.port.address.port());
        std::fs::write(self.directory.path().join("sentinel.conf"), text).unwrap();
        self.start_with(&["sentinel.conf", "--sentinel"]).await;
    }

    async fn start_with(&mut self, arguments: &[&str]) {
        let mut command = Command::new(self.program);
        command.args(arguments).args(["--bind", "127.0.0.1"]);
        command.current_dir(&self.directory).stdout(Stdio::null());
        self.child = Some(command.kill_on_drop(true).spawn().expect(MISSING));
        wait_until_listening(self.port.address).await;
    }

    pub async fn kill(&mut self) {
        self.child.take().expect("a running store").kill().await.unwrap();
    }

    pub fn signal(&self, signal: Signal) {
        send_signal(self.child.as_ref().expect("a running store"), signal);
    }

    /// The setting that uses it.
    pub fn setting(&self) -> String {
        format!("store = \"redis://{}/0\"", self.port.address)
    }

    /// What redis-cli prints for the words of `command`.
    pub async fn ask(&self, command: &str) -> String {
        let mut client = Command::new("redis-cli");
        client.args(["-h", "127.0.0.1", "-p", &self.port.address.port().to_string()]);
        let output = client.args(command.split(' ')).output().await.expect(MISSING);
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    }

    /// How often `command` has run, in scripts too.
    pub async fn calls(&self, command: &str) -> u64 {
        let statistics = self.ask("INFO commandstats").await;
        let rest = statistics.split_once(&format!("cmdstat_{command}:calls="));
        rest.map_or(0, |(_, rest)| rest.split(',').next().unwrap().parse().unwrap())
    }

    pub async fn wait_for_entries(&self, count: usize) {
        let entries = async || self.ask("KEYS ringway:held:*").await.lines().count();
        eventually(&format!("{count} entries"), async || entries().await == count).await;
    }
}
