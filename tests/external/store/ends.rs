//! Keys that end, and open again.

use super::*;

const FORGET: &str = "forget_on = 'DELETE'";

async fn use_and_end(ringway: &Ringway, key: &str) {
    visit(ringway, key).await;
    ringway.connect().await.send("DELETE", "/", &[("x-user", key)], "").await;
}

#[tokio::test]
async fn a_room_that_has_opened_again_stays_when_the_store_restarts_from_an_older_snapshot() {
    for is_saved_before_end in [true, false] {
        let (backends, mut redis) = (servers(), Redis::running().await);
        let settings = format!("{HOLD}\n{FORGET}");
        let [one, other] = disagreeing_replicas(&backends, &redis, &settings).await;
        let rank = async || redis.ask(&format!("GET ringway:rank:{{{LOBBY}}}")).await;
        let _old_member = join(&one, "lobby", "a").await;
        eventually("the rank", async || rank().await.starts_with("streaming")).await;
        eventually("the news", async || holder(&other, "lobby").await.is_some()).await;
        assert_eq!(redis.ask("SAVE").await, "OK");
        use_and_end(&one, "lobby").await;
        eventually("the mark", async || rank().await == "ended 1e964e1f 0").await;
        if !is_saved_before_end {
            assert_eq!(redis.ask("SAVE").await, "OK");
        }
        eventually("the end", async || holder(&other, "lobby").await.is_none()).await;
        let mut member = join(&other, "lobby", "b").await;

        redis.kill().await;
        redis.start(&[]).await;
        let entry = async || redis.ask(&format!("GET {LOBBY}")).await;
        eventually("the correction", async || entry().await == "1:b").await;
        wait_until_held_at(&one, &["lobby".to_owned()], "b").await;
        assert!(member.echoes().await);
    }
}

#[tokio::test]
async fn made_up_keys_that_end_leave_no_more_marks_than_max_held_keys() {
    let (backends, redis) = (servers(), Redis::running().await);
    let settings = format!("{HOLD}\n{FORGET}\nmax_held_keys = 5");
    let ringway = replica("a", &backends, &redis, &settings).await;
    for number in 0..30 {
        use_and_end(&ringway, &format!("made-up-{number}")).await;
    }
    let count = async || redis.ask("DBSIZE").await.parse::<usize>().unwrap();
    eventually("the deletions", async || count().await <= 5).await;
}
