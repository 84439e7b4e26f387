//! `ringway status`, `drain` and `undrain`.

use rustix::process::Signal;
use serde_json::Value;
use testkit::hold::{HOLD, RESTART, holder, join, servers, site_of, some_keys_of, visit};
use testkit::{Backend, Ringway, eventually, failure_message, printed, run_on, soon, stdout};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use super::fixtures::{StateDir, end, stateful, upstream};

const BRIEFLY: &str = "on_move = 'hold'\nhold_for = '100ms'";

#[tokio::test]
async fn status_shows_each_upstreams_state_share_keys_and_streams() {
    let backends = servers();
    let ringway = Ringway::start(&stateful(HOLD, &backends)).await;
    let [room, user] = some_keys_of("a");
    let _socket = join(&ringway, &room, "a").await;
    visit(&ringway, &user).await;
    assert_eq!(printed(ringway.command(&["drain", "a"]).await), "a is draining.\n");

    let text = printed(ringway.command(&["status"]).await);
    let lines: Vec<_> =
        text.lines().map(|it| Vec::from_iter(it.split_whitespace()).join(" ")).collect();
    assert!(lines[0].contains(&format!("process {}: ready", ringway.pid())), "{text}");
    assert_eq!(lines[4], format!("a {} up, draining 0.00% 2 1", backends[0].address));
    assert_eq!(lines[5], format!("b {} up 100.00% 0 0", backends[1].address));

    let json = printed(ringway.command(&["status", "--json"]).await);
    let json: Value = serde_json::from_str(&json).unwrap();
    assert_eq!(json["pools"][0]["fingerprint"], ringway.status().await["pools"][0]["fingerprint"]);
}

#[tokio::test]
async fn a_drain_keeps_held_keys_turns_new_ones_away_and_outlasts_a_reload() {
    let backends = servers();
    let config = stateful(HOLD, &backends);
    let ringway = Ringway::start(&config).await;
    let [held, new, after_reload, after_undrain] = some_keys_of("a");
    visit(&ringway, &held).await;
    printed(ringway.command(&["drain", "a"]).await);
    assert_eq!([visit(&ringway, &held).await, visit(&ringway, &new).await], ["a", "b"]);
    assert_eq!(ringway.status().await["pools"][0]["changes"][0]["reason"], "drain");
    ringway.reload(&config).await;
    assert_eq!(visit(&ringway, &after_reload).await, "b");
    printed(ringway.command(&["undrain", "a"]).await);
    assert_eq!([visit(&ringway, &new).await, visit(&ringway, &after_undrain).await], ["b", "a"]);
}

#[tokio::test]
async fn a_wait_times_out_while_a_stream_is_open_and_ends_after_it() {
    let backends = servers();
    for settings in [BRIEFLY, ""] {
        let ringway = Ringway::start(&stateful(settings, &backends)).await;
        let [room] = some_keys_of("a");
        let mut socket = join(&ringway, &room, "a").await;
        let timed_out = ringway.command(&["drain", "a", "--wait", "--timeout", "1s"]).await;
        let message = failure_message(timed_out, 1);
        assert!(message.contains("timed out; a is still draining"), "{message}");
        assert!(message.contains("1 stream"), "{message}");
        assert_eq!(upstream(&ringway, "a").await["drain"], true);
        assert!(socket.echoes().await);

        drop(socket);
        assert_eq!(stdout(ringway.command(&["drain", "a", "--wait"]).await), "a is drained.\n");
        assert_eq!(upstream(&ringway, "a").await["held_keys"], 0);
    }
}

#[tokio::test]
async fn within_moves_each_key_with_its_streams_and_a_later_wait_does_not_cancel_it() {
    let backends = servers();
    let ringway = Ringway::start(&stateful(HOLD, &backends)).await;
    let [room, user] = some_keys_of("a");
    let mut sockets = [join(&ringway, &room, "a").await, join(&ringway, &room, "a").await];
    visit(&ringway, &user).await;
    printed(ringway.command(&["drain", "a", "--within", "2s"]).await);
    stdout(ringway.command(&["drain", "a", "--wait"]).await);
    for socket in &mut sockets {
        assert_eq!(socket.closing_code().await, RESTART);
    }
    for key in [room, user] {
        assert_eq!(holder(&ringway, &key).await.as_deref(), Some("b"));
    }
}

#[tokio::test]
async fn a_wait_carries_on_through_a_restart_and_fails_if_the_drain_is_ended() {
    let state = StateDir::new();
    let backends = servers();
    let config = state.site(HOLD, &backends);
    let ringway = Ringway::start(&config).await;
    let [key] = some_keys_of("a");
    visit(&ringway, &key).await;
    let meanwhile = async {
        eventually("the drain", async || state.text().contains("{\"drain\"")).await;
        end(ringway, Signal::TERM).await;
        let ringway = Ringway::start(&config).await;
        printed(ringway.command(&["undrain", "a"]).await);
        ringway
    };
    let (waited, _ringway) = tokio::join!(run_on(&config, &["drain", "a", "--wait"]), meanwhile);
    let message = failure_message(waited, 1);
    assert!(message.contains("the drain of a was ended meanwhile"), "{message}");
}

#[tokio::test]
async fn undrain_can_wait_until_the_upstream_is_up() {
    let [a, b] = servers();
    let port = testkit::Port::reserve();
    let entries = [a.entry(""), b.entry(""), testkit::upstream_entry("c", port.address, "")];
    let config = testkit::with_server(&testkit::hold::site("", &entries), "state_dir = 'state'");
    let ringway = Ringway::start(&config).await;
    stdout(ringway.command(&["undrain", "a", "--wait"]).await);
    let down = ringway.command(&["undrain", "c", "--wait", "--timeout", "300ms"]).await;
    assert!(failure_message(down, 1).contains("timed out; c has yet to pass a health check"));
}

#[tokio::test]
async fn a_wrong_name_gets_the_nearest_and_a_shared_name_needs_its_pool() {
    let backends = Backend::several(["app-one", "worker"]);
    let other = format!("[pool.other]\n{}", Backend::upstreams(&backends));
    let config = stateful(&other, &backends).replace("[pool.web]", "pool = 'web'\n[pool.web]");
    let ringway = Ringway::start(&config).await;
    let refusals: [(&[&str], &str); 3] = [
        (&["drain", "app-on"], "did you mean `app-one`?"),
        (&["undrain", "worker", "--pool", "othr"], "did you mean `other`?"),
        (&["drain", "worker"], "add --pool with one of: other, web"),
    ];
    for (args, hint) in refusals {
        let message = failure_message(ringway.command(args).await, 1);
        assert!(message.contains(hint), "{message}");
    }
    printed(ringway.command(&["drain", "worker", "--pool", "web"]).await);
    for (pool, draining) in [("web", 1.0), ("other", 0.0)] {
        assert_eq!(ringway.metric("upstream_draining", &[("pool", pool)]).await, draining);
    }
}

#[tokio::test]
async fn a_command_warns_when_it_empties_a_pool_or_cannot_end_a_drain() {
    let [a, b] = servers();
    let site = testkit::hold::site("", &[a.entry("drain = true"), b.entry("")]);
    let ringway = Ringway::start(&testkit::with_server(&site, "state_dir = 'state'")).await;
    let warning = failure_message(ringway.command(&["drain", "b"]).await, 0);
    assert!(warning.contains("pool web now has no upstream"), "{warning}");
    let warning = failure_message(ringway.command(&["undrain", "a"]).await, 0);
    assert!(warning.contains("a still drains in pool web"), "{warning}");
}

#[tokio::test]
async fn without_a_state_dir_or_a_process_the_message_says_what_to_do() {
    let backends = servers();
    let state = StateDir::new();
    let killed = state.site("", &backends);
    end(Ringway::start(&killed).await, Signal::KILL).await;
    let cases = [
        (site_of("", &backends), "add state_dir = "),
        (stateful("", &backends), "start one with `ringway run`"),
        (killed, "start one with `ringway run`"),
    ];
    for (config, advice) in cases {
        for args in [&["status"][..], &["drain", "a", "--wait"], &["undrain", "a"], &["upgrade"]] {
            let message = failure_message(run_on(&config, args).await, 1);
            assert!(message.contains(advice), "{message}");
        }
    }
    for wrong in [&["drain", "a", "--timeout", "1s"], &["drain", "a", "--within", "5"]] {
        failure_message(run_on("", wrong).await, 2);
    }
}

#[tokio::test]
async fn commands_work_while_another_setting_is_wrong_and_beside_clients_that_misbehave() {
    let backends = servers();
    let ringway = Ringway::start(&stateful("", &backends)).await;
    ringway.write_config(&stateful("misspelt = 1", &backends));
    let connect = async || UnixStream::connect(ringway.path("state/control.sock")).await.unwrap();
    let _silent = connect().await;
    for line in ["{\"command\":\"of_a_later_release\"}\n".to_owned(), "x".repeat(16 * 1024)] {
        let mut client = connect().await;
        client.write_all(line.as_bytes()).await.unwrap();
        let mut reply = String::new();
        soon("a reply", client.read_to_string(&mut reply)).await.unwrap();
        assert!(reply.contains("does not understand this command"), "{reply}");
    }
    printed(ringway.command(&["drain", "a"]).await);
}

#[tokio::test]
async fn undrain_does_not_trust_a_check_from_before_the_command() {
    let [mut a, b] = servers();
    let pool = format!("health.interval = '1h'\n{}", testkit::Backend::upstreams([&a, &b]));
    let ringway =
        Ringway::start(&testkit::with_server(&testkit::config("", &pool), "state_dir = 'state'"))
            .await;
    stdout(ringway.command(&["drain", "a"]).await);
    a.stop().await;
    let wait = ringway.command(&["undrain", "a", "--wait", "--timeout", "500ms"]).await;
    assert!(failure_message(wait, 1).contains("timed out"));
}

#[tokio::test]
async fn a_drain_is_not_over_while_the_store_has_never_been_reached() {
    let store = testkit::Port::reserve();
    let server = format!("state_dir = 'state'\nstore = 'redis://{}'", store.address);
    let backends = servers();
    let entries = backends.each_ref().map(|it| it.entry(""));
    let ringway = Ringway::start(&testkit::with_server(
        &testkit::hold::site("on_move = 'hold'", &entries),
        &server,
    ))
    .await;
    let wait = ringway.command(&["drain", "a", "--wait", "--timeout", "1s"]).await;
    assert!(failure_message(wait, 1).contains("timed out"));
}
