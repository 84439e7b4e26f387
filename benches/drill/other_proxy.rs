//! Runs nginx or HAProxy, and reloads it as its manual says: a check of the file, then a signal.

use std::fs;
use std::net::SocketAddr;
use std::process::Stdio;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustix::process::Signal;
use tempfile::TempDir;
use testkit::{eventually, send_signal, wait_until_listening};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

const FILE: &str = "proxy.conf";
/// HAProxy's master ignores the signal for a moment after each reload.
const SIGNAL_AGAIN_AFTER: Duration = Duration::from_secs(3);

pub struct Program {
    /// The name of the program and of its Debian package.
    name: &'static str,
    args: &'static [&'static str],
    check: &'static str,
    reload: Signal,
    /// What it logs when it has taken a file.
    loaded: &'static str,
}

pub const NGINX: Program = Program {
    name: "nginx",
    args: &["-e", "stderr", "-p", ".", "-c", FILE],
    check: "-t",
    reload: Signal::HUP,
    loaded: "start worker processes",
};

/// In master-worker mode, where new workers take over the listening sockets.
pub const HAPROXY: Program = Program {
    name: "haproxy",
    args: &["-W", "-db", "-f", FILE],
    check: "-c",
    reload: Signal::USR2,
    loaded: "Loading success",
};

impl Program {
    fn command(&self, directory: &TempDir) -> Command {
        let mut command = Command::new(self.name);
        command.env("PATH", std::env::var("PATH").unwrap_or_default() + ":/usr/sbin");
        command.args(self.args).current_dir(directory).stdout(Stdio::null()).stderr(Stdio::piped());
        command
    }
}

pub struct OtherProxy {
    program: &'static Program,
    master: Child,
    directory: TempDir,
    log: Arc<Mutex<Vec<String>>>,
}

impl OtherProxy {
    pub async fn start(program: &'static Program, config: &str, address: SocketAddr) -> Self {
        let (directory, name) = (TempDir::new().unwrap(), program.name);
        fs::write(directory.path().join(FILE), config).unwrap();
        let mut master = (program.command(&directory).spawn())
            .unwrap_or_else(|error| panic!("install the Debian package {name}: {error}"));

        let mut lines = BufReader::new(master.stderr.take().unwrap()).lines();
        let peer = Self { program, master, directory, log: Arc::default() };
        let log = peer.log.clone();
        tokio::spawn(async move {
            while let Ok(Some(line)) = lines.next_line().await {
                log.lock().unwrap().push(line);
            }
        });
        eventually(name, async || peer.loads() > 0).await;
        wait_until_listening(address).await;
        peer
    }

    pub async fn try_reload(&self, config: &str) -> bool {
        fs::write(self.directory.path().join(FILE), config).unwrap();
        let check = self.program.command(&self.directory).arg(self.program.check).output();
        if !check.await.unwrap().status.success() {
            return false;
        }
        let before = self.loads();
        eventually("the reload", async || {
            send_signal(&self.master, self.program.reload);
            let loaded = eventually("new workers", async || self.loads() > before);
            tokio::time::timeout(SIGNAL_AGAIN_AFTER, loaded).await.is_ok()
        })
        .await;
        true
    }

    fn loads(&self) -> usize {
        self.log.lock().unwrap().iter().filter(|line| line.contains(self.program.loaded)).count()
    }
}

impl Drop for OtherProxy {
    /// The master ends its workers, which a kill would leave running.
    fn drop(&mut self) {
        send_signal(&self.master, Signal::TERM);
        if std::thread::panicking() {
            let log = self.log.lock().unwrap();
            log.iter().rev().take(20).rev().for_each(|line| eprintln!("{line}"));
        }
    }
}
