//! Placement in the running proxy, and how upstreams are reached.

use ringway::ring::Ring;
use tempfile::TempDir;
use tokio::net::UnixListener;

use super::*;

#[tokio::test]
async fn each_placement_sends_keys_to_their_owners_and_reports_their_shares() {
    let [a, b, c, d] = Backend::several(["a", "b", "c", "d"]);
    let upstreams = upstreams([
        c.entry("weight = 3"),
        a.entry(""),
        b.entry("weight = 2"),
        d.entry("weight = 0"),
    ]);
    for (name, placement) in PLACEMENTS {
        let settings = format!("placement = \"{name}\"\npoints_per_weight = 50");
        let ringway = Ringway::start(&keyed(&[&settings, FIRST_CHECK_ONLY, &upstreams])).await;
        let ring = Ring::new(placement, 50, [("a", 1), ("b", 2), ("c", 3)]).unwrap();
        assert_eq!(served(&ringway, 200).await, owners(&ring, 200), "{name}");
        for (upstream, share) in ring.shares() {
            assert_eq!(key_share(&ringway, upstream).await, share);
        }
        assert_eq!(key_share(&ringway, "d").await, 0.0);
        assert_eq!(ringway.metric("upstream_target_share", &[("upstream", "c")]).await, 0.5);
    }
}

#[tokio::test]
async fn upstream_header_names_the_upstream_in_place_of_what_it_sent() {
    let a = Backend::with("a", async |_| {
        http::Response::builder().header("x-upstream", "its own").body(full("")).unwrap()
    });
    let upstreams = upstreams([format!("\"{}\"", a.address)]);
    let ringway = Ringway::start(&keyed(&[FIRST_CHECK_ONLY, &upstreams])).await;
    assert_eq!(ringway.get("/", &[]).await.header("x-upstream"), Some("its own"));

    let named = "upstream_header = \"X-Upstream\"";
    ringway.reload(&keyed(&[named, FIRST_CHECK_ONLY, &upstreams])).await;
    let reply = ringway.get("/", &[]).await;
    assert_eq!(Vec::from_iter(reply.headers.get_all("x-upstream")), [&a.address.to_string()]);
}

#[tokio::test]
async fn a_unix_socket_upstream_is_checked_and_served_like_any_other() {
    let ([a, b], directory) = (Backend::several(["a", "b"]), TempDir::new().unwrap());
    let (listener, behind) =
        (UnixListener::bind(directory.path().join("a.sock")).unwrap(), a.address);
    tokio::spawn(async move {
        while let Ok((mut near, _)) = listener.accept().await {
            let mut far = Connection::socket(behind).await;
            tokio::spawn(async move { tokio::io::copy_bidirectional(&mut near, &mut far).await });
        }
    });
    let upstreams =
        upstreams([r#"{ name = "a", address = "unix:a.sock" }"#.to_owned(), b.entry("")]);
    let ringway = Ringway::start_in(directory, &keyed(&[QUICK_CHECKS, &upstreams])).await;
    assert_eq!(served(&ringway, 50).await, owners(&ring_of(&["a", "b"]), 50));

    std::fs::remove_file(ringway.path("a.sock")).unwrap();
    let down = ringway.wait_for_log("upstream is down").await;
    assert!(down["cause"].as_str().unwrap().contains("a.sock"), "{down}");
    assert_eq!(served(&ringway, 50).await, ["b"; 50]);
}

#[tokio::test]
async fn one_upstream_connection_serves_many_requests_across_a_reload() {
    let a = Backend::start("a");
    let ringway = Ringway::start(&keyed(&[FIRST_CHECK_ONLY, &Backend::upstreams([&a])])).await;
    let mut connection = ringway.connect().await;
    for round in 0..20 {
        if round == 10 {
            ringway.reload(&keyed(&[FIRST_CHECK_ONLY, &upstreams([a.entry("weight = 2")])])).await;
        }
        assert_eq!(connection.get("/", &[]).await.text(), "a");
        assert_eq!(connection.send("POST", "/", &[], "body").await.text(), "a");
    }
    assert_eq!(a.connections(), 2, "one for the first check, and one for all requests");
}
