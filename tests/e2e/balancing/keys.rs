//! What is hashed. The access log's `key_hash` tells the exact bytes.

use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

use super::*;

const NAMES: [&str; 3] = ["a", "b", "c"];

/// A target, headers, and the key that they should give.
type Case<'a> = (&'a str, &'a [(&'a str, &'a str)], &'a str);

/// What `missing_key` hashes by default.
const MISSING: &str = "127.0.0.1";

/// Sends each case over both HTTP versions.
async fn assert_keys(key: &str, cases: &[Case<'_>]) {
    let backends = Backend::several(NAMES);
    let pool = format!("key = {key}\n{FIRST_CHECK_ONLY}\n{}", Backend::upstreams(&backends));
    let text = config("trusted_proxies = [\"127.0.0.1/32\"]", &pool)
        .replace("[server]", "[server]\naccess_log = \"access.log\"");
    let (ringway, ring) = (Ringway::start(&text).await, ring_of(&NAMES));
    let mut sent = 0;
    for mut connection in [ringway.connect().await, Connection::http2(ringway.address()).await] {
        for (target, headers, key) in cases {
            let reply = connection.get(target, headers).await;
            sent += 1;
            let log = || std::fs::read_to_string(ringway.path("access.log")).unwrap();
            eventually("the log line", async || log().matches('\n').count() == sent).await;
            let line: Value = serde_json::from_str(log().lines().last().unwrap()).unwrap();
            let hash = format!("{:016x}", xxh3_64(key.as_bytes()));
            assert_eq!(line["key_hash"], hash, "{target} {headers:?} should have the key {key}");
            assert_eq!(Some(reply.text()), ring.owner(key.as_bytes()));
        }
    }
}

#[tokio::test]
async fn client_ip_is_the_address_in_its_canonical_text() {
    let cases: &[Case] = &[
        ("/", &[], "127.0.0.1"),
        ("/", &[("x-forwarded-for", "::ffff:192.0.2.7")], "192.0.2.7"),
        ("/", &[("x-forwarded-for", "2001:0DB8:0:0:1:0:0:1")], "2001:db8::1:0:0:1"),
    ];
    assert_keys("\"client_ip\"", cases).await;
}

#[tokio::test]
async fn a_header_key_is_the_first_such_headers_bytes() {
    let cases: &[Case] = &[
        ("/", &[("X-USER", "Alice, B")], "Alice, B"),
        ("/", &[("x-user", "first"), ("x-user", "second")], "first"),
        ("/", &[("x-user", "")], MISSING),
        ("/", &[("x-user-id", "other")], MISSING),
    ];
    assert_keys("\"header:X-User\"", cases).await;
}

#[tokio::test]
async fn a_key_need_not_be_text() {
    let backends = Backend::several(NAMES);
    let ringway = Ringway::start(&keyed(&[FIRST_CHECK_ONLY, &Backend::upstreams(&backends)])).await;
    for byte in 0xe0..0xf0 {
        let key = [b'k', byte];
        let head = b"GET / HTTP/1.0\r\nx-key: ";
        let response = raw(ringway.address(), [head, &key[..], b"\r\n\r\n"].concat()).await;
        assert_eq!(response.lines().last(), ring_of(&NAMES).owner(&key));
    }
}

#[tokio::test]
async fn a_cookie_key_is_the_first_such_cookie_over_all_cookie_headers() {
    let cases: &[Case] = &[
        ("/", &[("cookie", "xsid=1; sid2=2; sid=a=b; sid=later")], "a=b"),
        ("/", &[("cookie", "theme=dark"), ("cookie", "sid=\"quoted\"")], "\"quoted\""),
        ("/", &[("cookie", "SID=other")], MISSING),
        ("/", &[("cookie", "sid=")], MISSING),
    ];
    assert_keys("\"cookie:sid\"", cases).await;
}

#[tokio::test]
async fn a_query_key_is_the_first_such_parameter_not_decoded() {
    let cases: &[Case] = &[
        ("/?uid=1&id=a%20b+c&id=later", &[], "a%20b+c"),
        ("/?id=x=y", &[], "x=y"),
        ("/?id", &[], MISSING),
        ("/id=1", &[], MISSING),
    ];
    assert_keys("\"query:id\"", cases).await;
}

#[tokio::test]
async fn path_and_uri_keys_are_as_sent() {
    let target = "/a//b/../%7Ec?x=%41";
    assert_keys("\"path\"", &[(target, &[], "/a//b/../%7Ec"), ("/", &[], "/")]).await;
    assert_keys("\"uri\"", &[(target, &[], target), ("/a?", &[], "/a?")]).await;
}

#[tokio::test]
async fn a_segment_key_counts_from_one() {
    let cases: &[Case] = &[
        ("/rooms/42/users", &[], "42"),
        ("/rooms/42?x=/y", &[], "42"),
        ("/rooms/", &[], MISSING),
        ("/rooms", &[], MISSING),
    ];
    assert_keys("\"path:2\"", cases).await;
}

#[tokio::test]
async fn a_host_key_is_in_lower_case_without_its_port() {
    let cases: &[Case] = &[
        ("/", &[("host", "Shop.Example.TEST:8443")], "shop.example.test"),
        ("/", &[("host", "[::1]:8443")], "[::1]"),
    ];
    assert_keys("\"host\"", cases).await;
}

#[tokio::test]
async fn joined_sources_are_present_only_when_all_are() {
    let cases: &[Case] = &[
        ("/x?id=7", &[("x-tenant", "acme")], "acme/x7"),
        ("/x", &[("x-tenant", "acme")], MISSING),
        ("/x?id=7", &[], MISSING),
    ];
    assert_keys("\"header:X-Tenant + path + query:id\"", cases).await;
}

#[tokio::test]
async fn of_a_list_the_first_source_that_is_not_empty_counts() {
    let cases: &[Case] = &[
        ("/", &[("x-user", "alice"), ("cookie", "sid=s1")], "alice"),
        ("/", &[("x-user", ""), ("cookie", "sid=s1")], "s1"),
        ("/", &[], MISSING),
    ];
    assert_keys(r#"["header:X-User", "cookie:sid"]"#, cases).await;
}

#[tokio::test]
async fn a_request_without_a_key_can_be_rejected() {
    let a = Backend::start("a");
    let text = keyed(&["missing_key = \"reject\"", FIRST_CHECK_ONLY, &Backend::upstreams([&a])]);
    let ringway = Ringway::start(&text).await;
    assert_eq!(ringway.get("/", &[]).await.status, 400);
    assert!(a.seen().is_empty());
    assert_eq!(served(&ringway, 1).await, ["a"]);
    assert_eq!(ringway.metric("requests_without_key_total", &[]).await, 1.0);
    let labels = [("code", "400"), ("cause", "missing_key")];
    assert_eq!(ringway.metric("local_responses_total", &labels).await, 1.0);
}

#[tokio::test]
async fn requests_without_a_key_can_take_turns_by_weight_among_the_healthy() {
    let [a, b, c] = Backend::several(NAMES);
    c.set_healthy(false);
    let upstreams = upstreams([a.entry("weight = 3"), b.entry(""), c.entry("")]);
    let ringway =
        Ringway::start(&keyed(&["missing_key = \"round_robin\"", QUICK_CHECKS, &upstreams])).await;
    let mut connection = ringway.connect().await;
    for _ in 0..40 {
        connection.get("/", &[]).await;
    }
    assert_eq!([a, b, c].map(|backend| backend.seen().len()), [30, 10, 0]);
    assert_eq!(ringway.metric("requests_without_key_total", &[]).await, 40.0);
    assert_eq!(ringway.metric("requests_diverted_total", &[]).await, 0.0);
}
