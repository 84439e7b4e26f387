//! A process that may start no more threads, as under a full `TasksMax` or `pids.max`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tempfile::TempDir;
use testkit::hold::{HOLD, servers, site_of, some_keys_of, visit};
use testkit::{Ringway, binary};
use tokio::process::Command;

/// Runs `program` as an ordinary user, since the limit on processes does not apply to root.
fn unprivileged(program: &str) -> Command {
    let mut command = Command::new("setpriv");
    if rustix::process::getuid().is_root() {
        command.args(["--reuid=65534", "--regid=65534", "--clear-groups"]);
    }
    // That user may not be allowed into the binary's parent directories.
    command.arg(program).current_dir(Path::new(binary()).parent().unwrap());
    command
}

#[tokio::test]
async fn health_changes_and_reloads_need_no_new_thread() {
    let (backends, directory) = (servers(), TempDir::new().unwrap());
    fs::set_permissions(&directory, fs::Permissions::from_mode(0o755)).unwrap();
    let ringway =
        Ringway::spawn(directory, &site_of("", &backends[..1]), unprivileged("./ringway"));
    ringway.ready().await;
    let pid = ringway.child.id().unwrap().to_string();
    let limited = unprivileged("prlimit").args(["--nproc=1", "--pid", &pid]).status().await;
    assert!(limited.expect("install the Debian package util-linux").success());

    let [key] = some_keys_of("b");
    ringway.reload(&site_of("", &backends)).await;
    for (healthy, owner) in [(false, "a"), (true, "b"), (false, "a")] {
        backends[1].set_healthy(healthy);
        ringway.wait_for_health("b", healthy).await;
        assert_eq!(visit(&ringway, &key).await, owner);
    }
    assert!(!ringway.try_reload("broken").await);
    ringway.reload(&site_of(HOLD, &backends)).await;
    assert_eq!(ringway.status().await["pools"][0]["on_move"], "hold");
}
