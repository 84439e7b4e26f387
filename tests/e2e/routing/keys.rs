//! Keys from patterns and from bodies, and their options.

use std::io::Read;

use flate2::Compression;
use flate2::read::{DeflateEncoder, GzEncoder, ZlibEncoder};
use ringway::ring::{Placement, Ring};

use super::*;

const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];

fn owner(key: &str) -> String {
    let ring = Ring::new(Placement::Ring, 160, NAMES.map(|name| (name, 1))).unwrap();
    ring.owner(key.as_bytes()).unwrap().to_owned()
}

async fn keyed(settings: &str) -> (Ringway, [Backend; 5]) {
    let backends = Backend::several(NAMES);
    let pool = format!("{settings}\n{}", Backend::upstreams(&backends));
    (Ringway::start(&config("", &pool)).await, backends)
}

#[tokio::test]
async fn a_pattern_picks_the_key_or_leaves_it_to_the_next_source() {
    let key = "key = [{ source = 'uri', regex = 'token=([a-z0-9]+)_' }, 'header:X-Key']";
    let (ringway, _backends) = keyed(key).await;
    let mut client = ringway.connect().await;
    for key in (0..20).map(|number| format!("u{number}")) {
        let matched = client.get(&format!("/?token={key}_x"), &[("x-key", "other")]).await;
        let unmatched = client.get("/?token=none", &[("x-key", &key)]).await;
        assert_eq!([matched.text(), unmatched.text()], [owner(&key).as_str(); 2]);
    }
}

#[tokio::test]
async fn a_body_of_any_allowed_size_gives_its_key_and_arrives_whole() {
    let key =
        r#"key = ["header:X-Key", "json:$.user", "json:$.messages[?@.role == 'user'].content"]"#;
    let (ringway, backends) = keyed(key).await;
    for mut client in both_versions(&ringway).await {
        for number in 0..10 {
            let (key, padding) = (format!("é{number}"), "x".repeat(number * 50_000));
            let parts = format!(r#"[{{"text":"{key}","type":"text"}}]"#);
            for (body, key) in [
                (format!(r#"{{"a": "{padding}", "user": "\u00e9{number}"}}"#), &key),
                (
                    format!(
                        r#"{{"user": null, "messages": [{{"role": "system", "content": "s"}},
                        {{"role": "user", "content": [ {{"type": "text", "text": "{key}"}} ]}},
                        {{"role": "user", "content": "later"}}]}}"#
                    ),
                    &parts,
                ),
            ] {
                let reply = client.send("POST", "/", &[], body.clone()).await;
                assert_eq!(reply.text(), owner(key), "{key}");
                let backend = backends.iter().find(|it| it.name == reply.text()).unwrap();
                assert!(last_seen(backend).body == body);
            }
            let key = format!("h{number}");
            let headed = client.send("POST", "/", &[("x-key", &key)], r#"{"user": "x"}"#).await;
            assert_eq!(headed.text(), owner(&key));
        }
    }
}

#[tokio::test]
async fn a_body_that_gives_no_key_is_still_forwarded_whole() {
    let (ringway, backends) = keyed("key = 'json:$.user'\nrequest_buffer = '512KiB'").await;
    let fallback = backends.iter().find(|it| it.name == owner("127.0.0.1")).unwrap();
    let with = |more: String| format!(r#"{{"user": "u", "more": {more}}}"#);
    let bodies = [
        String::new(),
        "user=u".to_owned(),
        with("1".into()) + "}",
        with("[".repeat(50_000) + &"]".repeat(50_000)),
        with(format!("[{}0]", "0,".repeat(200_000))),
        with("1".into()) + &" ".repeat(512 << 10),
    ];
    for body in &bodies {
        let reply = ringway.connect().await.send("POST", "/", &[], body.clone()).await;
        assert_eq!(reply.text(), fallback.name);
        assert!(last_seen(fallback).body == body);
    }
    // Its start is JSON, and only its end shows that it is too long.
    let (start, end) = (with("1".into()), " ".repeat(512 << 10));
    let chunked = format!(
        "POST / HTTP/1.1\r\nHost: x\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n\
         {:x}\r\n{start}\r\n{:x}\r\n{end}\r\n0\r\n\r\n",
        start.len(),
        end.len()
    );
    raw(ringway.address(), chunked).await;
    assert!(last_seen(fallback).body == start + &end);
    ringway.wait_for_metric("ringway_requests_without_key_total", &[], 7.0).await;
}

/// These bytes are hashed, so they may never change.
#[tokio::test]
async fn options_and_forms_give_exactly_these_bytes() {
    const FORM: &str = "Content-Type: Application/X-WWW-Form-Urlencoded; charset=UTF-8";
    let doc = "source = 'path', regex = '^/(edit|view)(/(?<doc>[^/]+))?'";
    for (key, target, body, bytes) in [
        ("source = 'query:d', decode = true", "/?d=a+b%2B%2541%zz%", "", Some("a b+%41%zz%")),
        ("source = 'uri', decode = true", "/a+%3F+b?c+%20", "", Some("/a+?+b?c  ")),
        ("source = 'path:1 + query:d', decode = true", "/a+%4?d=1+", "", Some("a+%41 ")),
        ("source = 'query:d', decode = true, lowercase = true", "/?d=%41B%C3%89", "", Some("abÉ")),
        (
            "source = 'path', decode = true, regex = 'A.', lowercase = true",
            "/ab%41B",
            "",
            Some("ab"),
        ),
        (&format!("{doc}, group = 'doc'"), "/edit/7", "", Some("7")),
        (&format!("{doc}, group = 2"), "/edit/7", "", Some("/7")),
        (&format!("{doc}, group = 0"), "/edit/7/x", "", Some("/edit/7")),
        (&format!("{doc}, group = 'doc'"), "/edit", "", None),
        ("source = 'form:a[b]'", "/?a[b]=q", "x=1&a%5Bb%5D=c+%2541&a[b]=later", Some("c %41")),
        ("source = 'form:a', decode = true", "/", "a=%2541", Some("%41")),
        ("source = 'form:a'", "/", "a=&a=later", None),
        ("source = 'json:$.a'", "/", r#"{"cut":"\ud83d","a":"b"}"#, Some("b")),
    ] {
        let pool = format!("upstreams = '127.0.0.1:1'\nmissing_key = 'reject'\nkey = {{ {key} }}");
        let url = format!("a.test{target}");
        let args = ["explain", "--json", "-H", FORM, "-d", body, &url];
        let told: serde_json::Value =
            serde_json::from_slice(&run_on(&config("", &pool), &args).await.stdout).unwrap();
        assert_eq!(told["key"]["text"].as_str(), bytes, "{key}");
    }
}

fn compressed(coding: &str, text: &str) -> Vec<u8> {
    let mut encoder: Box<dyn Read> = match coding {
        "gzip" => Box::new(GzEncoder::new(text.as_bytes(), Compression::fast())),
        "deflate" => Box::new(ZlibEncoder::new(text.as_bytes(), Compression::fast())),
        _ => Box::new(DeflateEncoder::new(text.as_bytes(), Compression::fast())),
    };
    let mut bytes = Vec::new();
    encoder.read_to_end(&mut bytes).unwrap();
    bytes
}

#[tokio::test]
async fn a_compressed_body_gives_its_key_up_to_the_buffers_size_and_arrives_as_it_came() {
    let settings =
        "key = ['json:$.user', 'form:user']\nrequest_buffer = 10000\nmissing_key = 'reject'";
    let (ringway, backends) = keyed(settings).await;
    let form = ("content-type", "application/x-www-form-urlencoded");
    for coding in ["gzip", "deflate", "Deflate"] {
        let headers = [("content-encoding", coding), form];
        for key in ["ann", "bob", "eve"] {
            for text in [format!(r#"{{"user":"{key}"}}"#), format!("user={key}&")] {
                let body = compressed(coding, &format!("{text:10000}"));
                let reply = ringway.connect().await.send("POST", "/", &headers, body.clone()).await;
                assert_eq!(reply.text(), owner(key), "{coding}: {text}");
                assert_eq!(
                    last_seen(backends.iter().find(|it| it.name == owner(key)).unwrap()).body,
                    body
                );
            }
        }
        let mut cut = compressed(coding, "user=a-name-that-the-end-of-the-data-cuts-short");
        cut.truncate(cut.len() - 12);
        assert_eq!(ringway.connect().await.send("POST", "/", &headers, cut).await.status, 400);
        let too_long = compressed(coding, &format!("{:10001}", "user=ann&"));
        assert_eq!(ringway.connect().await.send("POST", "/", &headers, too_long).await.status, 400);
    }
    let not_a_form = ringway.connect().await.send("POST", "/", &[], "user=ann").await;
    assert_eq!(not_a_form.status, 400);
}
