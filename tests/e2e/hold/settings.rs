//! What `check` and `plan` say about these settings.

use testkit::hold::*;
use testkit::*;
use testkit::{failure_message, plan_between, run_on};

const SECRET: &str = "hunter2";

fn pool(settings: &str) -> String {
    config("", &format!("upstreams = [\"127.0.0.1:1\"]\n{settings}"))
}

fn with_store(line: &str) -> String {
    pool("").replace("[server]", &format!("[server]\n{line}"))
}

#[tokio::test]
async fn check_warns_of_the_known_traps() {
    for (settings, warning) in [
        ("key = 'header:Mcp-Session-Id'", "add learn = \"header:Mcp-Session-Id\""),
        ("key = ['header:x-user', 'query:sid']", "add learn = \"json:$.sid\""),
        ("key = 'cookie:JSESSIONID'\non_move = 'hold'", "add learn = \"cookie:JSESSIONID\""),
        ("hold_for = '1m'", "does nothing until"),
        ("on_move = 'close'\nmax_held_keys = 5", "does nothing until"),
        ("on_move = 'close'\nmax_load = 1.5", "splits a busy key"),
        ("key = 'cookie:s'\nlearn = 'cookie:s'\nmissing_key = 'reject'", "none could begin"),
        ("key = 'client_ip'\nlearn = 'cookie:s'", "can never be a request's `key`"),
        ("key = 'cookie:sid'\nlearn = 'cookie:SID'", "write key = \"cookie:SID\""),
        ("key = ['query:s', 'cookie:sid']\nlearn = 'cookie:SID'", "write key = \"cookie:SID\""),
        ("key = 'cookie:user'\nlearn = 'cookie:sid'", "write key = \"cookie:sid\""),
        (
            "key = { source = 'path', lowercase = true }\nlearn = 'cookie:s'",
            "set `lowercase` in both",
        ),
        ("key = { source = 'path', regex = '^/(edit|view)/(?<doc>.+)' }", "add group = \"doc\""),
        ("key = { source = 'path', regex = '^/(edit|view)/(.+)' }", "add group = 2"),
    ] {
        let said = failure_message(run_on(&pool(settings), &["check"]).await, 0);
        assert!(said.contains(warning), "{settings}: {said}");
    }
    for settings in [
        "key = 'header:Mcp-Session-Id'\nlearn = 'header:Mcp-Session-Id'\nhold_for = '1h'",
        "key = 'cookie:JSESSIONID'\npin = {}",
        "key = { source = 'path', regex = '^/a/(.+)|^/b/(?<b>.+)' }",
        "key = { source = 'path', regex = '^/(.+)/(edit|view)', group = 1 }",
        "on_move = 'hold'\nmax_load = 1.5\nmax_held_keys = 5",
    ] {
        assert_eq!(failure_message(run_on(&pool(settings), &["check"]).await, 0), "", "{settings}");
    }
}

#[tokio::test]
async fn bad_values_are_refused_with_their_mend() {
    for (text, mend) in [
        (pool("on_move = 'hodl'"), "`hold`"),
        (pool("on_move = 'hold'\nhold_for = 10"), "has no unit"),
        (pool("on_move = 'hold'\nmax_held_keys = 0"), "from 1 to"),
        (pool("on_move = 'close'\nlearn = 'cookie:s'"), "`learn` holds keys"),
        (pool("learn = 'query:sid'"), "not a place in a response"),
        (pool("learn = 'body'"), "a pattern has to pick the id"),
        (pool("learn = { source = 'body', regex = '(a)', group = 2 }"), "has no group \"2\""),
        (pool("key = { source = 'path', group = 'id' }"), "add `regex`"),
        (pool("key = 'form:a'\nrequest_buffer = 0"), "needs the body"),
        (pool("learn = 'json:sid'"), "not a JSON path"),
        (pool("learn = 'header:Set-Cookie'"), "\"cookie:NAME\""),
        (pool("on_move = 'hold'\nmove_after = 30"), "has no unit"),
        (pool("on_move = 'hold'\nforget_on = ['GET|POST']"), "not a method"),
        (with_store("store = { sentinels = ['127.0.0.1'] }"), "master"),
        (with_store("store = { sentinels = [], master = 'main' }"), "at least one"),
        (with_store("store = { sentinels = '127.0.0.1', url = '127.0.0.1' }"), "keep one"),
        (with_store("store = { url = '127.0.0.1', master = 'main' }"), "goes with `sentinels`"),
        (with_store("store = 'http://127.0.0.1'"), "redis://"),
        (with_store("store = 'redis://127.0.0.1:99999'"), "no valid host and port"),
        (with_store("store = 'redis://127.0.0.1/zero'"), "database's number"),
        (with_store("store = { prefix = 'a' }"), "url"),
        (with_store("store = { url = 'redis://127.0.0.1', prefix = 'a*' }"), "letters, digits"),
        (with_store("store = { url = 'redis://127.0.0.1', ca = 'ca.pem' }"), "rediss://"),
        (with_store("store = { url = 'redis://127.0.0.1', password_file = 'no' }"), "cannot read"),
        (with_store("store = 'redis://word@127.0.0.1'"), "a user but no password"),
    ] {
        let said = failure_message(run_on(&text, &["check"]).await, 1);
        assert!(said.contains(mend), "no {mend:?} in: {said}");
    }
}

#[tokio::test]
async fn no_mistake_in_the_stores_setting_shows_its_password() {
    let ringway = Ringway::start(&pool("")).await;
    let mut shown = Vec::new();
    for line in [
        "store = 'redis://:SECRET@127.0.0.1:x'",
        "store = 'redis://SECRET@127.0.0.1'",
        "store = 'redis://:a/b@SECRET@127.0.0.1/x'",
        "store = 'redis://:SECRET'",
        "store = ':SECRET@127.0.0.1:x'",
        "store = 'redis://127.0.0.1/0?password=SECRET'",
        "store = 'unix:///run/redis.sock?password=SECRET'",
        "store = redis://:SECRET@127.0.0.1",
        "store = “redis://:SECRET@127.0.0.1”",
        "store = \"redis://:SECRET@127.0.0.1",
        "store = \"redis://:\\qSECRET@127.0.0.1\"",
        "store = ['redis://:SECRET@127.0.0.1']",
        "stoer = 'redis://:SECRET@127.0.0.1'",
        "store = { url = 'redis://127.0.0.1', password = 'SECRET' }",
        "store.url = 'redis://127.0.0.1'\nstore.password = 'SECRET'",
        "store = { url = 'redis://:SECRET@127.0.0.1', password_file = 'no' }",
    ] {
        let text = with_store(&line.replace("SECRET", SECRET));
        let said = failure_message(run_on(&text, &["check"]).await, 1);
        assert!(!ringway.try_reload(&text).await);
        let error = ringway.status().await["reloads"].to_string();
        shown.extend([said, error].into_iter().filter(|text| text.contains(SECRET)));
    }
    assert_eq!(shown, [""; 0]);
    assert!(ringway.logged(SECRET).is_empty());
}

#[tokio::test]
async fn plan_says_that_held_keys_move_only_once_unused() {
    let backends = servers();
    let plan = async |settings| {
        plan_between(&site_of(settings, &backends[..1]), &site_of(settings, &backends)).await
    };
    let said = plan(HOLD).await;
    assert!(said.contains("held keys move only once they have been unused for 10m"), "{said}");
    assert!(!plan("").await.contains("held keys"));
}
