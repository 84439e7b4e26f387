//! What `state_dir` keeps, and what a damaged file or a full disk costs.

use std::cell::Cell;
use std::fs;
use std::os::unix::fs::PermissionsExt;

use futures_util::future::join_all;
use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, prlimit};
use tempfile::TempDir;
use testkit::hold::{
    HOLD, LEARN, holder, server, servers, site_of, some_keys_of, visit, visit_with,
};
use testkit::{Ringway, binary, eventually, failure_message, printed, run_on, wait_for_exit};
use tokio::process::Command;

use super::fixtures::{StateDir, end, upstream};

#[tokio::test]
async fn held_keys_outlast_a_stop_and_a_kill() {
    for signal in [Signal::TERM, Signal::KILL] {
        let state = StateDir::new();
        let backends = servers();
        let ringway = Ringway::start(&state.site(HOLD, &backends[..1])).await;
        let keys: [_; 20] = some_keys_of("b");
        for key in &keys {
            assert_eq!(visit(&ringway, key).await, "a");
        }
        if signal == Signal::KILL {
            state.wait_for_keys(keys.len()).await;
        }
        end(ringway, signal).await;

        let ringway = Ringway::start(&state.site(HOLD, &backends)).await;
        for key in &keys {
            assert_eq!(visit(&ringway, key).await, "a", "{signal:?}");
        }
    }
}

#[tokio::test]
async fn keys_from_the_moment_of_an_upgrade_do_not_wait_for_a_whole_new_file() {
    let state = StateDir::new();
    let backends = servers();
    let config = state.site(HOLD, &backends);
    let ringway = Ringway::start(&config).await;
    visit(&ringway, "first").await;
    state.wait_for_keys(1).await;
    // The file can now only be appended to, as it is while millions of keys are being written.
    fs::create_dir(state.path("state.new")).unwrap();
    let keys = Cell::new(1);
    for _ in 0..5 {
        let old = ringway.pid();
        let client = async |_| {
            for _ in (0..200).take_while(|_| ringway.pid() == old) {
                visit(&ringway, &keys.replace(keys.get() + 1).to_string()).await;
            }
        };
        tokio::join!(ringway.upgrade(), join_all((0..8).map(client)));
    }
    ringway.signal(Signal::TERM);
    for pid in ringway.pids() {
        wait_for_exit(pid).await;
    }

    let ringway = Ringway::start(&config).await;
    assert_eq!(ringway.metric("upstream_held_keys", &[]).await, f64::from(keys.get()));
}

#[tokio::test]
async fn keys_move_at_once_from_an_upstream_that_a_restart_removes() {
    let state = StateDir::new();
    let backends = servers();
    let settings = format!("{HOLD}\nmove_after = '1h'");
    let ringway = Ringway::start(&state.site(&settings, &backends)).await;
    let [key] = some_keys_of("a");
    visit(&ringway, &key).await;
    end(ringway, Signal::TERM).await;
    let ringway = Ringway::start(&state.site(&settings, &backends[1..])).await;
    assert_eq!(visit(&ringway, &key).await, "b");
}

#[tokio::test]
async fn a_key_that_has_ended_does_not_come_back() {
    let state = StateDir::new();
    let backends = servers();
    let config = state.site(&format!("{LEARN}\nforget_on = ['DELETE']"), &backends);
    let ringway = Ringway::start(&config).await;
    let kept = visit_with(&ringway, &[("x-send", "x-id=kept")]).await;
    visit_with(&ringway, &[("x-send", "x-id=ended")]).await;
    state.wait_for_keys(2).await;
    let mut connection = ringway.connect().await;
    connection.try_send("DELETE", "/", &[("x-user", "ended")], "").await.unwrap();
    drop(connection);
    end(ringway, Signal::TERM).await;

    let ringway = Ringway::start(&config).await;
    assert_eq!(holder(&ringway, "kept").await, Some(kept));
    assert_eq!(holder(&ringway, "ended").await, None);
}

#[tokio::test]
async fn a_drain_and_its_end_each_outlast_a_kill_right_after_the_command() {
    let state = StateDir::new();
    let backends = servers();
    let config = state.site("", &backends);
    let [key] = some_keys_of("a");
    let mut ringway = Ringway::start(&config).await;
    for (command, owner) in [("drain", "b"), ("undrain", "a")] {
        printed(ringway.command(&[command, "a"]).await);
        end(ringway, Signal::KILL).await;
        ringway = Ringway::start(&config).await;
        assert_eq!(visit(&ringway, &key).await, owner);
    }
}

async fn start_with_file(state: &StateDir, bytes: &[u8]) -> Ringway {
    fs::write(state.path("state"), bytes).unwrap();
    // The checks need no answer from these servers, which are gone when this returns.
    let config = state.site(HOLD, &["a", "b", "c"].map(server)).replace("\"50ms\"", "\"1h\"");
    Ringway::start(&config).await
}

fn sample() -> String {
    fs::read_to_string("tests/data/state-format-1").unwrap()
}

#[tokio::test]
async fn a_file_of_format_1_opens_whole() {
    let state = StateDir::new();
    let ringway = start_with_file(&state, sample().as_bytes()).await;
    let held =
        [("placed", "a"), ("reused", "b"), ("streaming", "c"), ("learned", "c"), ("moved", "b")];
    for (key, name) in held {
        assert_eq!(holder(&ringway, key).await.as_deref(), Some(name), "{key}");
    }
    for key in ["removed", "expired", "elsewhere"] {
        assert_eq!(holder(&ringway, key).await, None, "{key}");
    }
    assert_eq!(upstream(&ringway, "b").await["drain"], false);
    assert_eq!(upstream(&ringway, "c").await["drain"], true);
    assert!(ringway.logged("damaged").is_empty());
}

#[tokio::test]
async fn a_damaged_header_a_damaged_line_and_a_torn_end_cost_only_themselves() {
    let state = StateDir::new();
    let text = sample().replace("\"format\":1", "\"format\":3").replace("\"placed\"", "\"reused\"");
    let ringway = start_with_file(&state, &text.as_bytes()[..text.len() - 9]).await;
    assert_eq!(ringway.wait_for_log("has damaged lines").await["damaged"], 3);
    assert_eq!(holder(&ringway, "placed").await, None);
    assert_eq!(holder(&ringway, "learned").await.as_deref(), Some("c"));
    assert_eq!(upstream(&ringway, "c").await["drain"], false);
    eventually("a sound file", async || state.text().contains("\"format\":1")).await;
}

#[tokio::test]
async fn a_file_of_a_later_format_is_kept_aside() {
    let state = StateDir::new();
    let header = r#"{"format":2}"#;
    let later = format!("{:08x} {header}\nsomething new\n", crc32fast::hash(header.as_bytes()));
    let ringway = start_with_file(&state, later.as_bytes()).await;
    ringway.wait_for_log("it has format 2").await;
    assert_eq!(fs::read_to_string(state.path("state.unread")).unwrap(), later);
}

#[tokio::test]
async fn a_disk_that_takes_nothing_stops_no_request_and_the_file_catches_up_afterwards() {
    let state = StateDir::new();
    let backends = servers();
    let ringway = Ringway::start(&state.site(HOLD, &backends[..1])).await;
    let limit_files = |current| {
        let limit = Rlimit { current, ..getrlimit(Resource::Fsize) };
        prlimit(Pid::from_raw(ringway.pid() as i32), Resource::Fsize, limit).unwrap();
    };
    limit_files(Some(100));
    let keys: [_; 10] = some_keys_of("b");
    for key in &keys {
        assert_eq!(visit(&ringway, key).await, "a");
    }
    ringway.wait_for_log("cannot write the state file").await;
    let warning = failure_message(ringway.command(&["undrain", "a"]).await, 0);
    assert!(warning.contains("a restart may undo this"), "{warning}");
    limit_files(getrlimit(Resource::Fsize).current);
    ringway.wait_for_log("is being written again").await;
    end(ringway, Signal::KILL).await;

    let ringway = Ringway::start(&state.site(HOLD, &backends)).await;
    assert!(ringway.logged("damaged").is_empty());
    for key in &keys {
        assert_eq!(visit(&ringway, key).await, "a");
    }
}

#[tokio::test]
async fn a_deleted_file_is_written_again() {
    let state = StateDir::new();
    let backends = servers();
    let ringway = Ringway::start(&state.site(HOLD, &backends)).await;
    visit(&ringway, "first").await;
    state.wait_for_keys(1).await;
    fs::remove_file(state.path("state")).unwrap();
    visit(&ringway, "second").await;
    state.wait_for_keys(2).await;
}

#[tokio::test]
async fn the_file_shrinks_again_when_most_of_its_keys_are_gone() {
    let state = StateDir::new();
    let backends = servers();
    let ringway =
        Ringway::start(&state.site(&format!("{LEARN}\nmax_held_keys = 2000"), &backends)).await;
    let size = || fs::metadata(state.path("state")).map_or(0, |file| file.len());
    let mut connection = ringway.connect().await;
    let mut largest = 0;
    for id in 0..100_000 {
        connection.get("/", &[("x-send", &format!("x-id={id}"))]).await;
        largest = largest.max(size());
        if size() < largest {
            return assert!(largest < 2 << 20, "{largest}");
        }
    }
    panic!("the file has grown to {largest} bytes");
}

#[tokio::test]
async fn only_its_user_can_open_the_directory_the_file_and_the_socket() {
    let backends = servers();
    // The path is too long for a Unix address.
    let name = "s".repeat(120);
    let config = testkit::with_server(&site_of(HOLD, &backends), &format!("state_dir = '{name}'"));
    let ringway = Ringway::start(&config).await;
    printed(ringway.command(&["drain", "a"]).await);
    for (file, mode) in [("", 0o700), ("state", 0o600), ("control.sock", 0o600)] {
        let found = fs::metadata(ringway.path(&name).join(file)).unwrap().permissions().mode();
        assert_eq!(found & 0o777, mode, "{file}");
    }
}

#[tokio::test]
async fn a_second_process_is_refused_and_leaves_the_first_its_socket() {
    let state = StateDir::new();
    let backends = servers();
    let config = state.site(HOLD, &backends);
    let first = Ringway::start(&config).await;
    let message = failure_message(run_on(&config, &["run"]).await, 1);
    assert!(message.contains("another Ringway is using the state_dir"), "{message}");
    printed(first.command(&["status"]).await);
}

#[tokio::test]
async fn systemds_state_directory_is_the_default() {
    let state = StateDir::new();
    let backends = servers();
    let mut command = Command::new(binary());
    let directories = [state.path(""), state.path("another")];
    command.env("STATE_DIRECTORY", std::env::join_paths(directories).unwrap());
    let ringway = Ringway::spawn(TempDir::new().unwrap(), &site_of(HOLD, &backends), command);
    ringway.ready().await;
    visit(&ringway, "alice").await;
    state.wait_for_keys(1).await;
}

#[tokio::test]
async fn a_reload_keeps_the_state_dir_and_says_so() {
    let [first, second] = [StateDir::new(), StateDir::new()];
    let backends = servers();
    let ringway = Ringway::start(&first.site(HOLD, &backends)).await;
    ringway.reload(&second.site(HOLD, &backends)).await;
    ringway.wait_for_log("`state_dir` needs a restart").await;
    visit(&ringway, "alice").await;
    first.wait_for_keys(1).await;
}
