//! Held keys in a real Redis.

mod ends;
mod faults;
mod pauses;
mod released;
mod topologies;

use std::fs;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use tempfile::TempDir;
use testkit::hold::*;
use testkit::redis::Redis;
use testkit::{Backend, Ringway, eventually, get};

/// The entry of the key `lobby` in the pool `web`. Stores keep it, so it may never change.
const LOBBY: &str = "ringway:held:web:4b5dc076e7b9c122b3c89121a9710fc7";
const SECRET: &str = "s3cr/t@pass";

/// A configuration whose ring gives every key to `owner`, and which can reach the other too.
fn preferring(owner: &str, backends: &[Backend], store: &str, settings: &str) -> String {
    let entry = |it: &Backend| it.entry(if it.name == owner { "" } else { "weight = 0" });
    let text = site(settings, &backends.iter().map(entry).collect::<Vec<_>>());
    text.replace("[server]", &format!("[server]\n{store}"))
}

async fn wait_for_store(ringway: &Ringway, is_up: bool) {
    let shown = async || ringway.metrics().await.values("ringway_store_up", &[]);
    eventually("the store's state", async || shown().await == [f64::from(is_up)]).await;
}

async fn replica(owner: &str, backends: &[Backend], redis: &Redis, settings: &str) -> Ringway {
    let ringway = Ringway::start(&preferring(owner, backends, &redis.setting(), settings)).await;
    wait_for_store(&ringway, true).await;
    ringway
}

/// Two replicas whose rings differ on every key, so that only the store can make them agree.
async fn disagreeing_replicas(backends: &[Backend], redis: &Redis, settings: &str) -> [Ringway; 2] {
    [replica("a", backends, redis, settings).await, replica("b", backends, redis, settings).await]
}

/// Begins sessions at the replica's preferred upstream, and returns their ids.
async fn begin_sessions(ringway: &Ringway, name: &str, count: usize) -> Vec<String> {
    let ids: Vec<String> = (0..count).map(|number| format!("{name}-{number}")).collect();
    for id in &ids {
        visit_with(ringway, &[("x-send", &format!("x-id={id}"))]).await;
    }
    ids
}

async fn assert_at(ringway: &Ringway, ids: &[String], upstream: &str) {
    for id in ids {
        assert_eq!(visit(ringway, id).await, upstream, "{id}");
    }
}

async fn wait_until_held_at(ringway: &Ringway, ids: &[String], upstream: &str) {
    for id in ids {
        eventually(id, async || holder(ringway, id).await.as_deref() == Some(upstream)).await;
    }
}

#[tokio::test]
async fn replicas_agree_on_used_and_learned_keys() {
    let (backends, redis) = (servers(), Redis::running().await);
    let [one, other] = disagreeing_replicas(&backends, &redis, LEARN).await;
    for number in 0..20 {
        let (room, session) = (format!("room-{number}"), format!("session-{number}"));
        assert_eq!([visit(&one, &room).await, visit(&other, &room).await], ["a", "a"]);
        assert_eq!(visit_with(&other, &[("x-send", &format!("x-id={session}"))]).await, "b");
        assert_eq!(visit(&one, &session).await, "b");
    }
    assert_eq!([held_keys(&one).await, held_keys(&other).await], [[20.0, 20.0]; 2]);
}

#[tokio::test]
async fn the_first_claim_wins() {
    let (backends, redis) = (servers(), Redis::running().await);
    let [one, other] = disagreeing_replicas(&backends, &redis, HOLD).await;
    // This entry is written directly, so no replica is notified of it.
    redis.ask(&format!("SET {LOBBY} 1:b EX 600")).await;
    assert_eq!(visit(&one, "lobby").await, "b");
    for key in keys_of("a").take(50) {
        let (first, second) = tokio::join!(visit(&one, &key), visit(&other, &key));
        assert_eq!(first, second, "{key}");
    }
}

#[tokio::test]
async fn a_held_key_costs_no_round_trip_on_any_replica() {
    let (backends, redis) = (servers(), Redis::running().await);
    let [one, other] = disagreeing_replicas(&backends, &redis, HOLD).await;
    visit(&one, "lobby").await;
    eventually("the news", async || holder(&other, "lobby").await.is_some()).await;
    // Each look-up in the store runs PTTL once. A replica that is catching up may run a few more.
    let before = redis.calls("pttl").await;
    assert!(before > 0);
    for _ in 0..100 {
        assert_eq!([visit(&one, "lobby").await, visit(&other, "lobby").await], ["a", "a"]);
    }
    assert!(redis.calls("pttl").await - before <= 4);
}

#[tokio::test]
async fn entries_are_renewed_in_batches_while_in_use_and_then_expire() {
    let (backends, redis) = (servers(), Redis::running().await);
    let [one, other] =
        disagreeing_replicas(&backends, &redis, &format!("{HOLD}\nhold_for = \"1s\"")).await;
    let mut sockets = Vec::new();
    for key in keys_of("a").take(100) {
        sockets.push(join(&one, &key, "a").await);
    }
    let (commands, asked) = (redis.calls("eval").await, redis.calls("pttl").await);
    // After four renewals of each key, its original time to live has passed.
    eventually("renewals", async || redis.calls("pttl").await >= asked + 400).await;
    assert!(redis.calls("eval").await - commands < 100);
    assert_eq!(held_keys(&other).await, [100.0, 0.0]);

    sockets.clear();
    redis.wait_for_entries(0).await;
    other.wait_for_metric("ringway_upstream_held_keys", &[], 0.0).await;
    assert_eq!(visit(&other, &some_keys_of::<1>("a")[0]).await, "b");
}

#[tokio::test]
async fn an_entry_has_the_documented_form() {
    let (backends, redis) = (servers(), Redis::running().await);
    let ringway = replica("a", &backends, &redis, HOLD).await;
    visit(&ringway, "lobby").await;
    redis.wait_for_entries(1).await;
    assert_eq!(redis.ask(&format!("GET {LOBBY}")).await, "1:a");
    let seconds: u32 = redis.ask(&format!("TTL {LOBBY}")).await.parse().unwrap();
    assert!((600..=660).contains(&seconds), "{seconds}");
    assert_eq!(redis.ask(&format!("GET ringway:rank:{{{LOBBY}}}")).await, "placed 1e964e1f 0 1:a");
    assert!(redis.ask("INFO keyspace").await.contains("db0:keys=2,expires=2"));
    assert!(include_str!("../../../docs/store.md").contains(LOBBY));

    let url = format!("redis://{}/3", redis.port.address);
    let elsewhere = format!("store = {{ url = \"{url}\", prefix = \"blue\" }}");
    ringway.reload(&preferring("a", &backends, &elsewhere, HOLD)).await;
    let moved = format!("-n 3 GET {}", LOBBY.replace("ringway", "blue"));
    eventually("the entry in the new place", async || redis.ask(&moved).await == "1:a").await;
}

#[tokio::test]
async fn a_refill_is_announced_in_batches() {
    let (backends, redis) = (servers(), Redis::running().await);
    let ringway = replica("a", &backends, &redis, LEARN).await;
    begin_sessions(&ringway, "session", 200).await;
    redis.wait_for_entries(200).await;
    let (published, began) = (redis.calls("publish").await, std::time::Instant::now());
    redis.ask("FLUSHALL").await;
    redis.wait_for_entries(200).await;
    let batches = redis.calls("publish").await - published;
    // The replica also publishes two reports a second.
    assert!((batches as f64) < 100.0 + 2.0 * began.elapsed().as_secs_f64(), "{batches}");
}

#[tokio::test]
async fn valkey_is_refilled_with_full_batches() {
    let (backends, mut redis) = (servers(), Redis::stopped());
    redis.program = "valkey-server";
    redis.start(&[]).await;
    let ringway = replica("a", &backends, &redis, LEARN).await;
    begin_sessions(&ringway, "session", 500).await;
    redis.wait_for_entries(500).await;
    let connections = redis.calls("subscribe").await;
    redis.ask("FLUSHALL").await;
    redis.wait_for_entries(500).await;
    // The reply to this write comes after those to the refill.
    begin_sessions(&ringway, "last", 1).await;
    redis.wait_for_entries(501).await;
    assert_eq!(redis.calls("subscribe").await, connections);
}

#[tokio::test]
async fn what_this_release_cannot_read_is_left_alone_and_fails_nothing() {
    for (write, read, value) in [("SET", "GET", "2:b"), ("RPUSH", "LPOP", "1:b")] {
        let (backends, redis) = (servers(), Redis::running().await);
        redis.ask(&format!("{write} {LOBBY} {value}")).await;
        let [one, other] = disagreeing_replicas(&backends, &redis, HOLD).await;
        assert_eq!(visit(&one, "lobby").await, "a");
        assert_eq!([visit(&other, "room").await, visit(&one, "room").await], ["b", "b"]);
        assert_eq!(redis.ask(&format!("{read} {LOBBY}")).await, value);
        assert!(one.log().iter().all(|line| !line.to_string().contains("WRONGTYPE")));
    }
}

#[tokio::test]
async fn replicas_that_came_to_differ_agree_within_5_seconds_and_the_loser_closes_its_streams() {
    let (backends, mut redis) = (servers(), Redis::running().await);
    let [one, other] = disagreeing_replicas(&backends, &redis, HOLD).await;
    redis.kill().await;
    let mut sockets = [join(&one, "lobby", "a").await, join(&other, "lobby", "b").await];
    redis.start(&[]).await;
    let back = Instant::now();
    let holders = async || [holder(&one, "lobby").await, holder(&other, "lobby").await];
    eventually("agreement", async || matches!(holders().await, [Some(x), Some(y)] if x == y)).await;
    if holder(&one, "lobby").await.unwrap() == "b" {
        sockets.reverse();
    }
    let [mut winner, mut loser] = sockets;
    assert_eq!(loser.closing_code().await, RESTART);
    assert!(back.elapsed() < Duration::from_secs(5));
    assert!(winner.echoes().await);
}

#[tokio::test]
async fn a_key_that_one_replica_moves_is_followed_by_the_other() {
    let (backends, redis) = (servers(), Redis::running().await);
    let [one, other] = disagreeing_replicas(&backends, &redis, HOLD).await;
    let mut socket = join(&one, "lobby", "a").await;
    other.reload(&preferring("b", &backends[1..], &redis.setting(), HOLD)).await;
    assert_eq!(visit(&other, "lobby").await, "b");
    assert_eq!(socket.closing_code().await, RESTART);
    assert_eq!(visit(&one, "lobby").await, "b");
}

#[tokio::test]
async fn a_slow_dead_or_emptied_store_fails_no_request_is_shown_and_is_refilled() {
    let (backends, mut redis) = (servers(), Redis::running().await);
    let [one, other] = disagreeing_replicas(&backends, &redis, LEARN).await;
    let mut socket = join(&one, "lobby", "a").await;
    eventually("the news", async || holder(&other, "lobby").await.is_some()).await;
    for (round, fault) in ["slow", "dead", "emptied"].into_iter().enumerate() {
        match fault {
            "slow" => redis.signal(Signal::STOP),
            "dead" => redis.kill().await,
            _ => assert_eq!(redis.ask("FLUSHALL").await, "OK"),
        }
        let (began, learned) = (Instant::now(), format!("x-id={fault}-session"));
        assert_eq!(visit_with(&one, &[("x-user", fault), ("x-send", &learned)]).await, "a");
        // This is the timeout of a store command. No request may wait that long.
        assert!(began.elapsed() < Duration::from_secs(2), "{fault}");
        assert_eq!(visit(&other, "lobby").await, "a", "{fault}");
        if fault != "emptied" {
            wait_for_store(&other, false).await;
            assert_eq!(one.status().await["store"]["up"], false);
            assert_eq!(get(one.admin(), "/readyz", &[]).await.status, 200);
            one.wait_for_log("the store is down").await;
        }
        match fault {
            "slow" => redis.signal(Signal::CONT),
            "dead" => redis.start(&[]).await,
            _ => {}
        }
        redis.wait_for_entries(3 + 2 * round).await;
        wait_for_store(&one, true).await;
        wait_for_store(&other, true).await;
        assert_eq!(visit(&other, &format!("{fault}-session")).await, "a", "{fault}");
    }
    assert!(socket.echoes().await);
}

#[tokio::test]
async fn a_restart_loses_nothing_even_if_the_store_then_dies() {
    let (backends, mut redis) = (servers(), Redis::running().await);
    let mut old = replica("a", &backends, &redis, HOLD).await;
    for key in keys_of("a").take(50) {
        visit(&old, &key).await;
    }
    redis.wait_for_entries(50).await;
    old.child.kill().await.unwrap();

    let new = replica("b", &backends, &redis, HOLD).await;
    assert_eq!(visit(&new, &some_keys_of::<1>("a")[0]).await, "a");
    new.wait_for_metric("ringway_upstream_held_keys", &[("upstream", "a")], 50.0).await;
    redis.kill().await;
    for key in keys_of("a").take(50) {
        assert_eq!(visit(&new, &key).await, "a");
    }
}

#[tokio::test]
async fn a_store_may_be_missing_at_the_start_and_come_and_go_with_reloads() {
    let (backends, mut redis) = (servers(), Redis::stopped());
    let stored = preferring("a", &backends, &redis.setting(), HOLD);
    let ringway = Ringway::start(&stored).await;
    assert_eq!(visit(&ringway, "first").await, "a");
    redis.start(&[]).await;
    redis.wait_for_entries(1).await;

    ringway.reload(&preferring("b", &backends, "", HOLD)).await;
    assert!(ringway.status().await["store"].is_null());
    assert_eq!([visit(&ringway, "first").await, visit(&ringway, "second").await], ["a", "b"]);
    ringway.reload(&stored).await;
    redis.wait_for_entries(2).await;
}

#[tokio::test]
async fn a_password_comes_from_the_url_or_a_file_and_is_never_shown() {
    let (backends, mut redis) = (servers(), Redis::stopped());
    let user = ["--user", "app", "on", ">s3cr-other", "~ringway:*", "&ringway:*", "+@all"];
    redis.start(&[&["--requirepass", SECRET][..], &user].concat()).await;
    let address = redis.port.address;
    for (store, complaint) in [
        (format!("'redis://:s3cr%2Ft%40pass@{address}'"), None),
        (format!("'redis://:{SECRET}@{address}/1'"), None),
        (format!("'redis://app:s3cr-other@{address}'"), None),
        (format!("{{ url = 'redis://{address}', password_file = 'word' }}"), None),
        (format!("'redis://:s3cr-wrong@{address}'"), Some("password")),
        (format!("'redis://{address}'"), Some("auth")),
    ] {
        let directory = TempDir::new().unwrap();
        fs::write(directory.path().join("word"), format!("{SECRET}\n")).unwrap();
        let text = preferring("a", &backends, &format!("store = {store}"), HOLD);
        let ringway = Ringway::start_in(directory, &text).await;
        if let Some(complaint) = complaint {
            let cause = ringway.wait_for_log("cannot use the store").await["cause"].to_string();
            assert!(cause.to_lowercase().contains(complaint), "{cause}");
        }
        wait_for_store(&ringway, complaint.is_none()).await;
        assert_eq!(visit(&ringway, "lobby").await, "a");
        let shown = (ringway.log(), ringway.status().await, ringway.metrics().await.0);
        assert!(!format!("{shown:?}").contains("s3cr"), "{store}");
    }
}

#[tokio::test]
async fn rediss_trusts_only_the_certificates_in_ca() {
    let (backends, mut redis) = (servers(), Redis::stopped());
    let [own, other] =
        [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap());
    fs::write(redis.directory.path().join("own.pem"), own.cert.pem()).unwrap();
    fs::write(redis.directory.path().join("own.key"), own.signing_key.serialize_pem()).unwrap();
    let (address, files) = (redis.port.address, "--tls-cert-file own.pem --tls-key-file own.key");
    let options = format!("--port 0 --tls-port {} {files} --tls-auth-clients no", address.port());
    redis.start(&options.split(' ').collect::<Vec<_>>()).await;

    let start = async |owner, ca: &rcgen::Certificate| {
        let directory = TempDir::new().unwrap();
        fs::write(directory.path().join("ca.pem"), ca.pem()).unwrap();
        let store = format!("store = {{ url = 'rediss://{address}', ca = 'ca.pem' }}");
        Ringway::start_in(directory, &preferring(owner, &backends, &store, HOLD)).await
    };
    let (one, second) = (start("a", &own.cert).await, start("b", &own.cert).await);
    visit(&one, "lobby").await;
    eventually("the news", async || holder(&second, "lobby").await.is_some()).await;

    let wary = start("b", &other.cert).await;
    let cause = wary.wait_for_log("cannot use the store").await["cause"].to_string();
    assert!(cause.contains("the store's certificate is not trusted; set `ca`"), "{cause}");
    assert_eq!(visit(&wary, "lobby").await, "b");
}
