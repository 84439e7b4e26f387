//! The outside programs: servers on a port of their own, and clients that take commands.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process_group};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tempfile::TempDir;
use testkit::{Port, upstream_entry};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::process::{Child, Command};

const PROGRAMS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/external/apps/programs");
const INSTALLED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/apps");
const HOW_TO_INSTALL: &str = "run tests/external/apps/install";
/// A server may load libraries for many seconds, and a command may be hundreds of requests.
const PATIENCE: Duration = Duration::from_secs(120);

fn installed(path: &str) -> PathBuf {
    let path = Path::new(INSTALLED).join(path);
    assert!(path.exists(), "{} is missing; {HOW_TO_INSTALL}", path.display());
    path
}

/// A command line. `{address}`, `{host}` and `{port}` in a server's stand for where it listens,
/// and `{programs}` for that directory.
#[derive(Clone)]
pub struct Program {
    words: Vec<String>,
    package: &'static str,
}

impl Program {
    /// From the Debian package `package`.
    pub fn system(line: &str, package: &'static str) -> Self {
        Self { words: line.split(' ').map(str::to_owned).collect(), package }
    }

    /// A file in `programs/`, and its arguments.
    pub fn script(line: &str) -> Self {
        let mut words = line.split(' ');
        let file = words.next().unwrap();
        let mut program = match file.strip_suffix(".py") {
            Some(module) => Self::python_module(module),
            None => Self::node(&Path::new(PROGRAMS).join(file)),
        };
        program.words.extend(words.map(str::to_owned));
        program
    }

    /// A module's name and its arguments.
    pub fn python_module(line: &str) -> Self {
        let mut program = Self::system(&format!("python -m {line}"), "python3");
        program.words[0] = installed("venv/bin/python").display().to_string();
        program
    }

    /// A command that an npm package brings.
    pub fn npm_command(name: &str) -> Self {
        Self::node(&installed(&format!("node_modules/.bin/{name}")))
    }

    fn node(file: &Path) -> Self {
        installed("node_modules");
        Self { words: vec!["node".into(), file.display().to_string()], package: "nodejs" }
    }
}

/// A process that is killed, with its children, when this is dropped.
struct Process {
    child: Child,
    directory: TempDir,
    title: String,
}

impl Process {
    fn spawn(program: &Program, prepare: impl FnOnce(&mut Command, File)) -> Self {
        let directory = TempDir::new().unwrap();
        let log = File::create(directory.path().join("log")).unwrap();
        let mut command = Command::new(&program.words[0]);
        // Without the caller's environment, which may name a proxy or change a default.
        command.env_clear().env("PATH", std::env::var_os("PATH").unwrap_or_default());
        command.env("HOME", directory.path()).current_dir(directory.path());
        command.env("NODE_PATH", Path::new(INSTALLED).join("node_modules"));
        command.env("PYTHONPATH", PROGRAMS).env("PYTHONDONTWRITEBYTECODE", "1");
        // Gradio, and the Hugging Face library that it uses, would otherwise report their use.
        command.env("GRADIO_ANALYTICS_ENABLED", "False").env("HF_HUB_OFFLINE", "1");
        command.env("HF_HUB_DISABLE_TELEMETRY", "1");
        command.args(&program.words[1..]).process_group(0).stderr(log.try_clone().unwrap());
        prepare(&mut command, log);
        let title = program.words.join(" ");
        let missing = |error| panic!("{title}: {error}; install {}", program.package);
        Self { child: command.spawn().unwrap_or_else(missing), directory, title }
    }

    fn kill(&self) {
        if let Some(pid) = self.child.id() {
            let _ = kill_process_group(Pid::from_raw(pid as i32).unwrap(), Signal::KILL);
        }
    }

    fn ended_early(&self) -> ! {
        panic!("{} ended; if it lacks a package, {HOW_TO_INSTALL}", self.title)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = fs::read_to_string(self.directory.path().join("log")).unwrap_or_default();
            let lines: Vec<_> = log.lines().collect();
            let last = &lines[lines.len().saturating_sub(20)..];
            if !last.is_empty() {
                eprintln!("{}:\n{}", self.title, last.join("\n"));
            }
        }
    }
}

/// An application's server. Its environment has `NAME`, `HOST` and `PORT`.
pub struct Server {
    pub name: &'static str,
    port: Port,
    program: Program,
    process: Process,
}

impl Server {
    /// Returns once it accepts connections.
    pub async fn start(name: &'static str, program: &Program) -> Self {
        let (port, mut program) = (Port::reserve(), program.clone());
        for word in &mut program.words {
            *word = (word.replace("{address}", "{host}:{port}"))
                .replace("{programs}", PROGRAMS)
                .replace("{host}", &port.address.ip().to_string())
                .replace("{port}", &port.address.port().to_string());
        }
        Self { process: Self::listen(name, &program, port.address).await, name, port, program }
    }

    pub async fn several(names: &[&'static str], program: &Program) -> Vec<Self> {
        futures_util::future::join_all(names.iter().map(|name| Self::start(name, program))).await
    }

    async fn listen(name: &str, program: &Program, address: SocketAddr) -> Process {
        let mut process = Process::spawn(program, |command, log| {
            command.env("HOST", address.ip().to_string()).env("PORT", address.port().to_string());
            command.env("NAME", name).stdin(Stdio::null()).stdout(log);
        });
        let deadline = Instant::now() + PATIENCE;
        while TcpStream::connect(address).await.is_err() {
            if process.child.try_wait().unwrap().is_some() {
                process.ended_early();
            }
            assert!(Instant::now() < deadline, "timed out waiting for {name} to listen");
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        process
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address
    }

    /// Its entry in `upstreams`, with the settings `more`.
    pub fn entry(&self, more: &str) -> String {
        upstream_entry(self.name, self.address(), more)
    }

    pub async fn kill(&mut self) {
        self.process.kill();
        self.process.child.wait().await.unwrap();
    }

    /// Starts it again on the same port after a kill.
    pub async fn restart(&mut self) {
        self.process = Self::listen(self.name, &self.program, self.address()).await;
    }
}

/// A script that answers each line of JSON with another.
pub struct Client(Process);

impl Client {
    pub fn start(script: &str) -> Self {
        Self(Process::spawn(&Program::script(script), |command, _| {
            command.stdin(Stdio::piped()).stdout(Stdio::piped());
        }))
    }

    /// `command` is a list of the command's name and its arguments.
    pub async fn ask<T: DeserializeOwned>(&mut self, command: Value) -> T {
        let Child { stdin: Some(input), stdout: Some(output), .. } = &mut self.0.child else {
            unreachable!("both are piped")
        };
        let mut answer = String::new();
        let exchange = async {
            input.write_all(format!("{command}\n").as_bytes()).await?;
            BufReader::new(output).read_line(&mut answer).await
        };
        match tokio::time::timeout(PATIENCE, exchange).await {
            Ok(Ok(1..)) => serde_json::from_str(&answer).unwrap(),
            Ok(_) => self.0.ended_early(),
            Err(_) => panic!("timed out waiting for the answer to {command}"),
        }
    }
}
