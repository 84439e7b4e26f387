//! Replicas that stand still, or stop.

use futures_util::future::join_all;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::sleep;

use super::*;

/// Wakes a stopped replica while `requests` wait for it.
async fn wake_with<T>(ringway: &Ringway, requests: impl Future<Output = T>) -> T {
    let wake = async {
        // Long enough to count as a pause.
        sleep(Duration::from_secs(1)).await;
        ringway.signal(Signal::CONT);
    };
    tokio::join!(requests, wake).0
}

#[tokio::test]
async fn a_replica_that_wakes_sends_nobody_to_where_a_room_was() {
    let (backends, redis) = (servers(), Redis::running().await);
    let [one, other] = disagreeing_replicas(&backends, &redis, HOLD).await;
    let mut rooms: Vec<String> = (0..20).map(|number| format!("room-{number}")).collect();
    rooms.push("lobby".to_owned());
    assert_at(&one, &rooms, "a").await;
    wait_until_held_at(&other, &rooms, "a").await;

    other.signal(Signal::STOP);
    one.reload(&preferring("b", &backends[1..], &redis.setting(), HOLD)).await;
    eventually("a move", async || visit(&one, &rooms[0]).await == "b").await;
    assert_at(&one, &rooms, "b").await;
    eventually("the last move", async || redis.ask(&format!("GET {LOBBY}")).await == "1:b").await;
    let visits = join_all(rooms.iter().rev().map(|room| visit(&other, room)));
    assert_eq!(wake_with(&other, visits).await, ["b"; 21]);
}

#[tokio::test]
async fn a_replica_that_wakes_keeps_the_pins_of_an_upstream_that_came_back_meanwhile() {
    let (mut backends, redis) = (servers(), Redis::running().await);
    let settings = format!("{LEARN}\npin = {{}}");
    let [one, other] = disagreeing_replicas(&backends, &redis, &settings).await;
    let pin = testkit::keys::cookie_of(&one.get("/", &[]).await).unwrap();
    backends[0].stop().await;
    other.wait_for_log("upstream is gone").await;

    other.signal(Signal::STOP);
    backends[0].restart();
    let is_back = async || one.get("/", &[]).await.header("x-server") == Some("a");
    eventually("the upstream's return", is_back).await;
    // A replica reports that an upstream is back before it writes a key there.
    begin_sessions(&one, "session", 1).await;
    redis.wait_for_entries(1).await;
    let headers = [("cookie", pin.as_str())];
    let visits = join_all((0..20).map(|_| visit_with(&other, &headers)));
    assert_eq!(wake_with(&other, visits).await, ["a"; 20]);
}

#[tokio::test]
async fn a_replica_that_stops_cleanly_says_so() {
    let (backends, redis) = (servers(), Redis::running().await);
    let mut channel = TcpStream::connect(redis.port.address).await.unwrap();
    channel.write_all(b"SUBSCRIBE ringway:news:0\r\n").await.unwrap();
    let mut lines = BufReader::new(channel).lines();
    lines.next_line().await.unwrap();
    let ringway = replica("a", &backends, &redis, HOLD).await;
    ringway.signal(Signal::TERM);
    let last_report =
        async { while !lines.next_line().await.unwrap().unwrap().contains(r#""is_last":true"#) {} };
    testkit::soon("the last report", last_report).await;
}
