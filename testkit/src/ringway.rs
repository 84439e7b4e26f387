//! The binary under test.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Output, Stdio};
use std::sync::{Arc, Mutex};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::{Connection, Metrics, Reply, binary, eventually, get, printed, run, soon};

/// A running `ringway run`, which is killed when this is dropped. So are the processes that
/// upgrades have started, which share its log.
pub struct Ringway {
    /// The configuration's directory, with `ringway.toml`.
    pub directory: TempDir,
    /// The first process.
    pub child: Child,
    first_pid: u32,
    log: Arc<Mutex<Vec<Value>>>,
}

impl Ringway {
    /// Returns once it is ready.
    pub async fn start(config: &str) -> Self {
        Self::start_in(TempDir::new().unwrap(), config).await
    }

    /// For a configuration that refers to other files.
    pub async fn start_in(directory: TempDir, config: &str) -> Self {
        let ringway = Self::spawn(directory, config, Command::new(binary()));
        ringway.ready().await;
        ringway
    }

    /// Returns at once. `command` is the binary or a wrapper of it, and gets `run DIRECTORY`.
    pub fn spawn(directory: TempDir, config: &str, mut command: Command) -> Self {
        write_whole(directory.path(), config);
        command.arg("run").arg(directory.path()).env("RINGWAY_LOG_FORMAT", "json");
        let mut child = command.stderr(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
        let log = Arc::<Mutex<Vec<Value>>>::default();
        let entries = log.clone();
        tokio::spawn(async move {
            while let Ok(Some(line)) = lines.next_line().await {
                entries.lock().unwrap().push(serde_json::from_str(&line).unwrap_or(line.into()));
            }
        });
        Self { directory, first_pid: child.id().unwrap(), child, log }
    }

    /// As [`Self::spawn`], with `--watch`.
    pub fn spawn_watching(directory: TempDir, config: &str) -> Self {
        let mut command = Command::new("sh");
        command.args(["-c", "exec \"$0\" \"$@\" --watch", binary()]);
        Self::spawn(directory, config, command)
    }

    pub async fn ready(&self) {
        let settled = |entry: &Value| entry["message"] == "ready" || entry["level"] == "ERROR";
        eventually("the start", async || self.log().iter().any(settled)).await;
        assert!(self.log().iter().all(|entry| entry["level"] != "ERROR"), "it did not start");
    }

    /// The diagnostics so far. A line that is not JSON, such as a panic, is a string.
    pub fn log(&self) -> Vec<Value> {
        self.log.lock().unwrap().clone()
    }

    /// The entries whose message has `text`.
    pub fn logged(&self, text: &str) -> Vec<Value> {
        let has_text = |entry: &&Value| entry["message"].as_str().is_some_and(|m| m.contains(text));
        self.log.lock().unwrap().iter().filter(has_text).cloned().collect()
    }

    /// Waits for an entry whose message has `text`, and returns the last.
    pub async fn wait_for_log(&self, text: &str) -> Value {
        eventually(text, async || !self.logged(text).is_empty()).await;
        self.logged(text).pop().unwrap()
    }

    /// Every listener that it has opened, in order.
    pub fn listeners(&self) -> Vec<SocketAddr> {
        self.addresses("listening")
    }

    pub fn address(&self) -> SocketAddr {
        self.listeners()[0]
    }

    pub fn admin(&self) -> SocketAddr {
        self.addresses("admin listening").pop().expect("an admin listener")
    }

    fn addresses(&self, message: &str) -> Vec<SocketAddr> {
        let entries = self.logged(message).into_iter().filter(|entry| entry["message"] == message);
        entries.map(|entry| entry["address"].as_str().unwrap().parse().unwrap()).collect()
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.directory.path().join(file)
    }

    pub async fn connect(&self) -> Connection {
        Connection::http1(self.address()).await
    }

    pub async fn get(&self, target: &str, headers: &[(&str, &str)]) -> Reply {
        get(self.address(), target, headers).await
    }

    pub async fn metrics(&self) -> Metrics {
        Metrics(get(self.admin(), "/metrics", &[]).await.text().to_owned())
    }

    /// The sum of the series of `ringway_NAME` that have all of `labels`.
    pub async fn metric(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        self.metrics().await.sum(&format!("ringway_{name}"), labels)
    }

    pub async fn status(&self) -> Value {
        get(self.admin(), "/api/status", &[]).await.json()
    }

    /// Waits until the series of `name` that have `labels` add up to `value`.
    pub async fn wait_for_metric(&self, name: &str, labels: &[(&str, &str)], value: f64) {
        let what = format!("{name}{labels:?} to be {value}");
        eventually(&what, async || self.metrics().await.sum(name, labels) == value).await;
    }

    pub async fn wait_for_health(&self, upstream: &str, healthy: bool) {
        self.wait_for_metric("ringway_upstream_healthy", &[("upstream", upstream)], healthy.into())
            .await;
    }

    pub fn write_config(&self, config: &str) {
        write_whole(self.directory.path(), config);
    }

    /// Writes `config`, sends SIGHUP, waits for the reload, and says whether it succeeded.
    pub async fn try_reload(&self, config: &str) -> bool {
        let counts =
            || ["configuration reloaded", "reload failed"].map(|text| self.logged(text).len());
        let before = counts();
        self.write_config(config);
        self.signal(Signal::HUP);
        eventually("the reload", async || counts() != before).await;
        counts()[0] > before[0]
    }

    pub async fn reload(&self, config: &str) {
        assert!(self.try_reload(config).await, "the reload failed");
    }

    /// Runs `ringway ARGS` with this process's configuration.
    pub async fn command(&self, args: &[&str]) -> Output {
        run(self.directory.path(), &[args, &["--config", "."]].concat(), b"").await
    }

    /// Runs `ringway upgrade`, which has to succeed.
    pub async fn upgrade(&self) {
        let output = printed(self.command(&["upgrade"]).await);
        let is_logged = async || output.ends_with(&format!(" as process {}.\n", self.pid()));
        eventually("the upgrade to be logged", is_logged).await;
    }

    /// The process that listens.
    pub fn pid(&self) -> u32 {
        self.new_pids("upgraded").last().unwrap_or(self.first_pid)
    }

    /// Every process so far, whether or not it still runs.
    pub fn pids(&self) -> Vec<u32> {
        [self.first_pid].into_iter().chain(self.new_pids("upgrading")).collect()
    }

    fn new_pids(&self, message: &str) -> impl Iterator<Item = u32> {
        self.logged(message).into_iter().filter_map(|entry| Some(entry["new_pid"].as_u64()? as u32))
    }

    /// Signals the process that listens.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.pid() as i32).unwrap(), signal).unwrap();
    }

    /// Waits for the first process.
    pub async fn exit(&mut self) -> ExitStatus {
        soon("the process to exit", self.child.wait()).await.unwrap()
    }
}

impl Drop for Ringway {
    fn drop(&mut self) {
        let directory = self.directory.path().to_string_lossy();
        for pid in self.new_pids("upgrading") {
            // One that has ended may have left its id to a stranger.
            let arguments = std::fs::read_to_string(format!("/proc/{pid}/cmdline"));
            if arguments.is_ok_and(|arguments| arguments.contains(&*directory)) {
                let _ = kill_process(Pid::from_raw(pid as i32).unwrap(), Signal::KILL);
            }
        }
        let log = self.log();
        if std::thread::panicking() {
            log.iter().rev().take(40).rev().for_each(|entry| eprintln!("ringway: {entry}"));
        } else {
            // The runtime catches a task's panic, so only its message would show it.
            let panicked = |entry: &&Value| {
                let line = entry.as_str().or(entry["message"].as_str());
                line.is_some_and(|line| line.contains("panicked"))
            };
            assert_eq!(log.iter().find(panicked), None);
        }
    }
}

/// A reload never sees half of the file.
fn write_whole(directory: &Path, config: &str) {
    std::fs::write(directory.join(".next"), config).unwrap();
    std::fs::rename(directory.join(".next"), directory.join("ringway.toml")).unwrap();
}
