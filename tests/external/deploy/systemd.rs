//! The service and its socket.

use std::fs;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;
use testkit::{Backend, Ringway, binary, config};

use super::tool::{fails, shipped, shipped_text, succeeds, swap, tool};

/// The service, with the binary under test in place of the installed one.
fn service() -> String {
    swap(&shipped_text("systemd/ringway.service"), "/usr/bin/ringway", binary())
}

fn analyze() -> Command {
    tool("systemd-analyze", "the Debian package systemd")
}

/// The warnings of `systemd-analyze verify`. Most do not change its exit status.
fn verify(service: &str) -> String {
    let directory = TempDir::new().unwrap();
    let units = ["ringway.service", "ringway.socket"].map(|unit| directory.path().join(unit));
    fs::write(&units[0], service).unwrap();
    fs::copy(shipped("systemd/ringway.socket"), &units[1]).unwrap();
    let output = analyze().args(["verify", "--man=no"]).args(units).output().unwrap();
    let complaints = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success() || !complaints.is_empty());
    complaints
}

#[test]
fn systemd_accepts_the_units_and_not_a_misspelt_one() {
    assert_eq!(verify(&service()), "");
    assert!(verify(&swap(&service(), "ProtectHome", "Misspelt")).contains("Misspelt"));
}

#[test]
fn systemd_rates_the_services_exposure_at_most_2_of_10() {
    let options = ["security", "--offline=true", "--threshold=20"];
    let report = succeeds(analyze().args(options).arg(shipped("systemd/ringway.service")));
    assert!(report.contains("Overall exposure level"), "{report}");
}

#[test]
fn the_socket_has_the_address_of_the_default_listener() {
    let socket = shipped_text("systemd/ringway.socket");
    let address = socket.lines().find_map(|line| line.strip_prefix("ListenStream=")).unwrap();
    let listener = format!("[[listener]]\naddress = \"{address}\"");
    assert!(shipped_text("../conf/ringway.toml").contains(&listener));
}

/// The `ExecReload` lines, which end at the first failure as they do under systemd.
fn reload(configuration: &Path, pid: u32) -> Command {
    let service = swap(&service(), "/etc/ringway", configuration.to_str().unwrap());
    let steps: Vec<_> = service.lines().filter_map(|l| l.strip_prefix("ExecReload=")).collect();
    let mut command = Command::new("sh");
    command.args(["-c", &steps.join(" && ")]).env("MAINPID", pid.to_string());
    command
}

#[tokio::test]
async fn a_reload_reports_broken_files_and_applies_good_ones() {
    tool("kill", "the Debian package procps");
    let [old, new] = Backend::several(["old", "new"]);
    let ringway = Ringway::start(&config("", &Backend::upstreams([&old]))).await;
    let mut reload = reload(ringway.directory.path(), ringway.child.id().unwrap());

    ringway.write_config(&config("", "misspelt = 1"));
    assert!(fails(&mut reload).contains("misspelt"));

    ringway.write_config(&config("", &Backend::upstreams([&new])));
    succeeds(&mut reload);
    ringway.wait_for_log("configuration reloaded").await;
    assert_eq!(ringway.get("/", &[]).await.text(), "new");
    assert!(ringway.logged("reload failed").is_empty());
}
