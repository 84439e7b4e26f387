//! This build beside the real binary of the last release, on one store.

use std::path::PathBuf;

use testkit::hold::*;
use testkit::redis::Redis;
use testkit::{Backend, Ringway};
use tokio::process::Command;

use super::*;

fn released_binary() -> PathBuf {
    let built = || PathBuf::from(concat!(env!("CARGO_MANIFEST_DIR"), "/target/released/ringway"));
    let path = std::env::var_os("RINGWAY_RELEASED").map_or_else(built, PathBuf::from);
    assert!(path.exists(), "run tests/external/store/build-released, or set RINGWAY_RELEASED");
    path
}

async fn released_replica(owner: &str, backends: &[Backend], redis: &Redis) -> Ringway {
    let text = preferring(owner, backends, &redis.setting(), LEARN);
    let ringway = Ringway::spawn(TempDir::new().unwrap(), &text, Command::new(released_binary()));
    ringway.ready().await;
    wait_for_store(&ringway, true).await;
    ringway
}

#[tokio::test]
async fn an_old_replica_and_a_new_one_share_sessions_in_both_directions() {
    let (backends, redis) = (servers(), Redis::running().await);
    let old = released_replica("a", &backends, &redis).await;
    let before_the_upgrade = begin_sessions(&old, "before", 10).await;
    redis.wait_for_entries(10).await;
    let new = replica("b", &backends, &redis, LEARN).await;
    let of_old = [before_the_upgrade, begin_sessions(&old, "old", 10).await].concat();
    let of_new = begin_sessions(&new, "new", 10).await;
    // Each hears of the other's sessions without being asked for them.
    wait_until_held_at(&new, &of_old, "a").await;
    wait_until_held_at(&old, &of_new, "b").await;
    for ringway in [&new, &old, &new] {
        assert_at(ringway, &of_old, "a").await;
        assert_at(ringway, &of_new, "b").await;
    }
}

#[tokio::test]
async fn a_rollback_loses_no_session_and_neither_does_the_next_upgrade() {
    let (mut backends, redis) = (["a", "b", "c"].map(server), Redis::running().await);
    let mut at_c = replica("c", &backends, &redis, LEARN).await;
    let moved = begin_sessions(&at_c, "moved", 5).await;
    let mut new = replica("b", &backends, &redis, LEARN).await;
    let kept = begin_sessions(&new, "kept", 10).await;
    backends[2].stop().await;
    assert_at(&new, &moved, "b").await;
    backends[2].restart();
    at_c.child.kill().await.unwrap();
    new.child.kill().await.unwrap();

    let ids = [moved, kept].concat();
    let mut old = released_replica("a", &backends, &redis).await;
    assert_at(&old, &ids, "b").await;
    old.child.kill().await.unwrap();
    assert_at(&replica("a", &backends, &redis, LEARN).await, &ids, "b").await;
}

#[tokio::test]
async fn a_session_that_an_old_replica_moves_for_one_failed_request_is_taken_back() {
    let (backends, redis) = (servers(), Redis::running().await);
    let new = replica("a", &backends, &redis, LEARN).await;
    let old = released_replica("b", &backends, &redis).await;
    old.reload(&preferring(
        "b",
        &backends,
        &redis.setting(),
        &format!("{LEARN}\nretry_on = [503]"),
    ))
    .await;
    let ids = begin_sessions(&new, "session", 1).await;
    let mut socket = join(&new, &ids[0], "a").await;
    let writes = redis.calls("set").await;
    old.get("/", &[("x-user", &ids[0]), ("x-fail", "a")]).await;
    eventually("the move and its undoing", async || redis.calls("set").await >= writes + 3).await;
    wait_until_held_at(&old, &ids, "a").await;
    assert!(socket.echoes().await);
}

#[tokio::test]
async fn both_releases_write_the_frozen_entries() {
    let frozen = fs::read_to_string("tests/data/released/0.2.0/store.txt").unwrap();
    for is_released in [true, false] {
        let (backends, redis) = (servers(), Redis::running().await);
        let ringway = match is_released {
            true => released_replica("a", &backends, &redis).await,
            false => replica("a", &backends, &redis, LEARN).await,
        };
        begin_sessions(&ringway, "session", 3).await;
        redis.wait_for_entries(3).await;
        let mut entries = Vec::new();
        for key in redis.ask("KEYS ringway:held:*").await.lines() {
            entries.push(format!("{key} {}\n", redis.ask(&format!("GET {key}")).await));
        }
        entries.sort();
        assert_eq!(entries.concat(), frozen, "released: {is_released}");
    }
}
