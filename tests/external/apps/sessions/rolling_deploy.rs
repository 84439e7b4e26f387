//! The manual's rolling deploy replaces every server, while Ringway is upgraded twice.

use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use serde_json::Value;
use tempfile::TempDir;
use testkit::{Ringway, binary, eventually, printed};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

use super::clients::{Affinity, Session};
use super::scenario::Scenario;
use super::{App, mcp, rooms, socket_io};

const MANUAL: &str = include_str!("../../../../docs/deploys.md");
const SERVERS: [&str; 3] = ["a", "b", "c"];
/// A step of the loop lasts for `hold_for`, and for a server's start.
const PATIENCE: Duration = Duration::from_secs(120);
/// The reader's own command, which here asks the test to restart the server.
const DEPLOY: &str = "deploy() { echo \"deploy $1\"; read -r _; }";

/// The shell that runs the manual's loop.
struct Loop {
    shell: Child,
    output: Lines<BufReader<ChildStdout>>,
    _programs: TempDir,
}

impl Loop {
    fn start(config: &Path) -> Self {
        let section = MANUAL.split_once("## A rolling deploy").unwrap().1;
        let script = section.split_once("```sh\n").unwrap().1.split_once("```").unwrap().0;
        let programs = TempDir::new().unwrap();
        symlink(binary(), programs.path().join("ringway")).unwrap();
        let mut command = Command::new("/bin/sh");
        command.arg("-c").arg(format!("{DEPLOY}\n{script}")).env("PATH", programs.path());
        command.env("RINGWAY_CONFIG", config).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut shell = command.kill_on_drop(true).spawn().unwrap();
        let output = BufReader::new(shell.stdout.take().unwrap()).lines();
        Self { shell, output, _programs: programs }
    }

    async fn expect(&mut self, line: &str) {
        let next = tokio::time::timeout(PATIENCE, self.output.next_line()).await;
        assert_eq!(next.expect(line).unwrap().as_deref(), Some(line));
    }
}

async fn wait_for_drain(replicas: &[Ringway], server: &str) {
    for replica in replicas {
        let is_only_one = async || {
            replica.metric("upstream_draining", &[("upstream", server)]).await == 1.0
                && replica.metric("upstream_draining", &[]).await == 1.0
                && replica.metric("upstream_healthy", &[]).await == 3.0
        };
        eventually("the drain", is_only_one).await;
    }
}

/// A Socket.IO client sends its next poll and its goodbye on two connections. If the goodbye comes
/// first, the session's own server refuses the poll.
fn is_late_poll(line: &Value, ended: &Session) -> bool {
    line["status"] == 400
        && line["upstream"] == ended.server
        && line["target"].as_str().unwrap().ends_with(&format!("&sid={}", ended.key))
}

async fn replace_everything(mut app: App, replicas: usize) {
    app.recipe = app.recipe.without("hold_for").with("hold_for = '8s'");
    let mut scenario = Scenario::start(app, replicas).await;
    let mut rollout = Loop::start(scenario.deployment.replicas[0].directory.path());
    let mut ended = Vec::new();
    for server in SERVERS {
        let others: Vec<_> = SERVERS.into_iter().filter(|other| *other != server).collect();
        wait_for_drain(&scenario.deployment.replicas, server).await;
        scenario.expect_no_loss(&format!("the drain of {server}"), &others).await;
        if server != "c" {
            // Sessions begin and go on while the processes change.
            let upgrades = scenario.deployment.upgrade_in_background();
            scenario.expect_no_loss("an upgrade", &others).await;
            for upgrade in upgrades {
                printed(upgrade.await.unwrap());
            }
            scenario.expect_no_loss("the time after an upgrade", &others).await;
        }
        let early = tokio::time::timeout(Duration::ZERO, rollout.output.next_line()).await;
        assert!(early.is_err(), "the wait for {server} ended while it had sessions: {early:?}");

        ended.extend(scenario.end_sessions_on(server).await);
        rollout.expect(&format!("{server} is drained.")).await;
        rollout.expect(&format!("deploy {server}")).await;
        scenario.deployment.restart(server).await;
        rollout.shell.stdin.as_mut().unwrap().write_all(b"\n").await.unwrap();
        rollout.expect(&format!("The drain of {server} has ended.")).await;
    }
    assert!(rollout.shell.wait().await.unwrap().success());
    for replica in &scenario.deployment.replicas {
        replica.wait_for_metric("ringway_upstream_draining", &[], 0.0).await;
        replica.wait_for_health("c", true).await;
        assert_eq!(replica.logged("upgraded").len(), 2);
    }
    scenario.expect_no_loss("the deploy", &SERVERS).await;
    let mut failed = scenario.deployment.failed_requests();
    failed.retain(|line| !ended.iter().any(|session| is_late_poll(line, session)));
    assert!(failed.is_empty(), "{failed:#?}");
}

#[tokio::test]
async fn no_room_is_split_on_one_ringway() {
    replace_everything(rooms(Affinity::Hold), 1).await;
}

#[tokio::test]
async fn no_room_is_split_on_two_replicas() {
    replace_everything(rooms(Affinity::Hold), 2).await;
}

#[tokio::test]
async fn no_socket_io_session_is_lost_on_one_ringway() {
    replace_everything(socket_io(), 1).await;
}

#[tokio::test]
async fn no_socket_io_session_is_lost_on_two_replicas() {
    replace_everything(socket_io(), 2).await;
}

#[tokio::test]
async fn no_mcp_session_is_lost_on_one_ringway() {
    replace_everything(mcp(), 1).await;
}

#[tokio::test]
async fn no_mcp_session_is_lost_on_two_replicas() {
    replace_everything(mcp(), 2).await;
}
