//! The graceful stop.

use rustix::process::Signal;
use tempfile::TempDir;
use testkit::{Connection, Ringway, binary, config, eventually, get, soon};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;

use super::fixtures::{HELD_CHECKS, InFlight, SlowBackend, pool, serving, wait_until_refused};

const STOPPING: &str = "stopping once the work in flight is done";

fn with_timeout(limit: &str, a: &SlowBackend) -> String {
    serving(&a.backend).replace("[server]", &format!("[server]\nshutdown_timeout = \"{limit}\""))
}

#[tokio::test]
async fn a_stop_fails_readiness_ends_accepting_and_lets_work_finish() {
    for signal in [Signal::TERM, Signal::INT] {
        let a = SlowBackend::start("a");
        let mut ringway = Ringway::start(&with_timeout("1h", &a)).await;
        let work = InFlight::begin(&ringway, &a).await;
        let over_http2 = a.hold(Connection::http2(ringway.address()).await).await;
        ringway.signal(signal);
        ringway.wait_for_log(STOPPING).await;
        ringway.signal(Signal::HUP);
        assert_eq!(get(ringway.admin(), "/readyz", &[]).await.status, 503);
        assert_eq!(get(ringway.admin(), "/healthz", &[]).await.status, 200);
        wait_until_refused(ringway.address()).await;

        assert_eq!(work.finish(&a).await.header("connection"), Some("close"));
        assert_eq!(over_http2.await.unwrap().unwrap().text(), "a");
        assert!(ringway.exit().await.success());
    }
}

#[tokio::test]
async fn an_http2_client_gets_goaway() {
    const SETTINGS: u8 = 4;
    const GOAWAY: u8 = 7;
    let a = SlowBackend::start("a");
    let ringway = Ringway::start(&serving(&a.backend)).await;
    let mut socket = Connection::socket(ringway.address()).await;
    socket.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0").await.unwrap();
    let mut next_frame = async |kind| loop {
        let mut head = [0; 9];
        socket.read_exact(&mut head).await.unwrap();
        let mut payload = vec![0; u16::from_be_bytes([head[1], head[2]]).into()];
        socket.read_exact(&mut payload).await.unwrap();
        if head[3] == kind {
            return payload;
        }
    };
    soon("SETTINGS", next_frame(SETTINGS)).await;
    ringway.signal(Signal::TERM);
    let error_code = soon("GOAWAY", next_frame(GOAWAY)).await.split_off(4);
    assert_eq!(error_code, [0; 4]);
}

#[tokio::test]
async fn idle_connections_do_not_hold_up_a_stop() {
    let a = SlowBackend::start("a");
    let mut ringway = Ringway::start(&with_timeout("1h", &a)).await;
    let _silent = Connection::socket(ringway.address()).await;
    let mut idle = [ringway.connect().await, Connection::http2(ringway.address()).await];
    for connection in &mut idle {
        connection.get("/", &[]).await;
    }
    ringway.signal(Signal::TERM);
    assert!(ringway.exit().await.success());
}

#[tokio::test]
async fn connections_that_were_queued_at_the_stop_are_served() {
    let a = SlowBackend::start("a");
    let mut ringway = Ringway::start(&serving(&a.backend)).await;
    ringway.signal(Signal::STOP);
    let mut queued = Vec::new();
    for _ in 0..50 {
        let mut socket = Connection::socket(ringway.address()).await;
        socket.write_all(b"GET / HTTP/1.1\r\nhost: example.test\r\n\r\n").await.unwrap();
        queued.push(socket);
    }
    ringway.signal(Signal::TERM);
    ringway.signal(Signal::CONT);
    for mut socket in queued {
        let mut response = String::new();
        soon("a response", socket.read_to_string(&mut response)).await.unwrap();
        assert!(response.starts_with("HTTP/1.1 200"), "{response}");
    }
    assert!(ringway.exit().await.success());
}

#[tokio::test]
async fn shutdown_timeout_ends_what_is_left() {
    let a = SlowBackend::start("a");
    let mut ringway = Ringway::start(&with_timeout("1h", &a)).await;
    ringway.reload(&with_timeout("100ms", &a)).await;
    let held = a.hold(ringway.connect().await).await;
    ringway.signal(Signal::TERM);
    assert!(ringway.exit().await.success());
    assert!(held.await.unwrap().is_err());
    assert_eq!(ringway.wait_for_log("shutdown_timeout has passed").await["connections"], 1);
}

#[tokio::test]
async fn a_second_signal_stops_at_once() {
    let a = SlowBackend::start("a");
    let mut ringway = Ringway::start(&with_timeout("1h", &a)).await;
    let held = a.hold(ringway.connect().await).await;
    ringway.signal(Signal::TERM);
    ringway.wait_for_log(STOPPING).await;
    ringway.signal(Signal::INT);
    assert!(ringway.exit().await.success());
    assert!(held.await.unwrap().is_err());
}

#[tokio::test]
async fn a_stop_does_not_wait_for_the_first_checks() {
    let a = SlowBackend::start("a");
    let config = config("", &pool([&a.backend], HELD_CHECKS));
    let mut ringway = Ringway::spawn(TempDir::new().unwrap(), &config, Command::new(binary()));
    ringway.wait_for_log("admin listening").await;
    eventually("the first check", async || a.backend.connections() > 0).await;
    assert_eq!(get(ringway.admin(), "/readyz", &[]).await.text(), "starting\n");
    ringway.signal(Signal::TERM);
    assert!(ringway.exit().await.success());
}
