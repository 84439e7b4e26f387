//! Ringway says when a key or a `learn` does not work, and finds the live one of several cookies.

use testkit::hold::*;

use super::*;

#[tokio::test]
async fn responses_that_learn_cannot_read_are_counted_by_cause_and_logged_sparingly() {
    let backends = servers();
    let ringway = Ringway::start(&site_of("learn = 'json:$.sid'", &backends)).await;
    let mut client = ringway.connect().await;
    let late = format!(r#"{{"padding":"{}","sid":"a"}}"#, "x".repeat(5000));
    for (coding, key, body) in [
        ("br", "", r#"{"sid":"a"}"#),
        ("gzip, gzip", "", r#"{"sid":"a"}"#),
        ("gzip", "", r#"{"sid":"not compressed"}"#),
        ("identity", "", &late),
        // These three are ordinary.
        ("br", "", ""),
        ("identity", "known", &late),
        ("identity", "", &late.replace("padding", r#"sid":"b","padding"#)),
    ] {
        let send = format!("content-encoding={coding}");
        let reply =
            client.send("POST", "/", &[("x-send", &send), ("x-user", key)], body.to_owned()).await;
        assert_eq!(reply.text(), body);
    }
    for (cause, responses) in [("encoding", 2.0), ("corrupt", 1.0), ("too_long", 1.0)] {
        assert_eq!(
            ringway.metric("learn_unreadable_total", &[("cause", cause)]).await,
            responses,
            "{cause}"
        );
    }
    assert_eq!(ringway.wait_for_log("learn cannot read").await["cause"], "encoding");
    assert!(ringway.logged("learn cannot read").len() < 4);
}

#[tokio::test]
async fn ids_that_learn_has_missed_are_counted_and_a_learn_that_finds_nothing_is_logged() {
    let backends = servers();
    for (header, unknown) in [("x-id", 0.0), ("x-other", 12.0)] {
        let ringway = Ringway::start(&site_of(LEARN, &backends)).await;
        for id in (0..12).map(|number| format!("secret-{number}")) {
            visit_with(&ringway, &[("x-send", &format!("{header}={id}"))]).await;
            visit(&ringway, &id).await;
        }
        assert_eq!(count(&ringway, "keys_unknown_total").await, unknown);
        match header {
            "x-id" => assert!(ringway.logged("learn has found no id").is_empty()),
            _ => assert_eq!(ringway.wait_for_log("learn has found no id").await["pool"], "web"),
        }
        assert!(ringway.logged("secret").is_empty());
    }
}

#[tokio::test]
async fn of_several_cookies_with_the_keys_name_the_one_that_was_handed_out_decides() {
    let backends = servers();
    let text = site_of("learn = 'cookie:sid'\nmissing_key = 'round_robin'", &backends);
    let ringway = Ringway::start(&text.replace("header:x-user", "cookie:sid")).await;
    // A stale cookie that has been sent alone is held too, at the upstream of its hash.
    visit_with(&ringway, &[("cookie", "sid=used")]).await;
    for id in ["one", "two", "three", "four"] {
        let home = visit_with(&ringway, &[("x-send", &format!("set-cookie=sid={id}"))]).await;
        for others in ["sid=stale", "sid=", "sid=used; a=b; sid=stale"] {
            for cookies in [format!("{others}; sid={id}"), format!("sid={id}; {others}")] {
                assert_eq!(visit_with(&ringway, &[("cookie", &cookies)]).await, home, "{cookies}");
            }
        }
    }
}

#[tokio::test]
async fn the_status_says_when_one_key_has_most_requests_and_does_not_show_it() {
    let backends = servers();
    let ringway = Ringway::start(&site_of("", &backends)).await;
    let mut client = ringway.connect().await;
    for number in 0..30 {
        client.get("/", &[("x-user", &number.to_string())]).await;
    }
    assert!(ringway.status().await["pools"][0]["top_key_share"].is_null());
    for _ in 0..90 {
        client.get("/", &[("x-user", "secret")]).await;
    }
    let status = ringway.status().await;
    assert_eq!(status["pools"][0]["top_key_share"], 0.75);
    assert!(!status.to_string().contains("secret"));
}

#[tokio::test]
async fn check_prints_what_keeps_a_client_on_its_upstream() {
    for (settings, line) in [
        ("", "learn off; on_move follow; pin off"),
        (
            "on_move = 'close'\npin.ttl = '8h'",
            "learn off; on_move close; pin cookie ringway for 8h",
        ),
        (
            "key = 'query:s'\nlearn = ['json:$.s', { source = 'body', regex = 's=(.)' }]",
            "learn json:$.s, body ~ s=(.); on_move hold for 10m; pin off",
        ),
    ] {
        let text = config("", &format!("upstreams = '127.0.0.1:1'\n{settings}"));
        let said = stdout(run_on(&text, &["check"]).await);
        assert!(said.contains(line), "{said}");
    }
}
