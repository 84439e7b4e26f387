//! A file as people save and type it means what the clean one does.

use testkit::{Backend, Ringway, config};

use super::*;

const CLEAN: &str = r#"# Café
[[listener]]
address = "127.0.0.1:8080"

[pool.web]
key = ["header:X-User-Id", "cookie:sid + path:2"]
placement = "balanced"
missing_key = "round_robin"
points_per_weight = 100
upstreams = ["127.0.0.1:9001", { name = "b", address = "[::1]:80", weight = 2, drain = false }]
"#;

async fn assert_same_as_clean(variant: impl AsRef<[u8]>) {
    let (clean, found) = (check(CLEAN).await, check(&variant).await);
    let shown = String::from_utf8_lossy(variant.as_ref());
    assert!(clean.stdout.contains("127.0.0.1:9001"));
    assert_eq!(
        (found.code, found.stderr, found.stdout),
        (0, String::new(), clean.stdout),
        "{shown}"
    );
}

#[tokio::test]
async fn encodings_and_line_ends_change_nothing() {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let (marked, crlf) = (format!("\u{feff}{CLEAN}"), CLEAN.replace('\n', "\r\n"));
    let variants: [Vec<u8>; 9] = [
        marked.clone().into(),
        crlf.clone().into(),
        CLEAN.replace('\n', "\r").into(),
        CLEAN.trim_end().into(),
        utf16(&format!("\u{feff}{crlf}"), u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        utf16(CLEAN, u16::to_be_bytes),
        CLEAN.chars().map(|latin1| latin1 as u8).collect(),
    ];
    for variant in variants {
        assert_same_as_clean(variant).await;
    }
}

#[tokio::test]
async fn case_spaces_quoted_numbers_and_urls_change_nothing() {
    for (clean, typed) in [
        ("header:X-User-Id", " HEADER : x-user-ID "),
        ("cookie:sid + path:2", "Cookie:sid+PATH: 2"),
        ("\"balanced\"", "\" Balanced \""),
        ("round_robin", "Round-Robin"),
        ("= 100", "= \" 100\""),
        ("= 100", "= 100.0"),
        ("weight = 2", "weight = \"2\""),
        ("drain = false", "drain = \"False\""),
        ("\"127.0.0.1:9001\"", "\" 127.0.0.1:9001 \""),
        ("127.0.0.1:9001", "http://127.0.0.1:9001/"),
        ("127.0.0.1:9001", "HTTP://127.0.0.1:9001"),
        ("[::1]:80", "http://[::1]/"),
        ("127.0.0.1:8080", "http://localhost:8080/"),
        ("\"b\"", "\" b \""),
        ("[[listener]]", "[listener]"),
        ("placement = ", "\u{a0}placement\u{a0}=\u{3000}"),
    ] {
        assert!(CLEAN.contains(clean));
        assert_same_as_clean(CLEAN.replace(clean, typed)).await;
    }
}

#[tokio::test]
async fn durations_and_sizes_have_the_same_value_in_every_spelling() {
    let backend = Backend::start("a");
    let text = |ttl: &str, size: &str| {
        let upstreams = Backend::upstreams([&backend]);
        config("", &format!("pin = {{ ttl = \"{ttl}\" }}\nmax_body_size = {size}\n{upstreams}"))
    };
    let ringway = Ringway::start(&text("1h", "1")).await;
    for (ttl, size) in [
        ("120s", "\"2KiB\""),
        ("120 s", "\"2 KiB\""),
        ("120 seconds", "\" 2kib \""),
        (" 2 Minutes ", "2048"),
        ("1m 60S", "\"2048\""),
    ] {
        ringway.reload(&text(ttl, size)).await;
        let fits = ringway.connect().await.send("POST", "/", &[], vec![0; 2048]).await;
        assert!(fits.header("set-cookie").unwrap().contains("Max-Age=120;"), "{ttl}");
        let too_large = ringway.connect().await.send("POST", "/", &[], vec![0; 2049]).await;
        assert_eq!((fits.status, too_large.status), (200, 413), "{size}");
    }
}

/// Configurations that users have stored must go on loading, so nothing is taken out of this file.
#[tokio::test]
async fn every_setting_of_the_first_release_loads() {
    let directory = with_files(&[("all.toml", include_str!("../../data/every-setting.toml"))]);
    testkit::tls::Leaf::write_new(&directory.path().join("conf"), "app.internal");
    let located = ringway(directory.path(), &["locate", "--pool", "web", "alice", "bob"]).await;
    located.assert_valid();
    assert_eq!(located.stdout, "alice\td\nbob\tb\n");
}
