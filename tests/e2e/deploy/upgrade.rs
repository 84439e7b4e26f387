//! An upgrade hands over sockets and health, and old processes end when they should.

use std::net::TcpListener;
use std::os::fd::OwnedFd;

use rustix::process::Signal;
use tempfile::TempDir;
use testkit::hold::{HOLD, RESTART, join, servers, site_of, some_keys_of, visit};
use testkit::keys::listening_on;
use testkit::load::Load;
use testkit::{
    Connection, Ringway, binary, eventually, get, printed, soon, wait_for_exit, with_server,
};
use tokio::net::{TcpStream, UnixDatagram};
use tokio::process::Command;

use super::fixtures::{stateful, upstream};

#[tokio::test]
async fn upgrades_refuse_no_connection_lose_no_post_and_fail_no_probe() {
    let backends = servers();
    let mut ringway = Ringway::start(&stateful(HOLD, &backends)).await;
    let load = Load::start(ringway.address(), "POST", 8).await;
    let upgrades = async {
        for _ in 0..3 {
            let before = ringway.pid();
            ringway.upgrade().await;
            assert_ne!(ringway.pid(), before);
            assert_eq!(ringway.status().await["pid"], ringway.pid());
            load.wait_for_more(50).await;
        }
    };
    let probes_fail = async || get(ringway.admin(), "/readyz", &[]).await.status != 200;
    tokio::select! {
        () = upgrades => {}
        () = eventually("the upgrades", probes_fail) => panic!("a probe failed"),
    }
    assert_eq!(load.finish().await.lost, 0);
    assert!(ringway.exit().await.success());
}

#[tokio::test]
async fn sigusr2_needs_no_state_dir_and_an_idle_connection_gets_one_more_answer() {
    let backends = servers();
    let mut ringway = Ringway::start(&site_of(HOLD, &backends[..1])).await;
    let [key] = some_keys_of("b");
    let mut idle = ringway.connect().await;
    idle.get("/", &[("x-user", &key)]).await;
    ringway.write_config(&site_of(HOLD, &backends));
    ringway.signal(Signal::USR2);
    ringway.wait_for_log("upgraded").await;
    assert_eq!(visit(&ringway, &key).await, "a");

    // A stop would have closed the connection after a second.
    tokio::time::sleep(std::time::Duration::from_millis(1500)).await;
    let reply = idle.get("/", &[("x-user", &key)]).await;
    assert_eq!((reply.status, reply.header("connection")), (200, Some("close")));
    assert!(ringway.exit().await.success());
    assert_eq!(visit(&ringway, &key).await, "a");
}

#[tokio::test]
async fn the_new_process_has_the_drains_and_keeps_an_ejected_upstream_out() {
    let backends = ["a", "b", "c"].map(testkit::hold::server);
    let config = stateful("eject_on = [503]", &backends).replace("\"50ms\"", "\"1h\"");
    let ringway = Ringway::start(&config).await;
    printed(ringway.command(&["drain", "c"]).await);
    let [key] = some_keys_of("a");
    for _ in 0..3 {
        ringway.get("/", &[("x-user", &key), ("x-fail", "a")]).await;
    }
    ringway.wait_for_health("a", false).await;
    ringway.upgrade().await;
    assert_eq!(upstream(&ringway, "a").await["healthy"], false);
    assert_eq!(upstream(&ringway, "c").await["drain"], true);
    assert_eq!(visit(&ringway, &key).await, "b");
}

#[tokio::test]
async fn upgrade_timeout_closes_the_streams_that_are_left() {
    let backends = servers();
    let config = with_server(&stateful(HOLD, &backends), "upgrade_timeout = '100ms'");
    let mut ringway = Ringway::start(&config).await;
    let [room] = some_keys_of("a");
    let mut socket = join(&ringway, &room, "a").await;
    ringway.upgrade().await;
    assert_eq!(socket.closing_code().await, RESTART);
    drop(socket);
    assert!(ringway.exit().await.success());
    join(&ringway, &room, "a").await;
}

#[tokio::test]
async fn a_stop_ends_every_older_process_and_frees_the_state_dir() {
    let backends = servers();
    let config = with_server(&stateful(HOLD, &backends), "shutdown_timeout = '100ms'");
    let mut ringway = Ringway::start(&config).await;
    let [room] = some_keys_of("a");
    let mut sockets = Vec::new();
    for _ in 0..2 {
        sockets.push(join(&ringway, &room, "a").await);
        ringway.upgrade().await;
    }
    ringway.signal(Signal::TERM);
    for mut socket in sockets {
        assert_eq!(socket.closing_code().await, RESTART);
    }
    assert!(ringway.exit().await.success());
    for pid in ringway.pids() {
        wait_for_exit(pid).await;
    }
}

#[tokio::test]
async fn when_the_new_process_is_killed_the_old_one_ends_and_is_in_nobodys_way() {
    let backends = servers();
    let mut ringway = Ringway::start(&stateful(HOLD, &backends)).await;
    let [room] = some_keys_of("a");
    let mut socket = join(&ringway, &room, "a").await;
    ringway.upgrade().await;
    send_to_first(&ringway, Signal::STOP);
    ringway.signal(Signal::KILL);
    wait_for_exit(ringway.pid()).await;

    let state_dir = format!("state_dir = {:?}", ringway.path("state"));
    let config =
        listening_on(ringway.address(), &with_server(&site_of(HOLD, &backends), &state_dir));
    let _restarted = Ringway::start(&config).await;
    send_to_first(&ringway, Signal::CONT);
    assert_eq!(socket.closing_code().await, RESTART);
    drop(socket);
    assert!(ringway.exit().await.success());
}

fn send_to_first(ringway: &Ringway, signal: Signal) {
    testkit::send_signal(&ringway.child, signal);
}

#[tokio::test]
async fn an_upgrade_closes_a_listener_that_the_new_configuration_drops() {
    let backends = servers();
    let config = stateful("", &backends);
    let ringway = Ringway::start(&format!("{config}[[listener]]\naddress = '127.0.0.2:0'")).await;
    let dropped = ringway.listeners()[1];
    ringway.write_config(&config);
    ringway.upgrade().await;
    visit(&ringway, "alice").await;
    assert!(TcpStream::connect(dropped).await.is_err());
}

#[tokio::test]
async fn systemd_is_told_of_the_new_process_which_gets_its_sockets_and_feeds_its_watchdog() {
    let backends = servers();
    let directory = TempDir::new().unwrap();
    let notifications = UnixDatagram::bind(directory.path().join("notify")).unwrap();
    let socket = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap();
    let script =
        "export LISTEN_FDS=1 LISTEN_PID=$$ WATCHDOG_PID=$$; exec \"$0\" \"$@\" 3<&0 0</dev/null";
    let mut command = Command::new("sh");
    command.args(["-c", script, binary()]).stdin(OwnedFd::from(socket));
    command.env("NOTIFY_SOCKET", directory.path().join("notify")).env("WATCHDOG_USEC", "1500000");
    // No listener uses systemd's socket yet.
    let config = stateful("", &backends);
    let mut ringway = Ringway::spawn(directory, &config, command);
    ringway.ready().await;
    let (sender, mut messages) = tokio::sync::mpsc::unbounded_channel();
    tokio::spawn(async move {
        let mut message = [0; 4096];
        while let Ok(length) = notifications.recv(&mut message).await {
            let _ = sender.send(String::from_utf8_lossy(&message[..length]).into_owned());
        }
    });

    ringway.upgrade().await;
    assert!(ringway.exit().await.success());
    let mut seen: Vec<String> = std::iter::from_fn(|| messages.try_recv().ok()).collect();
    seen.retain(|message| message != "WATCHDOG=1\n");
    let ready = "READY=1\nSTATUS=Serving\n";
    assert_eq!(seen, [ready, &format!("MAINPID={}\n", ringway.pid()), ready]);
    assert_eq!(soon("a sign of life", messages.recv()).await.unwrap(), "WATCHDOG=1\n");

    let mut waiting = Connection::http1(address).await;
    ringway.reload(&listening_on(address, &config)).await;
    assert_eq!(waiting.get("/", &[]).await.status, 200);
}
