//! Runs nginx or HAProxy with a master process, and reloads and upgrades it as its manual says.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use testkit::{eventually, soon, wait_until_listening};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::process::Command;
use tokio::time::{Instant, sleep_until, timeout};

use crate::configs::{PID_FILE, RUNTIME_API_SOCKET, WORKERS};

const FILE: &str = "proxy.conf";
/// HAProxy's master ignores the signal for a moment after each reload.
const SIGNAL_AGAIN_AFTER: Duration = Duration::from_secs(3);
/// A new HAProxy waits 5 seconds for a table from its predecessor, and 5 more for one from its
/// peers. Until then it would not hand its own over.
const HANDS_OVER_AFTER: Duration = Duration::from_secs(12);

#[derive(Clone, Copy, PartialEq)]
pub enum Program {
    Nginx,
    HaProxy,
}

impl Program {
    fn path(self) -> PathBuf {
        match self {
            Self::Nginx => {
                let path = std::env::var("NGINX_BINARY");
                let path = path.as_deref().unwrap_or("target/conda/sbin/nginx");
                fs::canonicalize(path).unwrap_or_else(|_| {
                    panic!("{path} is missing; docs/performance.md says how to install nginx 1.31")
                })
            }
            Self::HaProxy => match Path::new("/usr/sbin/haproxy") {
                debians if debians.exists() => debians.into(),
                _ => testkit::on_path("haproxy", "the Debian package haproxy"),
            },
        }
    }

    fn args(self) -> &'static [&'static str] {
        match self {
            Self::Nginx => &["-e", "stderr", "-p", ".", "-c", FILE],
            // In master-worker mode, new workers take over the listening sockets.
            Self::HaProxy => &["-W", "-db", "-f", FILE],
        }
    }
}

pub struct OtherProxy {
    program: Program,
    /// The one that serves is last.
    masters: Vec<Pid>,
    directory: TempDir,
    log: Arc<Mutex<Vec<String>>>,
    started: Instant,
}

impl OtherProxy {
    pub async fn start(program: Program, config: &str, address: SocketAddr) -> Self {
        let (directory, log) = (TempDir::new().unwrap(), Arc::default());
        let mut proxy =
            Self { program, masters: Vec::new(), directory, log, started: Instant::now() };
        proxy.check(config).await.unwrap_or_else(|complaint| panic!("{complaint}"));

        // nginx refuses an upgrade while its first parent lives. A daemon would outlive Ctrl-C,
        // so the parent is a shell, which ends when its input does.
        let mut shell = Command::new("sh");
        shell.args(["-c", r#""$0" "$@" & read _"#]).arg(program.path()).args(program.args());
        shell.current_dir(&proxy.directory).stdin(Stdio::piped()).stdout(Stdio::null());
        let mut shell = shell.stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(shell.stderr.take().unwrap()).lines();
        let log = proxy.log.clone();
        tokio::spawn(async move {
            while let Ok(Some(line)) = lines.next_line().await {
                log.lock().unwrap().push(line);
            }
        });
        eventually("the proxy to start", async || proxy.loads() > 0).await;
        proxy.masters.push(proxy.read_pid());
        proxy.started = Instant::now();
        shell.wait().await.unwrap();
        wait_until_listening(address).await;
        proxy
    }

    /// Checks the file, and then sends the signal.
    pub async fn try_reload(&self, config: &str) -> bool {
        let is_valid = self.check(config).await.is_ok();
        if is_valid {
            self.reload().await;
        }
        is_valid
    }

    pub async fn upgrade(&mut self) {
        if self.program == Program::HaProxy {
            // Every reload executes the binary anew.
            sleep_until(self.started + HANDS_OVER_AFTER).await;
            return self.reload().await;
        }
        let before = self.loads();
        self.signal(Signal::USR2);
        eventually("the new master", async || self.loads() > before).await;
        let new_master = self.read_pid();
        self.signal(Signal::QUIT);
        self.masters.push(new_master);
        self.wait_for_old_workers().await;
    }

    /// Sends a command to HAProxy's runtime API, which has to answer with `expected`.
    pub async fn command(&self, command: &str, expected: &str) {
        let socket = self.directory.path().join(RUNTIME_API_SOCKET);
        let (mut socket, mut answer) = (UnixStream::connect(socket).await.unwrap(), String::new());
        socket.write_all(format!("{command}\n").as_bytes()).await.unwrap();
        soon(command, socket.read_to_string(&mut answer)).await.unwrap();
        assert_eq!(answer.trim(), expected, "{command}");
    }

    async fn check(&self, config: &str) -> Result<(), String> {
        fs::write(self.directory.path().join(FILE), config).unwrap();
        let flag = if self.program == Program::Nginx { "-t" } else { "-c" };
        let mut command = Command::new(self.program.path());
        command.args(self.program.args()).arg(flag).current_dir(&self.directory);
        let output = command.output().await.unwrap();
        let complaint = || String::from_utf8_lossy(&output.stderr).into_owned();
        output.status.success().then_some(()).ok_or_else(complaint)
    }

    async fn reload(&self) {
        let before = self.loads();
        let has_loaded = async || eventually("new workers", async || self.loads() > before).await;
        if self.program == Program::Nginx {
            self.signal(Signal::HUP);
            has_loaded().await;
            return self.wait_for_old_workers().await;
        }
        eventually("the reload", async || {
            self.signal(Signal::USR2);
            timeout(SIGNAL_AGAIN_AFTER, has_loaded()).await.is_ok()
        })
        .await;
    }

    /// nginx's old workers take connections for a moment after the new ones have started.
    async fn wait_for_old_workers(&self) {
        let replaced = WORKERS * (self.loads() - 1);
        eventually("old workers", async || self.count("gracefully shutting down") >= replaced)
            .await;
    }

    fn signal(&self, signal: Signal) {
        kill_process(*self.masters.last().unwrap(), signal).unwrap();
    }

    fn read_pid(&self) -> Pid {
        let text = fs::read_to_string(self.directory.path().join(PID_FILE)).unwrap();
        Pid::from_raw(text.trim().parse().unwrap()).unwrap()
    }

    /// How many times it has taken a file.
    fn loads(&self) -> usize {
        self.count(match self.program {
            Program::Nginx => "start worker processes",
            Program::HaProxy => "Loading success",
        })
    }

    fn count(&self, text: &str) -> usize {
        self.log.lock().unwrap().iter().filter(|line| line.contains(text)).count()
    }
}

impl Drop for OtherProxy {
    /// A master ends its workers, which a kill would leave running.
    fn drop(&mut self) {
        let directory = self.directory.path().canonicalize().unwrap();
        for &master in &self.masters {
            // One that has ended may have left its id to a stranger.
            let its_directory = fs::read_link(format!("/proc/{}/cwd", master.as_raw_nonzero()));
            if its_directory.is_ok_and(|it| it == directory) {
                let _ = kill_process(master, Signal::TERM);
            }
        }
        if std::thread::panicking() {
            let log = self.log.lock().unwrap();
            log.iter().rev().take(20).rev().for_each(|line| eprintln!("{line}"));
        }
    }
}
