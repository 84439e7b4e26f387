//! Notifications to systemd other than those of the start and the stop.

use rustix::process::Signal;
use tempfile::TempDir;
use testkit::{Backend, Ringway, binary, soon};
use tokio::net::UnixDatagram;
use tokio::process::Command;

use super::fixtures::serving;

async fn supervised(config: &str, variables: &[(&str, &str)]) -> (Ringway, UnixDatagram) {
    let (directory, mut command) = (TempDir::new().unwrap(), Command::new(binary()));
    let path = directory.path().join("notify");
    let socket = UnixDatagram::bind(&path).unwrap();
    command.env("NOTIFY_SOCKET", path).envs(variables.iter().copied());
    (Ringway::spawn(directory, config, command), socket)
}

async fn next(socket: &UnixDatagram) -> String {
    let mut message = [0; 4096];
    let length = soon("a notification", socket.recv(&mut message)).await.unwrap();
    String::from_utf8_lossy(&message[..length]).into_owned()
}

#[tokio::test]
async fn the_watchdog_is_fed_again_and_again() {
    let a = Backend::start("a");
    let (_ringway, socket) = supervised(&serving(&a), &[("WATCHDOG_USEC", "150000")]).await;
    for _ in 0..3 {
        soon("a sign of life", async { while next(&socket).await.trim() != "WATCHDOG=1" {} }).await;
    }
}

#[tokio::test]
async fn the_status_tells_of_a_failed_reload_and_a_stop_asks_for_all_of_its_time() {
    let a = Backend::start("a");
    let config = serving(&a).replace("[server]", "[server]\nshutdown_timeout = \"10m\"");
    let (mut ringway, socket) = supervised(&config, &[]).await;
    let ready = next(&socket).await;
    assert!(ready.starts_with("READY=1\nSTATUS="), "{ready}");
    ringway.ready().await;

    for (text, is_valid) in [("broken", false), (config.as_str(), true)] {
        assert_eq!(ringway.try_reload(text).await, is_valid);
        assert!(next(&socket).await.starts_with("RELOADING=1\nMONOTONIC_USEC="));
        let after = next(&socket).await;
        assert!(after.starts_with("READY=1\nSTATUS="), "{after}");
        assert_eq!(after.contains("failed"), !is_valid, "{after}");
    }
    ringway.signal(Signal::TERM);
    assert_eq!(next(&socket).await.trim(), "STOPPING=1\nEXTEND_TIMEOUT_USEC=605000000");
    assert!(ringway.exit().await.success());
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_socket_whose_name_starts_with_an_at_sign_is_abstract() {
    use std::os::{linux::net::SocketAddrExt, unix::net::SocketAddr};

    let a = Backend::start("a");
    let name = format!("ringway-test-{}", a.address);
    let address = SocketAddr::from_abstract_name(&name).unwrap();
    let socket = std::os::unix::net::UnixDatagram::bind_addr(&address).unwrap();
    socket.set_nonblocking(true).unwrap();
    let socket = UnixDatagram::from_std(socket).unwrap();
    let _ringway = supervised(&serving(&a), &[("NOTIFY_SOCKET", &format!("@{name}"))]).await;
    assert!(next(&socket).await.starts_with("READY=1\n"));
}
