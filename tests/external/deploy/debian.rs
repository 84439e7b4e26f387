//! The Debian package, unpacked. `deploy/debian/trial` installs it.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use tempfile::TempDir;
use testkit::{Backend, Ringway, binary, config, output_of, printed, with_server};

use super::tool::{files, shipped, shipped_text, succeeds, swap, tool};

const CONTENTS: &[&str] = &[
    "-rwxr-xr-x usr/bin/ringway",
    "-rw-r--r-- etc/ringway/ringway.toml",
    "-rw-r--r-- lib/systemd/system/ringway.service",
    "-rw-r--r-- lib/systemd/system/ringway.socket",
    "-rw-r--r-- usr/lib/sysusers.d/ringway.conf",
    "-rw-r--r-- usr/share/bash-completion/completions/ringway",
    "-rw-r--r-- usr/share/doc/ringway/examples/grpc.toml",
    "-rw-r--r-- usr/share/fish/vendor_completions.d/ringway.fish",
    "-rw-r--r-- usr/share/man/man1/ringway-run.1.gz",
    "-rw-r--r-- usr/share/man/man1/ringway.1.gz",
    "-rw-r--r-- usr/share/ringway/ringway.schema.json",
    "-rw-r--r-- usr/share/zsh/vendor-completions/_ringway",
];
/// The project has no licence and no e-mail address.
const KNOWN_TAGS: &str = "no-copyright-file,bogus-mail-host,bogus-mail-host-in-debian-changelog";

fn dpkg_deb() -> Command {
    tool("dpkg-deb", "the Debian package dpkg")
}

fn build(directory: &Path) -> PathBuf {
    tool("dpkg-shlibdeps", "the Debian package dpkg-dev");
    let mut build = Command::new(shipped("debian/build"));
    build.arg(binary()).arg(directory).env("DPKG_DEB_COMPRESSOR_LEVEL", "0");
    succeeds(build.env("DEBFULLNAME", "Ringway").env("DEBEMAIL", "ringway@localhost"));
    files(directory, "deb").pop().unwrap()
}

/// The package's files, with its control files in `DEBIAN`.
fn unpacked() -> TempDir {
    let (output, root) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    succeeds(dpkg_deb().arg("--raw-extract").arg(build(output.path())).arg(root.path()));
    root
}

#[test]
fn the_package_has_its_files_and_passes_lintian() {
    let directory = TempDir::new().unwrap();
    let package = build(directory.path());
    let listing = succeeds(dpkg_deb().arg("--contents").arg(&package));
    for (mode, path) in CONTENTS.iter().map(|entry| entry.split_once(' ').unwrap()) {
        let (start, end) = (format!("{mode} root/root "), format!(" ./{path}"));
        let found = listing.lines().any(|line| line.starts_with(&start) && line.ends_with(&end));
        assert!(found, "{mode} {path} is not in:\n{listing}");
    }
    let control = succeeds(dpkg_deb().arg("--info").arg(&package).args(["control", "conffiles"]));
    let version = concat!("Version: ", env!("CARGO_PKG_VERSION"));
    for line in [version, "Depends: libc6", "\n/etc/ringway/ringway.toml\n"] {
        assert!(control.contains(line), "{control}");
    }
    let options = ["--fail-on", "error,warning", "--suppress-tags", KNOWN_TAGS];
    succeeds(tool("lintian", "the Debian package lintian").args(options).arg(package));
}

#[tokio::test]
async fn the_packaged_binary_serves_the_packaged_configuration() {
    let (root, backends) = (unpacked(), Backend::several(["a", "b", "c"]));
    let mut config = fs::read_to_string(root.path().join("etc/ringway/ringway.toml")).unwrap();
    let ports = [(8080, 0), (9901, 0)].into_iter();
    for (from, to) in ports.chain((9001..).zip(backends.iter().map(|b| b.address.port()))) {
        config = swap(&config, &format!(":{from}\""), &format!(":{to}\""));
    }
    let command = tokio::process::Command::new(root.path().join("usr/bin/ringway"));
    let ringway = Ringway::spawn(TempDir::new().unwrap(), &config, command);
    ringway.ready().await;
    let reply = ringway.get("/", &[("x-user-id", "alice")]).await;
    assert_eq!((reply.status, reply.header("x-upstream")), (200, Some(reply.text())));
}

/// Runs `postinst` for `ringway`'s configuration, with stand-ins for systemd's programs.
async fn configure_package(ringway: &Ringway) -> Output {
    let root = TempDir::new().unwrap();
    symlink(binary(), root.path().join("ringway")).unwrap();
    for name in ["systemd-sysusers", "deb-systemd-helper", "systemctl"] {
        symlink("/bin/true", root.path().join(name)).unwrap();
    }
    symlink("/bin/false", root.path().join("deb-systemd-invoke")).unwrap();
    let mut script = shipped_text("debian/postinst");
    script = swap(&script, "restart ringway.service >/dev/null || true", "|| echo restarted");
    script = swap(&script, "/etc/ringway", ringway.directory.path().to_str().unwrap());
    for directory in ["/run/systemd/system", "/var/log/ringway"] {
        script = swap(&script, directory, root.path().to_str().unwrap());
    }
    let mut shell = tokio::process::Command::new("/bin/sh");
    shell.args(["-c", &script, "postinst", "configure"]).env_clear().env("PATH", root.path());
    output_of(&mut shell, b"").await
}

#[tokio::test]
async fn the_package_upgrades_a_process_that_has_a_control_socket_and_restarts_any_other() {
    let a = Backend::start("a");
    let plain = config("", &Backend::upstreams([&a]));
    let ringway = Ringway::start(&plain).await;
    assert_eq!(printed(configure_package(&ringway).await), "restarted\n");

    let ringway = Ringway::start(&with_server(&plain, "state_dir = 'state'")).await;
    let output = printed(configure_package(&ringway).await);
    assert!(output.contains("is serving") && !output.contains("restarted"), "{output}");
    ringway.wait_for_log("upgraded").await;
    assert_eq!(ringway.get("/", &[]).await.text(), "a");
}
