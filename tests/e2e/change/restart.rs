//! Socket activation, notifications to systemd, and a port that is taken.

use std::net::TcpListener;
use std::os::fd::OwnedFd;

use rustix::process::Signal;
use tempfile::TempDir;
use testkit::load::Load;
use testkit::{Backend, Connection, Ringway, binary, soon};
use tokio::net::UnixDatagram;
use tokio::process::Command;

use super::fixtures::{serving, serving_on};

/// Passes `socket` as systemd does: as descriptor 3, to the process that `LISTEN_PID` names.
fn activate(socket: impl Into<OwnedFd>, config: &str) -> Ringway {
    let script = "export LISTEN_FDS=1 LISTEN_PID=$$; exec \"$0\" \"$@\" 3<&0 0</dev/null";
    let mut command = Command::new("sh");
    command.args(["-c", script, binary()]).stdin(socket.into());
    Ringway::spawn(TempDir::new().unwrap(), config, command)
}

#[tokio::test]
async fn restarts_on_an_activated_socket_refuse_no_connection_and_lose_no_post() {
    let (a, socket) = (Backend::start("a"), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = socket.local_addr().unwrap();
    let config = serving_on(address, &a);
    let mut ringway = activate(socket.try_clone().unwrap(), &config);
    let load = Load::start(address, "POST", 8).await;
    for _ in 0..3 {
        ringway.reload(&config).await;
        ringway.signal(Signal::TERM);
        assert!(ringway.exit().await.success());
        let mut in_between = Connection::http1(address).await;
        ringway = activate(socket.try_clone().unwrap(), &config);
        assert_eq!(in_between.get("/", &[("connection", "close")]).await.text(), "a");
        load.wait_for_more(20).await;
    }
    assert_eq!(load.finish().await.lost, 0);
}

#[tokio::test]
async fn an_activated_socket_waits_for_a_listener_with_its_address() {
    let (a, socket) = (Backend::start("a"), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = socket.local_addr().unwrap();
    let ringway = activate(socket, &serving(&a));
    ringway.ready().await;
    assert_eq!(ringway.wait_for_log("socket from systemd").await["address"], address.to_string());
    let mut waiting = Connection::http1(address).await;
    ringway.reload(&serving_on(address, &a)).await;
    assert_eq!(waiting.get("/", &[]).await.text(), "a");
}

#[tokio::test]
async fn an_activated_socket_that_is_not_tcp_fails_the_start() {
    let (a, socket) = (Backend::start("a"), std::net::UdpSocket::bind("127.0.0.1:0").unwrap());
    let mut ringway = activate(socket, &serving(&a));
    assert_eq!(ringway.exit().await.code(), Some(1));
    ringway.wait_for_log("cannot use a socket from systemd").await;
}

#[tokio::test]
async fn systemd_hears_of_readiness_reloads_and_the_stop() {
    let (a, directory) = (Backend::start("a"), TempDir::new().unwrap());
    let path = directory.path().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    let next = async || {
        let mut message = Vec::with_capacity(256);
        soon("a notification", systemd.recv_buf(&mut message)).await.unwrap();
        String::from_utf8(message).unwrap()
    };
    let mut command = Command::new(binary());
    command.env("NOTIFY_SOCKET", &path);
    let ringway = Ringway::spawn(directory, &serving(&a), command);
    assert_eq!(next().await, "READY=1\nSTATUS=Serving\n");
    for (config, is_good) in [(serving(&a).as_str(), true), ("[broken", false)] {
        ringway.try_reload(config).await;
        assert!(next().await.starts_with("RELOADING=1\nMONOTONIC_USEC="));
        let ready = next().await;
        assert!(ready.starts_with("READY=1\nSTATUS="), "{ready}");
        assert_eq!(ready.contains("failed"), !is_good, "{ready}");
    }
    ringway.signal(Signal::TERM);
    assert_eq!(next().await, "STOPPING=1\nEXTEND_TIMEOUT_USEC=35000000\n");
}

#[tokio::test]
async fn a_second_ringway_on_a_busy_port_fails_and_says_why() {
    let a = Backend::start("a");
    let first = Ringway::start(&serving(&a)).await;
    let config = serving_on(first.address(), &a);
    let mut second = Ringway::spawn(TempDir::new().unwrap(), &config, Command::new(binary()));
    assert_eq!(second.exit().await.code(), Some(1));
    let error = second.wait_for_log(&format!("cannot listen on {}", first.address())).await;
    assert!(error["message"].as_str().unwrap().contains("stop the program that has this port"));
    assert_eq!(first.get("/", &[]).await.text(), "a");
}
