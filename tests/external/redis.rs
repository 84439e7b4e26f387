//! A redis-server of the test's own.

use std::process::Stdio;

use rustix::process::Signal;
use tempfile::TempDir;
use testkit::{Port, eventually, send_signal, wait_until_listening};
use tokio::process::{Child, Command};

const MISSING: &str = "install the Debian package redis-server";

pub struct Redis {
    pub port: Port,
    pub directory: TempDir,
    child: Option<Child>,
}

impl Redis {
    /// Reserves a port without starting the server.
    pub fn stopped() -> Self {
        Self { port: Port::reserve(), directory: TempDir::new().unwrap(), child: None }
    }

    pub async fn running() -> Self {
        let mut redis = Self::stopped();
        redis.start(&[]).await;
        redis
    }

    /// It starts empty.
    pub async fn start(&mut self, options: &[&str]) {
        let (address, mut command) = (self.port.address, Command::new("redis-server"));
        command.args(["--bind", "127.0.0.1", "--save", "", "--port", &address.port().to_string()]);
        command.args(options).current_dir(&self.directory).stdout(Stdio::null());
        self.child = Some(command.kill_on_drop(true).spawn().expect(MISSING));
        wait_until_listening(address).await;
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
