//! Who the client is, and what the upstream is told of it.

use std::net::{Ipv4Addr, SocketAddr};

use testkit::rig::*;
use testkit::wire::*;
use testkit::*;

const TRUSTING: &str = "trusted_proxies = [\"127.0.0.1\", \"198.51.100.0/24\"]";
const CLAIMS: [(&str, &str); 6] = [
    ("x-forwarded-for", "192.0.2.1"),
    ("x-forwarded-proto", "https"),
    ("x-forwarded-host", "claimed.test"),
    ("forwarded", "for=192.0.2.1"),
    ("x-real-ip", "192.0.2.1"),
    ("x_forwarded_for", "192.0.2.1"),
];
const PROXY_V1: &[u8] = b"PROXY TCP4 192.0.2.7 192.0.2.8 1000 80\r\n";
const PROXY_V2: &[u8] =
    b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x10\xc0\0\x02\x07\xc0\0\x02\x08\0\x01\0\x50\x04\0\x01\0";

async fn claims_at_upstream(listener: &str) -> [String; 6] {
    let mut rig = Rig::start((H1, H1), listener, "").await;
    let headers = rig.begin(request("GET", &CLAIMS, full(""))).await.1.head.headers;
    CLAIMS.map(|(name, _)| headers.get_all(name).iter().map(|v| v.to_str().unwrap()).collect())
}

#[tokio::test]
async fn an_untrusted_peers_claims_are_replaced_or_dropped() {
    assert_eq!(claims_at_upstream("").await, ["127.0.0.1", "http", "example.test", "", "", ""]);
}

#[tokio::test]
async fn a_trusted_peers_claims_are_passed_on() {
    let kept = ["192.0.2.1, 127.0.0.1", "https", "claimed.test", "for=192.0.2.1", "192.0.2.1", ""];
    assert_eq!(claims_at_upstream(TRUSTING).await, kept);
}

#[tokio::test]
async fn a_trusted_peers_wss_counts_as_https() {
    let backend = Backend::start("a");
    let ringway = in_front_of(&backend, TRUSTING, "pin = true").await;
    for (proto, is_secure) in [("https", true), ("WSS", true), ("ws", false), ("http", false)] {
        let reply = ringway.get("/", &[("x-forwarded-proto", proto)]).await;
        assert_eq!(reply.header("set-cookie").unwrap().contains("; Secure"), is_secure, "{proto}");
    }
}

#[tokio::test]
async fn the_client_is_the_right_most_untrusted_address() {
    let cases: [(&[&str], &str); 7] = [
        (&[], "127.0.0.1"),
        (&["192.0.2.1, 192.0.2.2, 198.51.100.1"], "192.0.2.2"),
        (&["192.0.2.1", "192.0.2.3:5000", "198.51.100.1:80"], "192.0.2.3"),
        (&["[2001:DB8:0::1]:443"], "2001:db8::1"),
        (&["[2001:db8::2]"], "2001:db8::2"),
        (&["::ffff:192.0.2.4"], "192.0.2.4"),
        (&["192.0.2.1, unknown, 198.51.100.1"], "198.51.100.1"),
    ];
    let mut rig = Rig::start((H1, H1), TRUSTING, "").await;
    for (done, (lines, client)) in cases.into_iter().enumerate() {
        let headers: Vec<_> = lines.iter().map(|line| ("x-forwarded-for", *line)).collect();
        let (_pending, call) = rig.begin(request("GET", &headers, full(""))).await;
        call.responder.send(200, full(""));
        assert_eq!(access_lines(&rig.ringway, done + 1).await[done]["client"], client);
    }
}

#[tokio::test]
async fn a_proxy_header_names_the_client_before_any_protocol() {
    let headers: [(&[u8], &str); 5] = [
        (PROXY_V1, "192.0.2.7"),
        (PROXY_V2, "192.0.2.7"),
        (b"PROXY TCP6 2001:db8::7 2001:db8::8 1000 80\r\n", "2001:db8::7"),
        (b"PROXY UNKNOWN\r\n", "127.0.0.1"),
        (b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0", "127.0.0.1"),
    ];
    for side in [H1, H2, H2_TLS] {
        let listener = format!("proxy_protocol = true\n{TRUSTING}");
        let mut rig = Rig::start((side, H1), &listener, "").await;
        for (header, client) in headers {
            let socket = connect_and_write(rig.ringway.address(), header).await;
            let mut connection = rig.connect_over(socket).await;
            tokio::spawn(async move { connection.open(empty_get()).await });
            assert_eq!(rig.call().await.head.headers["x-forwarded-for"], client);
        }
    }
}

#[tokio::test]
async fn a_proxy_header_is_required_but_not_believed_from_an_untrusted_peer() {
    let backend = Backend::start("a");
    let ringway = in_front_of(&backend, "proxy_protocol = true", "").await;
    for header in [PROXY_V1, PROXY_V2] {
        let response = raw(ringway.address(), [header, LAST_GET.as_bytes()].concat()).await;
        assert_eq!(statuses(&response), [200]);
        assert_eq!(backend.seen().pop().unwrap().head.headers["x-forwarded-for"], "127.0.0.1");
    }
    for bad in [String::new(), "PROXY TCP4 nonsense\r\n".into(), "PROXY ".repeat(50)] {
        let mut socket = connect_and_write(ringway.address(), bad + LAST_GET).await;
        assert_eq!(read_to_close(&mut socket).await.unwrap_or_default(), b"");
    }
    settle(&ringway).await;
}

#[tokio::test]
async fn an_ipv4_client_has_the_same_key_on_an_ipv6_socket() {
    let backend = Backend::start("a");
    let second = "[[listener]]\naddress = \"[::ffff:127.0.0.1]:0\"";
    let text = config(second, &Backend::upstreams([&backend]));
    let ringway = Ringway::start(&with_access_log(&text, "access.log")).await;
    for listener in ringway.listeners() {
        get(SocketAddr::from((Ipv4Addr::LOCALHOST, listener.port())), "/", &[]).await;
    }
    let lines = access_lines(&ringway, 2).await;
    assert!(lines.iter().all(|line| line["client"] == "127.0.0.1"), "{lines:?}");
    assert_eq!(lines[0]["key_hash"], lines[1]["key_hash"]);
}
