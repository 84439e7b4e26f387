//! WebSocket and other upgrades.

use futures_util::{SinkExt, StreamExt};
use testkit::rig::*;
use testkit::tls::*;
use testkit::wire::*;
use testkit::*;
use tokio::io::AsyncWriteExt;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::{accept_async, client_async};

const UPGRADE: &str =
    "GET / HTTP/1.1\r\nHost: x\r\nConnection: keep-alive, Upgrade\r\nUpgrade: echo\r\n\r\n";

/// Upgrades, sends a greeting, echoes until the client half-closes, and sends a last message.
fn echo_upstream() -> Backend {
    Backend::raw("a", |mut socket| async move {
        let head = read_head(&mut socket).await;
        if head.contains("upgrade: echo\r\n") && head.contains("connection: upgrade\r\n") {
            let switch = "HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: echo\r\n\r\n";
            write(&mut socket, format!("{switch}hello ")).await;
            let (mut from, mut to) = socket.split();
            let _ = tokio::io::copy(&mut from, &mut to).await;
            let _ = to.write_all(b" bye").await;
        }
    })
}

#[tokio::test]
async fn a_websocket_carries_messages_of_every_size_over_tls() {
    let backend = Backend::raw("a", |socket| async move {
        let Ok(mut peer) = accept_async(socket).await else { return };
        while let Some(Ok(message)) = peer.next().await {
            if message.is_text() || message.is_binary() {
                peer.send(message).await.unwrap();
            }
        }
    });
    let (directory, root) = (tempfile::tempdir().unwrap(), Authority::new("root", None));
    let entry = root.issue("example.test").write(directory.path(), "site");
    let text = config(&format!("certificates = [{entry}]"), &Backend::upstreams([&backend]));
    let ringway = Ringway::start_in(directory, &text).await;
    let socket = Connection::socket(ringway.address()).await;
    let client = tls_client(&root, rustls::ALL_VERSIONS, false);
    let stream = handshake(&client, socket, "example.test").await.unwrap();
    let (mut peer, _) = client_async("wss://example.test/chat", stream).await.unwrap();
    for message in [Message::text("hi"), Message::binary(vec![7; 3 << 20]), Message::text("")] {
        peer.send(message.clone()).await.unwrap();
        assert!(soon("the echo", peer.next()).await.unwrap().unwrap() == message);
    }
    assert_eq!(ringway.metric("upstream_in_flight", &[]).await, 1.0);
    peer.close(None).await.unwrap();
    assert!(soon("the close", peer.next()).await.unwrap().unwrap().is_close());
    drop(peer);
    settle(&ringway).await;
}

#[tokio::test]
async fn a_tunnel_keeps_early_bytes_and_a_half_close() {
    let backend = echo_upstream();
    let ringway = in_front_of(&backend, "", "").await;
    let mut socket = connect_and_write(ringway.address(), format!("{UPGRADE}early")).await;
    let head = read_head(&mut socket).await;
    assert!(statuses(&head) == [101] && head.contains("upgrade: echo"), "{head}");
    socket.shutdown().await.unwrap();
    assert_eq!(read_to_close(&mut socket).await.unwrap(), b"hello early bye");
    settle(&ringway).await;
}

#[tokio::test]
async fn a_tunnel_ends_when_it_is_silent_or_its_upstream_dies() {
    for (pool, dies) in [("stream_idle_timeout = \"200ms\"", false), ("", true)] {
        let mut backend = echo_upstream();
        let ringway = in_front_of(&backend, "", pool).await;
        let mut socket = connect_and_write(ringway.address(), UPGRADE).await;
        read_until(&mut socket, "hello ").await;
        if dies {
            backend.stop().await;
        }
        // Only the upstream's own close is an orderly end.
        let end = read_to_close(&mut socket).await.map_err(|error| error.kind());
        assert_eq!(
            end,
            if dies { Ok(Vec::new()) } else { Err(std::io::ErrorKind::ConnectionReset) }
        );
        drop(socket);
        settle(&ringway).await;
    }
}

#[tokio::test]
async fn a_declined_upgrade_leaves_an_ordinary_connection() {
    let backend = Backend::start("a");
    let ringway = in_front_of(&backend, "", "").await;
    let responses = raw(ringway.address(), format!("{UPGRADE}{LAST_GET}")).await;
    assert_eq!(statuses(&responses), [200, 200]);
    assert!(backend.seen()[1].head.headers.contains_key("x-forwarded-for"));
}

#[tokio::test]
async fn h2c_is_neither_offered_to_an_upstream_nor_accepted_from_one() {
    let backend = Backend::start("a");
    let ringway = in_front_of(&backend, "", "").await;
    let offer =
        [("connection", "Upgrade, HTTP2-Settings"), ("upgrade", "H2C"), ("http2-settings", "")];
    assert_eq!(ringway.get("/", &offer).await.status, 200);
    assert!(offer.iter().all(|(name, _)| !backend.seen()[0].head.headers.contains_key(*name)));

    let eager = canned("HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: h2c\r\n\r\n");
    let ringway = in_front_of(&eager, "", "").await;
    let offer = [("connection", "upgrade"), ("upgrade", "websocket, h2c")];
    assert_eq!(ringway.get("/", &offer).await.status, 502);
}
