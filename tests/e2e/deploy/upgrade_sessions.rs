//! Old and new processes agree on every key while the old ones have streams.

use rustix::process::Signal;
use testkit::hold::{
    CLOSE, HOLD, LEARN, RESTART, holder, join, servers, some_keys_of, visit, visit_with,
};
use testkit::{Ringway, eventually, failure_message, send_signal, stdout};

use super::fixtures::stateful;

#[tokio::test]
async fn streams_in_a_chain_of_old_processes_keep_their_keys_count_in_a_drain_and_move_with_them() {
    let backends = servers();
    let settings = "on_move = 'hold'\nhold_for = '100ms'";
    let mut ringway = Ringway::start(&stateful(settings, &backends[..1])).await;
    let [room, unused] = some_keys_of("b");
    let mut sockets = [join(&ringway, &room, "a").await, join(&ringway, &room, "a").await];
    ringway.write_config(&stateful(settings, &backends));
    for _ in 0..3 {
        ringway.upgrade().await;
    }
    // Once a key that was used later has expired, only the streams can be holding the room.
    visit(&ringway, &unused).await;
    eventually("an unused key to expire", async || holder(&ringway, &unused).await.is_none()).await;
    assert_eq!(holder(&ringway, &room).await.as_deref(), Some("a"));

    let timed_out = ringway.command(&["drain", "a", "--wait", "--timeout", "2s"]).await;
    let message = failure_message(timed_out, 1);
    assert!(message.contains("1 key, 2 streams"), "{message}");
    assert!(sockets[0].echoes().await);

    stdout(ringway.command(&["drain", "a", "--wait", "--within", "500ms"]).await);
    for socket in &mut sockets {
        assert_eq!(socket.closing_code().await, RESTART);
    }
    drop(sockets);
    join(&ringway, &room, "b").await;
    assert!(ringway.exit().await.success());
}

#[tokio::test]
async fn a_full_table_keeps_the_keys_of_old_processes_streams_until_those_end() {
    let backends = servers();
    let settings = format!("{HOLD}\nmax_held_keys = 2");
    let ringway = Ringway::start(&stateful(&settings, &backends[..1])).await;
    let rooms: [_; 6] = some_keys_of("b");
    let mut sockets = Vec::new();
    for room in &rooms {
        sockets.push(join(&ringway, room, "a").await);
    }
    ringway.write_config(&stateful(&settings, &backends));
    for _ in 0..2 {
        ringway.upgrade().await;
        for key in some_keys_of::<4>("a") {
            visit(&ringway, &key).await;
        }
        for room in &rooms {
            assert_eq!(visit(&ringway, room).await, "a");
        }
    }
    sockets.truncate(3);
    let held = async || ringway.metric("upstream_held_keys", &[]).await;
    eventually("the ended streams' keys to go", async || held().await == 3.0).await;
    sockets.clear();
    eventually("the table to keep to its limit", async || held().await <= 2.0).await;
}

#[tokio::test]
async fn a_key_that_an_old_process_ends_is_over_although_its_stream_stays_open() {
    let backends = servers();
    let settings = format!("{HOLD}\nforget_on = ['DELETE']");
    let ringway = Ringway::start(&stateful(&settings, &backends)).await;
    let [room] = some_keys_of("a");
    let mut socket = join(&ringway, &room, "a").await;
    let mut to_old = ringway.connect().await;
    to_old.get("/", &[("x-user", &room)]).await;
    ringway.upgrade().await;
    to_old.try_send("DELETE", "/", &[("x-user", &room)], "").await.unwrap();
    eventually("the key to end", async || holder(&ringway, &room).await.is_none()).await;
    assert!(socket.echoes().await);
}

#[tokio::test]
async fn an_id_that_one_process_learns_is_known_to_the_others_before_its_client_has_it() {
    let backends = servers();
    let ringway = Ringway::start(&stateful(LEARN, &backends)).await;
    let mut to_oldest = Vec::new();
    for _ in 0..40 {
        let mut connection = ringway.connect().await;
        connection.get("/", &[]).await;
        to_oldest.push(connection);
    }
    ringway.upgrade().await;
    ringway.upgrade().await;
    for number in 0..20 {
        let id = format!("from-oldest-{number}");
        let begun = to_oldest.pop().unwrap().get("/", &[("x-send", &format!("x-id={id}"))]).await;
        assert_eq!(visit(&ringway, &id).await, begun.header("x-server").unwrap(), "{id}");

        let id = format!("from-newest-{number}");
        let server = visit_with(&ringway, &[("x-send", &format!("x-id={id}"))]).await;
        let used = to_oldest.pop().unwrap().get("/", &[("x-user", &id)]).await;
        assert_eq!(used.header("x-server").unwrap(), server, "{id}");
    }
}

#[tokio::test]
async fn a_key_that_ends_at_once_is_not_brought_back_by_the_old_process() {
    let backends = servers();
    let ringway =
        Ringway::start(&stateful(&format!("{LEARN}\nforget_on = ['DELETE']"), &backends)).await;
    let mut keeps_old_running = ringway.connect().await;
    keeps_old_running.get("/", &[]).await;
    ringway.upgrade().await;
    let mut connection = ringway.connect().await;
    for id in (0..50).map(|number| number.to_string()) {
        connection.get("/", &[("x-send", &format!("x-id={id}"))]).await;
        connection.try_send("DELETE", "/", &[("x-user", &id)], "").await.unwrap();
    }
    // This comes back only when each process has all that the other had to say.
    keeps_old_running.get("/", &[("x-send", "x-id=last")]).await;
    assert_eq!(ringway.metric("upstream_held_keys", &[]).await, 1.0);
}

#[tokio::test]
async fn an_old_process_closes_the_streams_that_a_later_reload_moves() {
    let backends = servers();
    for (settings, after) in [(CLOSE, &backends[..]), (HOLD, &backends[1..])] {
        let ringway = Ringway::start(&stateful(settings, &backends[..1])).await;
        let [room] = some_keys_of("b");
        let mut socket = join(&ringway, &room, "a").await;
        ringway.upgrade().await;
        ringway.upgrade().await;
        assert!(socket.echoes().await);
        ringway.reload(&stateful(settings, after)).await;
        assert_eq!(socket.closing_code().await, RESTART, "{settings}");
        join(&ringway, &room, "b").await;
    }
}

#[tokio::test]
async fn keys_move_at_once_from_an_upstream_that_the_upgrade_removes() {
    let backends = servers();
    let ringway = Ringway::start(&stateful(&format!("{HOLD}\nmove_after = '1h'"), &backends)).await;
    let [key] = some_keys_of("a");
    visit(&ringway, &key).await;
    ringway.write_config(&stateful(&format!("{HOLD}\nmove_after = '1h'"), &backends[1..]));
    ringway.upgrade().await;
    assert_eq!(visit(&ringway, &key).await, "b");
}

#[tokio::test]
async fn an_old_process_that_hangs_fails_no_request_and_catches_up_afterwards() {
    let backends = servers();
    let ringway = Ringway::start(&stateful(HOLD, &backends)).await;
    let keys: [_; 60] = some_keys_of("a");
    let mut socket = join(&ringway, &keys[0], "a").await;
    ringway.upgrade().await;
    send_signal(&ringway.child, Signal::STOP);
    // If each of these waited its second for the old process, the test would time out.
    let visits = async {
        for key in &keys {
            assert_eq!(visit(&ringway, key).await, "a");
        }
    };
    testkit::soon("the requests", visits).await;
    stdout(ringway.command(&["drain", "a", "--within", "0s"]).await);
    send_signal(&ringway.child, Signal::CONT);
    assert_eq!(socket.closing_code().await, RESTART);
}
