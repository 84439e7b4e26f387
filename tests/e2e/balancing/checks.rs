//! What a health check asks and accepts, and what it says of a failure.

use std::convert::Infallible;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tempfile::TempDir;
use testkit::tls::Authority;
use tokio_rustls::TlsAcceptor;

use super::*;

/// Why the only upstream is down, or `None` if it is up.
async fn verdict(ringway: &Ringway) -> Option<String> {
    let upstream = ringway.status().await["pools"][0]["upstreams"][0].take();
    (upstream["healthy"] == false).then(|| upstream["last_failure"]["cause"].to_string())
}

async fn first_verdict(backend: &Backend, health: &str) -> Option<String> {
    let health = format!("health = {{ timeout = '30s', {health} }}");
    verdict(&Ringway::start(&keyed(&[&health, &Backend::upstreams([backend])])).await).await
}

#[track_caller]
fn assert_verdict(found: Option<String>, cause: Option<&str>) {
    let fits = found.as_ref().zip(cause).is_some_and(|(found, cause)| found.contains(cause));
    assert!(fits || (found.is_none() && cause.is_none()), "{found:?} is not {cause:?}");
}

#[tokio::test]
async fn a_check_goes_to_its_own_port_with_its_method() {
    let ([a, side], closed) = (Backend::several(["a", "side"]), Port::reserve());
    for method in ["HEAD", "POST", "OPTIONS"] {
        let health = format!("path = '/up', port = {}, method = '{method}'", side.address.port());
        assert_verdict(first_verdict(&a, &health).await, None);
        assert_eq!(side.seen().last().unwrap().head.method, method);
    }
    let health = format!("port = {}", closed.address.port());
    assert_verdict(first_verdict(&a, &health).await, Some(&closed.address.to_string()));
    assert_eq!(a.connections(), 0);
}

#[tokio::test]
async fn expect_decides_by_status_and_by_body() {
    let a = Backend::with("a", async |request| {
        Response::builder().status(&request.uri().path()[1..]).body(full("all ready.")).unwrap()
    });
    for (health, cause) in [
        ("path = '/401'", Some("GET /401 answered 401")),
        ("path = '/401', expect = { status = [200, 401] }", None),
        ("path = '/302', expect = { status = 200 }", Some("answered 302")),
        ("path = '/200', expect = { body = 'ready' }", None),
        ("path = '/200', expect = { body = 'steady' }", Some("lacks")),
        ("path = '/500', expect = { body = 'ready' }", Some("answered 500")),
    ] {
        assert_verdict(first_verdict(&a, health).await, cause);
    }
}

#[derive(Clone, PartialEq, prost::Message)]
struct HealthCheckRequest {
    #[prost(string, tag = "1")]
    service: String,
}

#[tokio::test]
async fn a_grpc_check_asks_the_health_service() {
    let a = Backend::http2("a", async |request: Request<Incoming>| {
        assert_eq!(request.uri().path(), "/grpc.health.v1.Health/Check");
        let body = request.into_body().collect().await.unwrap().to_bytes();
        let asked: HealthCheckRequest = prost::Message::decode(&body[5..]).unwrap();
        let (status, message): (u16, &[u8]) = match asked.service.as_str() {
            "shop.Stopped" => (0, b"\0\0\0\0\x02\x08\x02"),
            "shop.Missing" => (5, b""),
            _ => (0, b"\0\0\0\0\x02\x08\x01"),
        };
        let trailers = HeaderMap::from_iter([("grpc-status".parse().unwrap(), status.into())]);
        let body = Full::new(Bytes::from(message)).with_trailers(async { Some(Ok(trailers)) });
        Response::new(body)
    });
    for (service, cause) in [
        ("", None),
        (&"long.".repeat(40), None),
        ("shop.Stopped", Some("NOT_SERVING")),
        ("shop.Missing", Some("NOT_FOUND")),
    ] {
        assert_verdict(first_verdict(&a, &format!("grpc = '{service}'")).await, cause);
    }
    assert!(first_verdict(&Backend::start("http1"), "grpc = ''").await.is_some());
}

#[tokio::test]
async fn a_check_that_only_timed_out_spares_an_upstream_for_as_long_as_it_answers_requests() {
    let (checks, hangs) = (Arc::new(AtomicUsize::new(0)), Arc::new(Mutex::new(false)));
    let (counted, hanging) = (checks.clone(), hangs.clone());
    let a = Backend::with("a", move |request| {
        let waits = request.uri().path() == "/check" && *hanging.lock().unwrap();
        counted.fetch_add(waits.into(), SeqCst);
        async move {
            if waits {
                std::future::pending::<()>().await;
            }
            Response::new(full("a"))
        }
    });
    let health = |timeout| {
        let health = format!("path = '/check', interval = '10ms', timeout = '{timeout}', fall = 2");
        keyed(&[&format!("health = {{ {health} }}"), &Backend::upstreams([&a])])
    };
    let ringway = Ringway::start(&health("30s")).await;
    ringway.reload(&health("500ms")).await;
    *hangs.lock().unwrap() = true;
    let mut client = ringway.connect().await;
    eventually("checks to time out", async || {
        assert_eq!(ask(&mut client, "key").await.status, 200);
        checks.load(SeqCst) > 4
    })
    .await;
    assert_verdict(verdict(&ringway).await, None);

    ringway.wait_for_health("a", false).await;
    assert_verdict(verdict(&ringway).await, Some("timed out after 500ms"));
}

/// Serves `app.test` over TLS to clients with a certificate from `authority`.
fn mutual_tls_server(authority: &Authority) -> Backend {
    let (mut roots, provider) = (RootCertStore::empty(), Arc::new(default_provider()));
    roots.add(authority.0.der().clone()).unwrap();
    let clients = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
    let builder = ServerConfig::builder_with_provider(provider);
    let builder = builder.with_safe_default_protocol_versions().unwrap();
    let leaf = authority.issue("app.test");
    let builder = builder.with_client_cert_verifier(clients.build().unwrap());
    let tls = builder.with_single_cert(leaf.chain(), leaf.private_key()).unwrap();
    let acceptor = TlsAcceptor::from(Arc::new(tls));
    Backend::raw("a", move |socket| {
        let accepting = acceptor.accept(socket);
        async move {
            let Ok(stream) = accepting.await else { return };
            let service = service_fn(async |_| Ok::<_, Infallible>(Response::new(full("a"))));
            let _ = http1::Builder::new().serve_connection(TokioIo::new(stream), service).await;
        }
    })
}

#[tokio::test]
async fn a_tls_mismatch_and_a_refused_client_certificate_show_as_the_last_failure() {
    let (authority, stranger) = (Authority::new("root", None), Authority::new("other", None));
    let (secure, plain) = (mutual_tls_server(&authority), Backend::start("a"));
    let own = "cert = 'own.pem', key = 'own.key'";
    for (backend, name, identity, cause) in [
        (&secure, "app.test", own, None),
        (&secure, "other.test", own, Some("is not for other.test")),
        (&secure, "app.test", "", Some("wants a client certificate")),
        (&secure, "app.test", "cert = 'odd.pem', key = 'odd.key'", Some("does not accept")),
        (&plain, "app.test", own, Some("speak TLS")),
    ] {
        for path in ["", "path = '/', "] {
            let directory = TempDir::new().unwrap();
            authority.write(directory.path());
            authority.issue("client.test").write(directory.path(), "own");
            stranger.issue("client.test").write(directory.path(), "odd");
            let comma = if identity.is_empty() { "" } else { ", " };
            let text = keyed(&[
                &format!("tls = {{ ca = 'ca.pem', server_name = '{name}'{comma}{identity} }}"),
                &format!("health = {{ {path}timeout = '30s', interval = '100ms', fall = 1 }}"),
                &Backend::upstreams([backend]),
            ]);
            let ringway = Ringway::start_in(directory, &text).await;
            // A refusal of the certificate that comes late is seen by a later check.
            eventually(&format!("{path}{cause:?}"), async || {
                match (verdict(&ringway).await, cause) {
                    (Some(found), Some(cause)) => found.contains(cause),
                    (found, cause) => found.is_none() && cause.is_none(),
                }
            })
            .await;
        }
    }
}
