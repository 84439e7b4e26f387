//! Faults of the store, and of the network between replicas, the store and upstreams.

use std::time::Duration;

use futures_util::future::join_all;
use rustix::process::Signal;
use testkit::dns::{Entry, Nameserver};
use testkit::hold::*;
use testkit::redis::Redis;
use testkit::relay::relay;
use testkit::{Backend, Ringway, eventually, pods, with_server};
use tokio::time::sleep;

use super::*;

async fn upstream_status(ringway: &Ringway, index: usize) -> serde_json::Value {
    ringway.status().await["pools"][0]["upstreams"][index].take()
}

/// A replica that reaches the store through `path`.
async fn replica_behind(path: &Backend, owner: &str, backends: &[Backend], more: &str) -> Ringway {
    let store = format!("store = 'redis://{}'", path.address);
    let ringway = Ringway::start(&preferring(owner, backends, &store, more)).await;
    wait_for_store(&ringway, true).await;
    ringway
}

#[tokio::test]
async fn a_replica_that_alone_cannot_reach_an_upstream_moves_nothing_however_long_that_lasts() {
    let (backends, redis) = (servers(), Redis::running().await);
    let settings = format!("{LEARN}\nmove_after = '500ms'");
    let one = replica("a", &backends, &redis, &settings).await;
    let mut paths = backends.each_ref().map(|it| relay(&it.name, it.address, Duration::ZERO));
    let other = replica("b", &paths, &redis, &settings).await;
    let ids = begin_sessions(&one, "session", 5).await;
    let mut socket = join(&one, &ids[0], "a").await;

    paths[0].stop().await;
    let is_long = async || upstream_status(&other, 0).await["in_doubt_for"].as_f64() > Some(2.0);
    eventually("a long doubt", is_long).await;
    assert!(upstream_status(&other, 0).await["moves_in"].is_null());
    assert_eq!(other.get("/", &[("x-user", &ids[1])]).await.status, 502);
    paths[0].restart();
    assert_at(&other, &ids, "a").await;
    assert_at(&one, &ids, "a").await;
    assert!(socket.echoes().await);
}

#[tokio::test]
async fn an_upstream_that_one_replica_does_not_know_yet_is_not_gone() {
    let (backends, redis) = (servers(), Redis::running().await);
    let settings = format!("{LEARN}\nmove_after = '500ms'\npin = {{}}");
    let one = replica("a", &backends, &redis, &settings).await;
    let late = replica("b", &backends[1..], &redis, &settings).await;
    let ids = begin_sessions(&one, "session", 3).await;
    let pin = testkit::keys::cookie_of(&one.get("/", &[]).await).unwrap();
    late.wait_for_log("upstream is in doubt").await;
    for header in [("x-user", ids[0].as_str()), ("cookie", &pin)] {
        let reply = late.get("/", &[header]).await;
        assert_eq!((reply.status, reply.header("retry-after")), (503, Some("1")), "{header:?}");
    }
    late.reload(&preferring("b", &backends, &redis.setting(), &settings)).await;
    assert_at(&late, &ids, "a").await;
}

#[tokio::test]
async fn after_a_kill_rooms_meet_elsewhere_without_a_health_check_and_no_request_fails() {
    let mut backends = ["a", "b", "c"].map(server);
    let redis = Redis::running().await;
    let start = async |owner: &str| {
        let text = preferring(owner, &backends, &redis.setting(), HOLD).replace("50ms", "1h");
        let ringway = Ringway::start(&text).await;
        wait_for_store(&ringway, true).await;
        ringway
    };
    let [first, one, other] = [start("a").await, start("b").await, start("c").await];
    let rooms: Vec<String> = (0..10).map(|number| format!("room-{number}")).collect();
    assert_at(&first, &rooms, "a").await;

    backends[0].stop().await;
    let meet = async |room| tokio::join!(visit(&one, room), visit(&other, room));
    for (here, there) in join_all(rooms.iter().map(|room| meet(room))).await {
        assert_eq!(here, there);
    }
}

#[tokio::test]
async fn ids_that_were_learned_while_cut_off_beat_the_guesses_of_other_replicas() {
    let (backends, redis) = (servers(), Redis::running().await);
    let mut path = relay("store", redis.port.address, Duration::ZERO);
    let cut_off = replica_behind(&path, "a", &backends, LEARN).await;
    let other = replica("b", &backends, &redis, LEARN).await;
    path.stop().await;
    let ids = begin_sessions(&cut_off, "session", 10).await;
    assert_at(&other, &ids, "b").await;
    assert_at(&other, &ids, "b").await;

    path.restart();
    wait_until_held_at(&other, &ids, "a").await;
    assert_at(&cut_off, &ids, "a").await;
    assert_eq!(other.metric("held_keys_moved_total", &[("reason", "conflict")]).await, 10.0);
}

#[tokio::test]
async fn a_room_with_members_beats_a_guess_that_reached_the_store_first() {
    let (backends, redis) = (servers(), Redis::running().await);
    let mut path = relay("store", redis.port.address, Duration::ZERO);
    let cut_off = replica_behind(&path, "a", &backends, HOLD).await;
    let other = replica("b", &backends, &redis, HOLD).await;
    path.stop().await;
    let mut socket = join(&cut_off, "lobby", "a").await;
    assert_eq!([visit(&other, "lobby").await, visit(&other, "lobby").await], ["b", "b"]);
    path.restart();
    wait_until_held_at(&other, &["lobby".to_owned()], "a").await;
    assert!(socket.echoes().await);
}

#[tokio::test]
async fn made_up_ids_push_no_session_out_and_leave_the_store_bounded() {
    let (backends, redis) = (servers(), Redis::running().await);
    let settings = format!("{LEARN}\nmax_held_keys = 30");
    let [one, other] = disagreeing_replicas(&backends, &redis, &settings).await;
    let ids = begin_sessions(&one, "session", 20).await;
    for number in 0..200 {
        visit([&one, &other][number % 2], &format!("made-up-{}", number / 3)).await;
    }
    assert_at(&other, &ids, "a").await;
    let keys = async || redis.ask("DBSIZE").await.parse::<usize>().unwrap();
    // Each replica may have ten guesses, and each entry has its rank beside it.
    eventually("a bounded store", async || keys().await <= 2 * (20 + 2 * 10)).await;
}

#[tokio::test]
async fn rooms_that_have_moved_stay_when_the_store_restarts_from_an_older_snapshot() {
    let (mut backends, mut redis) = (servers(), Redis::running().await);
    let [one, other] = disagreeing_replicas(&backends, &redis, HOLD).await;
    let old_socket = join(&one, "lobby", "a").await;
    let rank = async || redis.ask(&format!("GET ringway:rank:{{{LOBBY}}}")).await;
    eventually("the rank", async || rank().await.starts_with("streaming")).await;
    assert_eq!(redis.ask("SAVE").await, "OK");
    drop(old_socket);
    backends[0].stop().await;
    let mut socket = join(&other, "lobby", "b").await;
    backends[0].restart();
    other.wait_for_health("a", true).await;
    one.wait_for_health("a", true).await;

    redis.kill().await;
    redis.start(&[]).await;
    eventually("the correction", async || redis.ask(&format!("GET {LOBBY}")).await == "1:b").await;
    assert_eq!(visit(&one, "lobby").await, "b");
    assert!(socket.echoes().await);
}

#[tokio::test]
async fn entries_that_the_store_evicts_are_restored_for_the_next_replica() {
    let (backends, redis) = (servers(), Redis::running().await);
    let one = replica("a", &backends, &redis, LEARN).await;
    let ids = begin_sessions(&one, "session", 30).await;
    redis.ask("CONFIG SET maxmemory-policy allkeys-random maxmemory 1").await;
    redis.ask("CONFIG SET maxmemory 0").await;
    assert!(!redis.ask("INFO stats").await.contains("evicted_keys:0"));
    redis.wait_for_entries(30).await;
    assert_at(&replica("b", &backends, &redis, LEARN).await, &ids, "a").await;
}

#[tokio::test]
async fn sessions_that_begin_while_the_store_stalls_or_closes_its_connections_are_shared() {
    let (backends, redis) = (servers(), Redis::running().await);
    let [one, other] = disagreeing_replicas(&backends, &redis, LEARN).await;
    let begin_and_use = async |name| {
        let ids = begin_sessions(&one, name, 5).await;
        assert_at(&other, &ids, "a").await;
    };
    redis.signal(Signal::STOP);
    let resume = async {
        sleep(Duration::from_millis(400)).await;
        redis.signal(Signal::CONT);
    };
    tokio::join!(begin_and_use("stalled"), resume);

    assert_eq!(redis.ask("CLIENT KILL TYPE pubsub").await, "2");
    begin_and_use("closed").await;
}

#[tokio::test]
async fn a_full_store_is_read_still_tells_of_new_sessions_and_is_written_once_it_has_room() {
    let (backends, redis) = (servers(), Redis::running().await);
    let one = replica("a", &backends, &redis, LEARN).await;
    let before = begin_sessions(&one, "before", 10).await;
    assert_eq!(redis.ask("CONFIG SET maxmemory 1").await, "OK");
    let other = Ringway::start(&preferring("b", &backends, &redis.setting(), LEARN)).await;
    assert_at(&other, &before, "a").await;

    let after = begin_sessions(&one, "after", 10).await;
    wait_until_held_at(&other, &after, "a").await;
    assert!(
        one.wait_for_log("the store refuses writes").await["cause"].to_string().contains("OOM")
    );
    wait_for_store(&one, false).await;
    redis.ask("CONFIG SET maxmemory 0").await;
    redis.wait_for_entries(20).await;
    wait_for_store(&one, true).await;
}

#[tokio::test]
async fn a_store_200_ms_away_is_used() {
    let (backends, redis) = (servers(), Redis::running().await);
    let path = relay("store", redis.port.address, Duration::from_millis(200));
    let (one, other) = tokio::join!(
        replica_behind(&path, "a", &backends, LEARN),
        replica_behind(&path, "b", &backends, LEARN),
    );
    let begin_and_use = async |number: usize| {
        let ids = begin_sessions(&one, &format!("session-{number}"), 2).await;
        assert_at(&other, &ids, "a").await;
    };
    join_all((0..10).map(begin_and_use)).await;
}

#[tokio::test]
async fn the_stores_name_is_followed_to_a_new_server_while_the_old_one_runs_on() {
    let (backends, dns) = (servers(), Nameserver::start().await);
    let [old, new] = [Redis::running().await, Redis::running().await];
    // Two loopback addresses that share a port lead to the two servers.
    let port = testkit::Port::reserve();
    let mut forwarding = tokio::task::JoinSet::new();
    for (pod, target) in [(1, old.port.address), (2, new.port.address)] {
        let address = (pods::ip(pod), port.address.port());
        let listener = tokio::net::TcpListener::bind(address).await.unwrap();
        forwarding.spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                let mut far = tokio::net::TcpStream::connect(target).await.unwrap();
                tokio::spawn(
                    async move { tokio::io::copy_bidirectional(&mut near, &mut far).await },
                );
            }
        });
    }
    dns.set("store.test", Entry::pods([1]));
    let store = format!("store = 'redis://store.test:{}'", port.address.port());
    let nameservers = format!("nameservers = ['{}']\nsearch_domains = []", dns.address);
    let text = with_server(&preferring("a", &backends, &store, LEARN), &nameservers);
    let ringway = Ringway::start(&text).await;
    begin_sessions(&ringway, "session", 10).await;
    old.wait_for_entries(10).await;

    dns.set("store.test", Entry::pods([2]));
    new.wait_for_entries(10).await;
    assert!(ringway.logged("the store is down").is_empty());
}

#[tokio::test]
async fn a_reload_keeps_the_old_connection_until_the_new_one_works_and_sends_nothing_again() {
    let (backends, redis) = (servers(), Redis::running().await);
    let [one, other] = disagreeing_replicas(&backends, &redis, LEARN).await;
    let mut path = relay("store", redis.port.address, Duration::ZERO);
    path.stop().await;
    one.reload(&preferring("a", &backends, &format!("store = 'redis://{}'", path.address), LEARN))
        .await;
    one.wait_for_log("the old connection stays").await;
    let ids = begin_sessions(&one, "session", 20).await;
    wait_until_held_at(&other, &ids, "a").await;

    let (writes, scans) = (redis.calls("set").await, redis.calls("scan").await);
    path.restart();
    eventually("the new connection's load", async || redis.calls("scan").await > scans).await;
    let last = begin_sessions(&one, "last", 1).await;
    wait_until_held_at(&other, &last, "a").await;
    assert_eq!(redis.calls("set").await, writes + 2);
    assert!(one.logged("the store is down").is_empty());
}

#[tokio::test]
async fn a_key_that_one_replica_ends_is_ended_on_all_and_is_not_restored() {
    let (backends, redis) = (servers(), Redis::running().await);
    let settings = format!("{LEARN}\nforget_on = 'DELETE'");
    let mut path = relay("store", redis.port.address, Duration::ZERO);
    let cut_off = replica_behind(&path, "b", &backends, &settings).await;
    let [one, other] = disagreeing_replicas(&backends, &redis, &settings).await;
    let ids = begin_sessions(&one, "session", 1).await;
    wait_until_held_at(&cut_off, &ids, "a").await;
    path.stop().await;
    other.connect().await.send("DELETE", "/", &[("x-user", &ids[0])], "").await;
    redis.wait_for_entries(0).await;
    path.restart();
    for ringway in [&one, &other, &cut_off] {
        ringway.wait_for_metric("ringway_upstream_held_keys", &[], 0.0).await;
    }
    redis.wait_for_entries(0).await;
}
