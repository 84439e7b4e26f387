//! An upgrade that fails, or meets another change, leaves a process that serves.

use rustix::process::Signal;
use testkit::hold::{HOLD, join, servers, site, some_keys_of, visit};
use testkit::{
    Ringway, empty_nameserver, eventually, failure_message, printed, wait_for_exit, with_server,
};

use super::fixtures::{Installation, stateful};

async fn assert_fails(ringway: &Ringway, cause: &str) {
    let message = failure_message(ringway.command(&["upgrade"]).await, 1);
    assert!(message.contains("the old process serves on") && message.contains(cause), "{message}");
    assert_eq!(ringway.status().await["pid"], ringway.child.id().unwrap());
}

#[tokio::test]
async fn the_old_process_serves_on_if_the_new_one_cannot_start() {
    let backends = servers();
    let config = stateful(HOLD, &backends);
    let (installation, ringway) = Installation::start(&config).await;
    let [room, user] = some_keys_of("a");
    let mut socket = join(&ringway, &room, "a").await;

    installation.remove();
    assert_fails(&ringway, "cannot start").await;
    installation.install_script("exit 3");
    assert_fails(&ringway, "exit status: 3").await;
    installation.install_script("exec sleep 60 <&-");
    assert_fails(&ringway, "closed its input").await;
    // This one dies in the middle of the handover.
    installation.install_script("echo '{\"step\":\"prepared\"}' >&0; grep -qa copied");
    assert_fails(&ringway, "without taking over").await;

    installation.install_real();
    ringway.write_config(&stateful("misspelt = 1", &backends));
    assert_fails(&ringway, "misspelt").await;
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    ringway.write_config(&format!("{config}[[listener]]\naddress = '{address}'"));
    assert_fails(&ringway, "cannot listen").await;

    assert_eq!(visit(&ringway, &user).await, "a");
    ringway.write_config(&config);
    ringway.upgrade().await;
    assert!(socket.echoes().await);
}

#[tokio::test]
async fn a_new_process_that_finds_no_upstream_does_not_take_over() {
    let backends = servers();
    let ringway = Ringway::start(&stateful("", &backends)).await;
    let server = format!("state_dir = 'state'\n{}", empty_nameserver().await);
    ringway
        .write_config(&with_server(&site("", &["{ discover = 'app.test:80' }".into()]), &server));
    assert_fails(&ringway, "no upstream was found for pool web").await;
}

#[tokio::test]
async fn during_an_upgrade_another_is_refused_and_a_drain_and_a_reload_reach_the_new_process() {
    let backends = servers();
    let (installation, ringway) = Installation::start(&stateful(HOLD, &backends)).await;
    installation.install_slow();
    let meanwhile = async {
        ringway.wait_for_log("upgrading").await;
        let message = failure_message(ringway.command(&["upgrade"]).await, 1);
        assert!(message.contains("already under way"), "{message}");
        printed(ringway.command(&["drain", "a"]).await);
        ringway.signal(Signal::HUP);
        installation.let_start();
    };
    tokio::join!(ringway.upgrade(), meanwhile);
    let [key] = some_keys_of("a");
    assert_eq!(visit(&ringway, &key).await, "b");
    eventually("the reload", async || ringway.status().await["reloads"]["successes"] == 1).await;
}

#[tokio::test]
async fn a_stop_during_an_upgrade_ends_both_processes() {
    let backends = servers();
    let (installation, mut ringway) = Installation::start(&stateful(HOLD, &backends)).await;
    installation.install_slow();
    let stop = async {
        let upgrading = ringway.wait_for_log("upgrading").await;
        ringway.signal(Signal::TERM);
        upgrading["new_pid"].as_u64().unwrap() as u32
    };
    let (upgraded, new_pid) = tokio::join!(ringway.command(&["upgrade"]), stop);
    failure_message(upgraded, 1);
    assert!(ringway.exit().await.success());
    wait_for_exit(new_pid).await;
}
