//! A `state_dir` that outlasts its processes, and a binary that can be replaced.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::PathBuf;

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;
use testkit::hold::site_of;
use testkit::{Backend, Ringway, binary, eventually, with_server};
use tokio::process::Command;

/// A configuration with its `state_dir` beside it.
pub fn stateful(settings: &str, backends: &[Backend]) -> String {
    with_server(&site_of(settings, backends), "state_dir = \"state\"")
}

pub struct StateDir(TempDir);

impl StateDir {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn site(&self, settings: &str, backends: &[Backend]) -> String {
        with_server(&site_of(settings, backends), &format!("state_dir = {:?}", self.0.path()))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn text(&self) -> String {
        fs::read_to_string(self.path("state")).unwrap_or_default()
    }

    pub async fn wait_for_keys(&self, count: usize) {
        let is_written = async || self.text().matches("{\"key\"").count() >= count;
        eventually("the keys to be written", is_written).await;
    }
}

pub async fn end(mut ringway: Ringway, signal: Signal) {
    ringway.signal(signal);
    assert_eq!(ringway.exit().await.success(), signal != Signal::KILL);
}

/// The upstream's entry in `/api/status`.
pub async fn upstream(ringway: &Ringway, name: &str) -> Value {
    let status = ringway.status().await;
    let upstreams = status["pools"][0]["upstreams"].as_array().unwrap();
    upstreams.iter().find(|upstream| upstream["name"] == name).expect(name).clone()
}

/// A symbolic link to the binary, as a directory of releases has.
pub struct Installation(TempDir);

impl Installation {
    pub async fn start(config: &str) -> (Self, Ringway) {
        let installation = Self(TempDir::new().unwrap());
        installation.install_real();
        let command = Command::new(installation.path());
        let ringway = Ringway::spawn(TempDir::new().unwrap(), config, command);
        ringway.ready().await;
        (installation, ringway)
    }

    pub fn path(&self) -> PathBuf {
        self.0.path().join("ringway")
    }

    pub fn remove(&self) {
        let _ = fs::remove_file(self.path());
    }

    pub fn install_real(&self) {
        self.remove();
        symlink(binary(), self.path()).unwrap();
    }

    pub fn install_script(&self, script: &str) {
        self.remove();
        // Another thread's child could inherit a file that is being written here, and the script
        // could not be run until that child had closed it. So `cp` writes it.
        let source = self.0.path().join("script");
        fs::write(&source, format!("#!/bin/sh\n{script}\n")).unwrap();
        fs::set_permissions(&source, fs::Permissions::from_mode(0o755)).unwrap();
        let copied = std::process::Command::new("cp").arg(source).arg(self.path()).status();
        assert!(copied.unwrap().success());
    }

    /// The next process waits for [`Self::let_start`] before it runs the binary.
    pub fn install_slow(&self) {
        let gate = self.0.path().join("gate");
        let wait = format!("for _ in $(seq 1200); do [ -e {gate:?} ] || sleep 0.05; done");
        self.install_script(&format!("{wait}\nexec {:?} \"$@\"", binary()));
    }

    pub fn let_start(&self) {
        fs::write(self.0.path().join("gate"), "").unwrap();
    }
}
