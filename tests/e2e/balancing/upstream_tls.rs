//! The health of upstreams that speak TLS.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use hickory_proto::rr::RData;
use tempfile::TempDir;
use testkit::dns::{Entry, Nameserver};
use testkit::tls::{Authority, Leaf, tls_server};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_rustls::TlsAcceptor;

use super::*;

/// Answers with 200 until `is_failing` is set, and then with 503.
fn serve(acceptor: TlsAcceptor, is_failing: Arc<AtomicBool>) -> Backend {
    Backend::raw("a", move |socket| {
        let (acceptor, is_failing) = (acceptor.clone(), is_failing.clone());
        async move {
            let Ok(mut stream) = acceptor.accept(socket).await else { return };
            let _ = stream.read(&mut [0; 4096]).await;
            let status = if is_failing.load(SeqCst) { 503 } else { 200 };
            let response =
                format!("HTTP/1.1 {status} X\r\nContent-Length: 0\r\nConnection: close\r\n\r\n");
            let _ = stream.write_all(response.as_bytes()).await;
            let _ = stream.shutdown().await;
        }
    })
}

/// A directory with `ca.pem`, and a certificate for `name` from that authority.
fn trusted(name: &str) -> (TempDir, Leaf) {
    let (directory, root) = (TempDir::new().unwrap(), Authority::new("root", None));
    root.write(directory.path());
    (directory, root.issue(name))
}

#[tokio::test]
async fn health_survives_a_reload_that_adds_a_root() {
    let ((directory, leaf), is_failing) = (trusted("127.0.0.1"), Arc::<AtomicBool>::default());
    let a = serve(tls_server(&leaf, false), is_failing.clone());
    let checks = "health = { path = '/', interval = '400d', timeout = '60s', fall = 5 }";
    let text = keyed(&["tls.ca = 'ca.pem'", checks, &Backend::upstreams([&a])]);
    let ringway = Ringway::start_in(directory, &text).await;

    is_failing.store(true, SeqCst);
    let roots = std::fs::read_to_string(ringway.path("ca.pem")).unwrap();
    std::fs::write(ringway.path("ca.pem"), roots + &Authority::new("next", None).0.pem()).unwrap();
    ringway.reload(&text).await;
    assert_eq!(a.connections(), 2, "the reload checks it once");
    assert!(is_healthy(&ringway, "a").await);
}

#[tokio::test]
async fn a_reload_that_corrects_the_tls_settings_brings_an_upstream_up_at_once() {
    let (directory, leaf) = trusted("app.test");
    let a = serve(tls_server(&leaf, false), Arc::default());
    let text =
        |tls| keyed(&["tls.ca = 'ca.pem'", tls, FIRST_CHECK_ONLY, &Backend::upstreams([&a])]);
    let ringway = Ringway::start_in(directory, &text("")).await;
    assert!(!is_healthy(&ringway, "a").await);
    ringway.reload(&text("tls.server_name = 'app.test'")).await;
    assert!(is_healthy(&ringway, "a").await);
}

#[tokio::test]
async fn a_discovered_upstream_that_is_listed_to_drain_is_still_verified_by_its_name() {
    let (directory, leaf) = trusted("app.test");
    let a = serve(tls_server(&leaf, false), Arc::default());
    let nameserver = Nameserver::start().await;
    let at = |last| Entry::of([RData::A(std::net::Ipv4Addr::new(127, 0, 0, last).into())]);
    nameserver.set("app.test", at(1));
    let (address, port) = (a.address.to_string(), a.address.port());
    let pool = format!(
        "tls.ca = 'ca.pem'\n{QUICK_CHECKS}\n\
         upstreams = [{{ discover = 'app.test:{port}' }}, {{ address = '{address}', drain = true }}]"
    );
    let ringway = Ringway::start_in(directory, &nameserver.config(&[], &pool)).await;
    assert!(is_healthy(&ringway, &address).await);

    nameserver.set("app.test", at(2));
    ringway.wait_for_log("down at its first check").await;
    let checks = a.connections();
    eventually("more checks", async || a.connections() > checks + 2).await;
    assert!(is_healthy(&ringway, &address).await, "it drains on after it has left DNS");
}

#[tokio::test]
async fn the_check_of_an_http2_pool_fails_if_the_upstream_does_not_offer_h2() {
    let (directory, leaf) = trusted("127.0.0.1");
    let mut server = rustls::ServerConfig::clone(tls_server(&leaf, false).config());
    server.alpn_protocols.clear();
    let a = serve(Arc::new(server).into(), Arc::default());
    let text = keyed(&[
        "tls.ca = 'ca.pem'",
        "protocol = 'http2'",
        FIRST_CHECK_ONLY,
        &Backend::upstreams([&a]),
    ]);
    let ringway = Ringway::start_in(directory, &text).await;
    assert!(!is_healthy(&ringway, "a").await);
    let cause = ringway.wait_for_log("upstream is down").await["cause"].to_string();
    assert!(cause.contains("does not offer h2"), "{cause}");
}
