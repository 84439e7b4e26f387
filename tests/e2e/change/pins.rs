//! The pin cookie.

use http::Response;
use testkit::keys::{KEY, cookie_of, owners};
use testkit::websocket::WebSocket;
use testkit::{Backend, Connection, Ringway, config, full};

use super::fixtures::{QUICK_CHECKS, SlowBackend, pool, start_with_tls};

/// From `printf 'web\0a' | sha256sum | cut -c 1-32`. Clients store these, so they never change.
pub const PIN_A: &str = "ringway=559ea144aa3c5ef5d0591599ac0e2b00";
const PIN_B: &str = "ringway=efa518f9a2357198ee4a1853ee3d2afc";
const ATTRIBUTES: &str = "Path=/; HttpOnly; SameSite=Lax";
const PIN: &str = "pin = {}";

async fn pinning<'a>(backends: impl IntoIterator<Item = &'a Backend>, more: &str) -> Ringway {
    Ringway::start(&config("", &pool(backends, &format!("{PIN}\n{more}")))).await
}

async fn user_of(ringway: &Ringway, upstream: &str) -> String {
    let owners = owners(ringway.address(), 30).await;
    owners.iter().position(|owner| owner == upstream).unwrap().to_string()
}

#[tokio::test]
async fn the_cookie_has_a_fixed_value_and_is_set_only_when_missing() {
    let a = Backend::start("a");
    let ringway = pinning([&a], "").await;
    let first = ringway.get("/", &[]).await;
    assert_eq!(first.header("set-cookie").unwrap(), format!("{PIN_A}; {ATTRIBUTES}"));
    let second = ringway.get("/", &[("cookie", PIN_A)]).await;
    assert_eq!((second.header("set-cookie"), second.header("cache-control")), (None, None));
}

#[tokio::test]
async fn a_pin_with_a_ttl_is_renewed() {
    let a = Backend::start("a");
    let settings = pool([&a], "pin = { cookie = \"seat\", ttl = \"8h\" }");
    let ringway = Ringway::start(&config("", &settings)).await;
    let pin = PIN_A.replace("ringway", "seat");
    let reply = ringway.get("/", &[("cookie", &pin)]).await;
    let expected = format!("{pin}; Path=/; Max-Age=28800; HttpOnly; SameSite=Lax");
    assert_eq!(reply.header("set-cookie").unwrap(), expected);
}

#[tokio::test]
async fn a_pin_that_this_process_never_set_wins_over_the_key() {
    let backends = Backend::several(["a", "b"]);
    let ringway = pinning(&backends, "").await;
    let user = user_of(&ringway, "a").await;
    let headers = [("x-user", &*user), ("cookie", "theme=dark"), ("cookie", PIN_B)];
    for mut connection in [ringway.connect().await, Connection::http2(ringway.address()).await] {
        assert_eq!(connection.get("/", &headers).await.text(), "b");
    }
    ringway.wait_for_metric("ringway_requests_diverted_total", &[("reason", "pin")], 2.0).await;
}

#[tokio::test]
async fn a_pin_wins_over_max_load() {
    let (a, b) = (SlowBackend::start("a"), Backend::start("b"));
    let ringway = pinning([&a.backend], "").await;
    let mut held = Vec::new();
    for _ in 0..4 {
        held.push(a.hold(ringway.connect().await).await);
    }
    let bounded = format!("{PIN}\nmax_load = 1.1\nspill_above = 1");
    ringway.reload(&config("", &pool([&a.backend, &b], &bounded))).await;
    assert!(owners(ringway.address(), 20).await.iter().all(|owner| owner == "b"));
    assert_eq!(ringway.get("/", &[("cookie", PIN_A)]).await.text(), "a");
}

#[tokio::test]
async fn a_pin_outlasts_scale_out_and_reweighting() {
    let [a, b, c] = Backend::several(["a", "b", "c"]);
    let ringway = pinning([&a], "").await;
    for weight in ["weight = 1", "weight = 0"] {
        let entries = [a.entry(weight), b.entry("weight = 9"), c.entry("")].join(", ");
        ringway.reload(&config("", &format!("{KEY}\n{PIN}\nupstreams = [{entries}]"))).await;
        for user in 0..20 {
            let reply = ringway.get("/", &[("x-user", &user.to_string()), ("cookie", PIN_A)]).await;
            assert_eq!((reply.text(), cookie_of(&reply)), ("a", None));
        }
    }
}

#[tokio::test]
async fn an_unknown_or_damaged_pin_is_replaced() {
    let a = Backend::start("a");
    let ringway = pinning([&a], "").await;
    let (long, not_hex) = (format!("{PIN_A}0"), PIN_A.replace('5', "g"));
    for wrong in [PIN_B, "ringway=", "ringway", &PIN_A[..39], &long, &not_hex] {
        let reply = ringway.get("/", &[("cookie", wrong)]).await;
        assert_eq!((reply.text(), cookie_of(&reply).as_deref()), ("a", Some(PIN_A)), "{wrong}");
    }
}

#[tokio::test]
async fn a_pin_to_an_upstream_that_is_down_is_replaced() {
    let backends = Backend::several(["a", "b"]);
    let ringway = pinning(&backends, &format!("{QUICK_CHECKS}\nmove_after = '0s'")).await;
    backends[1].set_healthy(false);
    ringway.wait_for_log("upstream is gone").await;
    let reply = ringway.get("/", &[("cookie", PIN_B)]).await;
    assert_eq!((reply.text(), cookie_of(&reply).as_deref()), ("a", Some(PIN_A)));
}

#[tokio::test]
async fn a_pin_to_an_upstream_that_has_just_died_costs_no_post() {
    let mut backends = Backend::several(["a", "b"]);
    let ringway = pinning(&backends, "health = { interval = \"1h\" }").await;
    backends[1].stop().await;
    let reply = ringway.connect().await.send("POST", "/", &[("cookie", PIN_B)], "order").await;
    assert_eq!((reply.text(), cookie_of(&reply).as_deref()), ("a", Some(PIN_A)));
}

#[tokio::test]
async fn a_101_response_sets_the_pin() {
    let a = SlowBackend::start("a");
    let ringway = pinning([&a.backend], "").await;
    let (_, headers) = WebSocket::open(ringway.address(), "1").await;
    assert_eq!(headers["set-cookie"], format!("{PIN_A}; {ATTRIBUTES}"));
}

#[tokio::test]
async fn the_pin_is_secure_where_the_client_used_https() {
    let a = Backend::start("a");
    let (settings, secure) = (pool([&a], PIN), format!("{PIN_A}; {ATTRIBUTES}; Secure"));
    let (ringway, certificate) = start_with_tls(&settings).await;
    let reply = certificate.connect(ringway.address()).await.unwrap().get("/", &[]).await;
    assert_eq!(reply.header("set-cookie").unwrap(), secure);

    for (listener, is_believed) in [("", false), ("trusted_proxies = [\"127.0.0.1\"]", true)] {
        ringway.reload(&config(listener, &settings)).await;
        let reply = ringway.get("/", &[("x-forwarded-proto", "https")]).await;
        assert_eq!(reply.header("set-cookie").unwrap() == secure, is_believed);
    }
}

#[tokio::test]
async fn no_shared_cache_may_store_a_response_that_sets_the_pin() {
    let public = "Public, max-age=60, s-maxage=600, private=\"a, b\"";
    let a = Backend::with("a", move |_| async move {
        let response = Response::builder().header("cache-control", public);
        response.header("cdn-cache-control", "max-age=600").body(full("")).unwrap()
    });
    let ringway = pinning([&a], "").await;
    let setting = ringway.get("/", &[]).await;
    assert_eq!(setting.header("cache-control"), Some("private, max-age=60"));
    assert_eq!(setting.header("cdn-cache-control"), None);
    let pinned = ringway.get("/", &[("cookie", PIN_A)]).await;
    assert_eq!(pinned.header("cache-control"), Some(public));
    assert_eq!(pinned.header("cdn-cache-control"), Some("max-age=600"));
}

#[tokio::test]
async fn the_cookies_of_the_application_pass_unchanged() {
    let a = Backend::with("a", async |request| {
        let cookies = request.headers()["cookie"].as_bytes().to_vec();
        let response = Response::builder().header("set-cookie", "sid=1; Path=/app");
        response.header("set-cookie", "theme=dark").body(full(cookies)).unwrap()
    });
    let ringway = pinning([&a], "").await;
    let sent = format!("sid=0;x{PIN_A}; other=\"a b\"");
    let reply = ringway.get("/", &[("cookie", &sent)]).await;
    assert_eq!(reply.text(), sent);
    let set: Vec<_> = reply.headers.get_all("set-cookie").iter().collect();
    assert_eq!(set, ["sid=1; Path=/app", "theme=dark", &format!("{PIN_A}; {ATTRIBUTES}")]);
}
