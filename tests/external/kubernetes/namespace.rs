//! Runs a test again inside namespaces of its own, where it sees no network but its own loopback,
//! and none of the machine's accounts. Every process that it starts ends with it.

use std::fs;
use std::path::Path;

use tempfile::TempDir;
use testkit::kubernetes::clear_cluster_variables;
use testkit::{output_of, stdout};
use tokio::process::Command;

const INSIDE: &str = "RINGWAY_TEST_IN_NAMESPACE";

/// Outside, this runs the test `name` inside and returns false once that has passed.
pub async fn is_inside(name: &str) -> bool {
    if std::env::var_os(INSIDE).is_some() {
        assert_eq!(std::process::id(), 1, "{INSIDE} is for the test itself to set");
        return true;
    }
    let home = TempDir::new().unwrap();
    let mut command = Command::new("unshare");
    if !rustix::process::geteuid().is_root() {
        command.arg("--map-root-user");
    }
    command.args(["--net", "--mount", "--pid", "--kill-child", "--mount-proc"]);
    command.arg(std::env::current_exe().unwrap()).args(["--exact", name, "--nocapture"]);
    clear_cluster_variables(&mut command);
    for proxy in ["http_proxy", "https_proxy", "all_proxy"] {
        command.env_remove(proxy).env_remove(proxy.to_uppercase());
    }
    command.env(INSIDE, "1").env("HOME", home.path()).env("TMPDIR", home.path());
    let output = command.kill_on_drop(true).output().await.expect("install util-linux");
    let printed = [output.stdout, output.stderr].concat();
    let printed = String::from_utf8_lossy(&printed);
    assert!(output.status.success() && printed.contains("1 passed"), "{printed}");
    println!("{printed}");
    false
}

/// Puts `network` on loopback, since the API refuses loopback addresses for endpoints. Hides
/// `/var/run`, where a pod has its account, and lets `hosts` take the place of DNS.
pub async fn furnish(directory: &Path, network: &str, hosts: &str) {
    fs::write(directory.join("hosts"), hosts).unwrap();
    fs::write(directory.join("resolv.conf"), "nameserver 127.0.0.1\n").unwrap();
    let script = format!(
        "ip link set lo up
         ip address add {network} dev lo
         mount --bind hosts /etc/hosts
         mount --bind resolv.conf /etc/resolv.conf
         mount -t tmpfs none /var/run"
    );
    stdout(output_of(Command::new("sh").args(["-ec", &script]).current_dir(directory), b"").await);
}
