//! `learn`.

use std::io::Write;

use http::Response;
use testkit::hold::*;
use testkit::rig::{Feed, PAIRS, Rig, empty_get, next_data, read_all};
use testkit::*;

/// Has upstreams hand out 12 ids in the headers `sent` or in `body`, and asks for each with
/// `target` and `header`. `ID` stands for the id in all four.
async fn assert_learned(key: &str, learn: &str, (sent, body): Giving, (target, header): Asking) {
    let settings = format!("learn = {learn}\nmissing_key = \"round_robin\"");
    let backends = servers();
    let text = site_of(&settings, &backends).replace("\"header:x-user\"", key);
    let ringway = Ringway::start(&text).await;
    let (mut first, mut second) = (ringway.connect().await, ringway.connect().await);
    for id in keys_of("a").take(12) {
        let fill = |text: &str| text.replace("ID", &id);
        let sent: Vec<String> = sent.iter().map(|line| fill(line)).collect();
        let headers: Vec<_> = sent.iter().map(|line| ("x-send", line.as_str())).collect();
        let given = first.send("POST", "/", &headers, fill(body)).await;
        assert_eq!(given.text(), fill(body));
        let asked = second.get(&fill(target), &[(header.0, &fill(header.1))]).await;
        assert_eq!(asked.header("x-server"), given.header("x-server"), "{learn}: {id}");
    }
    assert_eq!(held_keys(&ringway).await, [6.0, 6.0], "{learn}");
    assert_eq!(count(&ringway, "keys_learned_total").await, 12.0, "{learn}");
}

type Giving = (&'static [&'static str], &'static str);
type Asking = (&'static str, (&'static str, &'static str));

#[tokio::test]
async fn an_id_is_learned_from_a_header() {
    let asking = ("/", ("x-id", "ID"));
    assert_learned("'header:X-Id'", "'header:X-Id'", (&["x-id=ID"], ""), asking).await;
}

#[tokio::test]
async fn an_id_is_learned_from_the_last_live_cookie_of_its_name_as_a_browser_sends_it_back() {
    let several = &[
        "set-cookie=sid=; Max-Age=0",
        "set-cookie=sid=ID; Path=/; HttpOnly",
        "set-cookie=sid=deleted; Path=/old; Expires=Thu, 01-Jan-1970 00:00:01 GMT",
        "set-cookie=sid2=other",
        "set-cookie=theme=dark; sid=attribute",
    ];
    for (sent, returned) in [
        (&several[..], "theme=dark; sid=ID"),
        (&["set-cookie=sid=\"ID\"; Path=/"], "sid=\"ID\""),
        (&["set-cookie=sid=s%3AID.x%2B=="], "sid=s%3AID.x%2B=="),
    ] {
        assert_learned("'cookie:sid'", "'cookie:sid'", (sent, ""), ("/", ("cookie", returned)))
            .await;
    }
}

#[tokio::test]
async fn an_id_is_learned_from_the_first_json_object_whatever_comes_before_it() {
    for (body, target) in [
        (r#"0{"sid":"ID","upgrades":[]}"#, "/?sid=ID"),
        ("data: {\"sid\": \"ID\"}\n\ndata: {\"sid\": \"later\"}\n\n", "/?a=b&sid=ID"),
        (r#"{"sid":"ID\/\u002d"}"#, "/?sid=ID/-"),
    ] {
        assert_learned("'query:sid'", "'json:$.sid'", (&[], body), (target, ("x-a", "b"))).await;
    }
}

#[tokio::test]
async fn a_pattern_picks_an_id_from_a_header_or_a_body() {
    let key = "{ source = 'path:2', lowercase = true }";
    let asking = ("/files/Up-ID", ("x-a", "b"));
    let learn = |source| {
        format!(
            r"{{ source = '{source}', regex = '/(files|f)/([\w-]+)', group = 2, decode = true, lowercase = true }}"
        )
    };
    let location = &["location=http://a.test/files/UP%2DID?a=b"];
    assert_learned(key, &learn("header:Location"), (location, ""), asking).await;
    assert_learned(key, &learn("body"), (&[], "data: %2Ff%2FUP-ID\r\n\r\n"), asking).await;
    assert_learned(key, &learn("body"), (&[], "/f/UP-ID"), asking).await;
}

#[tokio::test]
async fn an_id_is_learned_from_the_start_of_a_long_object() {
    let body = format!(r#"{{"sid":"ID","padding":"{}"}}"#, "x".repeat(100_000)).leak();
    assert_learned("'query:sid'", "'json:$.sid'", (&[], body), ("/?sid=ID", ("x-a", "b"))).await;
}

#[tokio::test]
async fn a_compressed_event_stream_passes_unchanged_and_its_id_is_held_while_it_is_open() {
    for pair in PAIRS {
        let pool = r"key = 'query:id'
            learn = { source = 'body', regex = 'id=([\w-]+)' }";
        let mut rig = Rig::start(pair, "", pool).await;
        let (pending, call) = rig.begin(empty_get()).await;
        let (feed, body) = Feed::new();
        let response = Response::builder().header("content-encoding", "gzip");
        call.responder.0.send(response.body(body).unwrap()).unwrap();
        let mut body = pending.response().await.into_body();
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
        for text in ["event: endpoint\ndata: /messages?id=ab", "c\n\n"] {
            encoder.write_all(text.as_bytes()).and_then(|()| encoder.flush()).unwrap();
            let piece = std::mem::take(encoder.get_mut());
            feed.send(piece.clone());
            assert_eq!(next_data(&mut body).await, piece);
        }
        assert_eq!(holder(&rig.ringway, "abc").await.as_deref(), Some("a"));
        assert_eq!(held_keys(&rig.ringway).await, [1.0]);
    }
}

#[tokio::test]
async fn every_place_in_a_list_is_learned_and_nothing_past_4_kib() {
    let backends = servers();
    let text = site_of("learn = ['header:x-id', 'cookie:sid', 'json:$.id']", &backends);
    let ringway = Ringway::start(&text).await;
    let (mut client, [user]) = (ringway.connect().await, some_keys_of("b"));
    let headers = [("x-user", &*user), ("x-send", "x-id=one"), ("x-send", "set-cookie=sid=two")];
    client.send("POST", "/", &headers, r#"{"id":3}"#).await;
    for id in ["one", "two", "3"] {
        assert_eq!(holder(&ringway, id).await.as_deref(), Some("b"), "{id}");
    }
    for (id, padding, is_learned) in [("in", 4085, true), ("ex", 4086, false)] {
        let body = format!(r#"{}{{"id":"{id}"}}"#, " ".repeat(padding));
        assert_eq!(client.send("POST", "/", &headers[..1], body.clone()).await.text(), body);
        assert_eq!(holder(&ringway, id).await.is_some(), is_learned, "{id}");
    }
    for body in [r#"{"id":null}"#, r#"{"id":""}"#, "{", "{{{{}}}}", ""] {
        assert_eq!(client.send("POST", "/", &headers[..1], body).await.text(), body);
    }
    assert_eq!(count(&ringway, "keys_learned_total").await, 4.0);
}

#[tokio::test]
async fn an_id_that_another_upstream_repeats_stays_where_it_is() {
    let backends = servers();
    let ringway = Ringway::start(&site_of(LEARN, &backends)).await;
    for [user] in ["b", "a", "b"].map(some_keys_of) {
        visit_with(&ringway, &[("x-user", &user), ("x-send", "x-id=session")]).await;
        assert_eq!(visit(&ringway, "session").await, "b");
    }
    assert_eq!(count(&ringway, "keys_learned_total").await, 1.0);
}

#[tokio::test]
async fn each_piece_of_a_stream_passes_at_once_and_the_id_is_held_before_its_object_ends() {
    for pair in PAIRS {
        let pool = "key = 'query:sid'\nlearn = 'json:$.sid'\nmissing_key = 'round_robin'";
        let mut rig = Rig::start(pair, "", pool).await;
        let ((pending, call), (feed, body)) = (rig.begin(empty_get()).await, Feed::new());
        call.responder.0.send(Response::new(body)).unwrap();
        let mut body = pending.response().await.into_body();
        for piece in [": hello\n\n", "data: {\"si", "d\":\"abc", "\"}\n\n"] {
            feed.send(piece);
            assert_eq!(next_data(&mut body).await, piece);
        }
        assert_eq!(holder(&rig.ringway, "abc").await.as_deref(), Some("a"));
        feed.send("data: {\"sid\":\"later\"}\n\n");
        drop(feed);
        assert_eq!(read_all(body).await.unwrap(), "data: {\"sid\":\"later\"}\n\n");
        assert_eq!(held_keys(&rig.ringway).await, [1.0]);
    }
}

#[tokio::test]
async fn the_address_that_stands_in_for_a_missing_id_keeps_no_new_session_at_a_draining_upstream() {
    let ([a, b], settings) = (servers(), "learn = 'header:x-id'");
    let ringway = Ringway::start(&site(settings, &[a.entry("")])).await;
    assert_eq!(visit_with(&ringway, &[("x-send", "x-id=old")]).await, "a");
    ringway.reload(&site(settings, &[a.entry("drain = true"), b.entry("")])).await;
    assert_eq!(visit_with(&ringway, &[("x-send", "x-id=new")]).await, "b");
    assert_eq!([visit(&ringway, "old").await, visit(&ringway, "new").await], ["a", "b"]);
}

#[tokio::test]
async fn a_stream_keeps_the_id_that_it_handed_out_held() {
    for missing_key in ["round_robin", "client_ip"] {
        let pool = "key = 'query:sid'\nlearn = 'json:$.sid'\nhold_for = '1ms'";
        let pool = format!("{pool}\nmissing_key = '{missing_key}'");
        let mut rig = Rig::start(PAIRS[0], "", &pool).await;
        let ((pending, call), (feed, body)) = (rig.begin(empty_get()).await, Feed::new());
        let response = Response::builder().header("content-type", "text/event-stream");
        feed.send("data: {\"sid\":\"abc\"}\n\n");
        call.responder.0.send(response.body(body).unwrap()).unwrap();
        let mut body = pending.response().await.into_body();
        next_data(&mut body).await;
        // This takes longer than `hold_for`.
        let text = std::fs::read_to_string(rig.ringway.path("ringway.toml")).unwrap();
        rig.ringway.reload(&text).await;
        assert!(holder(&rig.ringway, "abc").await.is_some(), "{missing_key}");
        drop(feed);
        rig.ringway.wait_for_metric("ringway_upstream_held_keys", &[], 0.0).await;
    }
}
