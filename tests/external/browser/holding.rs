//! What the page shows of held keys, of streams whose key has moved, and of the store.

use testkit::Ringway;
use testkit::hold::{HOLD, join, servers, site_of, some_keys_of};

use super::page::Page;
use testkit::redis::Redis;

#[tokio::test]
async fn stranded_streams_held_keys_and_the_stores_state_show() {
    let (backends, mut redis) = (servers(), Redis::running().await);
    let ringway = Ringway::start(&site_of("", &backends[..1])).await;
    let (page, [room]) = (Page::open(&ringway).await, some_keys_of("b"));
    let _socket = join(&ringway, &room, "a").await;
    ringway.reload(&site_of("", &backends)).await;
    page.shows(".off-owner", &["1"]).await;
    page.shows(".summary", &["1 stream away from the key's owner"]).await;
    page.shows(".store", &[]).await;

    let server = format!("[server]\n{}", redis.setting());
    ringway.reload(&site_of(HOLD, &backends).replace("[server]", &server)).await;
    page.shows(".on-move", &["hold"]).await;
    page.shows(".off-owner", &["0"]).await;
    page.mentions(".note", "Holds 1 key").await;
    page.enter(".locate input", &room).await;
    page.shows(".owner", &["Held at a"]).await;
    page.shows(".store", &["Up"]).await;

    redis.kill().await;
    page.mentions(".store", "Down").await;
    page.expect("document.title", "Store down · Ringway").await;
    page.assert_no_errors_or_outside_requests().await;
}

#[tokio::test]
async fn an_upstream_in_doubt_shows_with_the_time_left_and_a_move_with_its_reason() {
    let backends = servers();
    let ringway = Ringway::start(&site_of(&format!("{HOLD}\nmove_after = '1h'"), &backends)).await;
    let (page, [room]) = (Page::open(&ringway).await, some_keys_of("a"));
    let _socket = join(&ringway, &room, "a").await;
    backends[0].set_healthy(false);
    page.mentions(".note", "its sessions move in").await;

    ringway.reload(&site_of(&format!("{HOLD}\nmove_after = '0s'"), &backends)).await;
    page.mentions(".changes", "Held keys left a, which was gone").await;
    page.mentions(".changes", "1 key moved").await;
    page.assert_no_errors_or_outside_requests().await;
}

#[tokio::test]
async fn a_key_with_most_of_the_requests_is_noted() {
    let backends = servers();
    let ringway = Ringway::start(&site_of("", &backends)).await;
    let page = Page::open(&ringway).await;
    page.shows(".on-move", &["follow"]).await;
    page.shows(".skew", &[]).await;
    for _ in 0..20 {
        testkit::hold::visit(&ringway, "room").await;
    }
    page.mentions(".skew", "One key has 100").await;
}
