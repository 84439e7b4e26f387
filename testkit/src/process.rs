//! Child processes, and runs of the `ringway` command that end by themselves.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Output, Stdio};
use std::sync::LazyLock;

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, setrlimit};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::process::{Child, Command};

use crate::{eventually, soon};

/// The build that `RINGWAY_BINARY` names, or else Cargo's. A test program that is run by hand finds
/// that one directory above its own.
pub fn binary() -> &'static str {
    static PATH: LazyLock<String> = LazyLock::new(|| {
        if let Ok(chosen) = std::env::var("RINGWAY_BINARY") {
            return std::path::absolute(chosen).unwrap().to_str().unwrap().to_owned();
        }
        std::env::var("CARGO_BIN_EXE_ringway").unwrap_or_else(|_| {
            let program = std::env::current_exe().unwrap();
            program.parent().unwrap().with_file_name("ringway").to_str().unwrap().to_owned()
        })
    });
    &PATH
}

/// Runs `ringway ARGS` to its end in `directory`.
pub async fn run(directory: &Path, args: &[&str], input: &[u8]) -> Output {
    output_of(Command::new(binary()).args(args).current_dir(directory), input).await
}

/// Runs any program to its end, with `input` on its standard input.
pub async fn output_of(command: &mut Command, input: &[u8]) -> Output {
    let mut child = command
        .kill_on_drop(true)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let mut stdin = child.stdin.take().unwrap();
    let feed = async move { stdin.write_all(input).await };
    soon("the command to end", async { tokio::join!(feed, child.wait_with_output()) })
        .await
        .1
        .unwrap()
}

/// The standard output of a command that has to succeed.
#[track_caller]
pub fn stdout(output: Output) -> String {
    assert!(output.status.success(), "{output:?}");
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// The standard output of a command that has to succeed and print no warning.
#[track_caller]
pub fn printed(output: Output) -> String {
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    stdout(output)
}

/// The standard error of a command that has to end with `status`.
#[track_caller]
pub fn failure_message(output: Output, status: i32) -> String {
    assert_eq!(output.status.code(), Some(status));
    String::from_utf8(output.stderr).unwrap()
}

/// Runs `ringway ARGS` beside `conf`, which has the configuration `text`.
pub async fn run_on(text: &str, args: &[&str]) -> Output {
    let directory = tempfile::TempDir::new().unwrap();
    std::fs::create_dir(directory.path().join("conf")).unwrap();
    std::fs::write(directory.path().join("conf/ringway.toml"), text).unwrap();
    run(directory.path(), args, b"").await
}

/// Runs `ringway plan` from the configuration `old` to `new`.
pub async fn plan_between(old: &str, new: &str) -> String {
    let file = tempfile::Builder::new().suffix(".toml").tempfile().unwrap();
    std::fs::write(&file, new).unwrap();
    printed(run_on(old, &["plan", "conf", file.path().to_str().unwrap()]).await)
}

pub fn send_signal(child: &Child, signal: Signal) {
    let pid = child.id().expect("a running process");
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

/// For a process that is not the test's child. One that nobody has waited for counts as ended.
pub fn has_ended(pid: u32) -> bool {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status"));
    status.ok().is_none_or(|it| it.contains("State:\tZ") && it.contains("Threads:\t1\n"))
}

pub async fn wait_for_exit(pid: u32) {
    eventually("a process to end", async || has_ended(pid)).await;
}

/// A command for `binary` in which an allocation past `mib` fails, which ends the process.
pub fn under_memory_cap(binary: &Path, mib: usize) -> Command {
    let mut command = Command::new("sh");
    let script = format!("ulimit -d {} && exec \"$0\" \"$@\"", mib << 10);
    command.args(["-c", &script]).arg(binary).kill_on_drop(true);
    command
}

/// Lets this process and its children open as many files as the system allows.
pub fn raise_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
}

pub async fn wait_until_listening(address: SocketAddr) {
    eventually("a port to open", async || TcpStream::connect(address).await.is_ok()).await;
}

/// A command for the words of `line`, to run in `directory`.
pub fn command_line(directory: impl AsRef<Path>, line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap());
    command.args(words).current_dir(directory).stdin(Stdio::null()).kill_on_drop(true);
    command
}

/// Fails, naming `package`, unless `program` is on the path.
pub fn on_path(program: &str, package: &str) -> PathBuf {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path).map(|dir| dir.join(program)).find(|at| at.is_file());
    found.unwrap_or_else(|| panic!("{program} is missing; install {package}"))
}
