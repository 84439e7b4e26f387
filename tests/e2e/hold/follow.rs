//! `on_move = "follow"`, the default: open streams stay where they are, and are counted.

use testkit::hold::*;
use testkit::*;

#[tokio::test]
async fn a_swap_strands_streams_and_its_log_line_counts_them_and_names_the_setting() {
    let backends = servers();
    let ringway = Ringway::start(&site_of("", &backends[..1])).await;
    let (moving, mut sockets) = (some_keys_of::<3>("b"), Vec::new());
    for key in moving.iter().chain(&some_keys_of::<2>("a")) {
        sockets.push(join(&ringway, key, "a").await);
    }
    ringway.reload(&site_of("", &backends)).await;

    let line = ringway.wait_for_log("ring changed").await["message"].to_string();
    assert!(line.contains("stranded 3 open streams") && line.contains("`on_move`"), "{line}");
    assert_eq!(count(&ringway, "streams_off_owner").await, 3.0);
    assert_eq!(ringway.status().await["pools"][0]["streams_off_owner"], 3);
    assert_eq!(visit(&ringway, &moving[0]).await, "b");
    assert_eq!(holder(&ringway, &moving[0]).await, None);
    for socket in &mut sockets {
        assert!(socket.echoes().await);
    }

    sockets.remove(0);
    ringway.wait_for_metric("ringway_streams_off_owner", &[], 2.0).await;
    ringway.reload(&site_of("", &backends[..1])).await;
    assert_eq!(count(&ringway, "streams_off_owner").await, 0.0);
    assert!(!ringway.wait_for_log("ring changed").await.to_string().contains("stranded"));
    assert_eq!(count(&ringway, "streams_closed_total").await, 0.0);
    assert!(held_keys(&ringway).await.is_empty());
    assert!(ringway.metrics().await.values("ringway_store_up", &[]).is_empty());
}

#[tokio::test]
async fn a_recovery_says_what_it_stranded_and_a_reload_to_close_mends_that() {
    let backends = servers();
    backends[1].set_healthy(false);
    let ringway = Ringway::start(&site_of("", &backends)).await;
    let [key] = some_keys_of("b");
    let mut socket = join(&ringway, &key, "a").await;
    backends[1].set_healthy(true);
    let line = ringway.wait_for_log("upstream is up").await["message"].to_string();
    assert!(line.contains("stranded 1 open stream "), "{line}");

    ringway.reload(&site_of(CLOSE, &backends)).await;
    assert_eq!(socket.closing_code().await, RESTART);
}
