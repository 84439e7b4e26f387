//! Client certificates in both directions, and upstreams with self-signed certificates.

use std::fs;
use std::net::SocketAddr;

use rcgen::KeyPair;
use rustls::version::{TLS12, TLS13};
use tempfile::TempDir;
use testkit::rig::*;
use testkit::tls::*;
use testkit::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_rustls::TlsConnector;

const CLIENT_CA: &str = "client_ca = \"clients.pem\"";

/// A listener that wants a certificate from `clients.pem`, and then one that does not.
async fn start(clients: &str) -> Site {
    Site::start(|root, directory| {
        root.issue("127.0.0.1").write(directory, "site");
        fs::write(directory.join("clients.pem"), clients).unwrap();
        format!(
            "{CERTIFICATES}\n{CLIENT_CA}\n[[listener]]\naddress = '127.0.0.1:0'\n{CERTIFICATES}"
        )
    })
    .await
}

async fn is_served(address: SocketAddr, client: &TlsConnector) -> bool {
    let socket = Connection::socket(address).await;
    let Ok(mut stream) = handshake(client, socket, "127.0.0.1").await else { return false };
    let mut reply = Vec::new();
    let _ = stream.write_all(b"GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n").await;
    let _ = soon("the connection to close", stream.read_to_end(&mut reply)).await;
    reply.starts_with(b"HTTP/1.1 200")
}

fn self_signed(names: &[&str]) -> Leaf {
    Leaf::self_signed(names, KeyPair::generate().unwrap())
}

#[tokio::test]
async fn client_ca_admits_what_it_lists_or_has_issued_and_nothing_else() {
    let (clients, listed) = (Authority::new("clients", None), self_signed(&[]));
    let site = start(&(clients.0.pem() + &listed.certificate.pem())).await;
    let (issued, unlisted) = (clients.issue("alice"), self_signed(&[]));
    let stranger = Authority::new("clients", None).issue("alice");
    for version in [&TLS12, &TLS13] {
        for (own, admitted) in [
            (Some(&issued), true),
            (Some(&listed), true),
            (Some(&stranger), false),
            (Some(&unlisted), false),
            (None, false),
        ] {
            let client = mutual_tls_client(&site.root, &[version], own);
            assert_eq!(is_served(site.ringway.address(), &client).await, admitted);
        }
    }
}

#[tokio::test]
async fn a_template_has_the_clients_subject_also_in_a_resumed_session() {
    let clients = Authority::new("clients", None);
    let site = start(&clients.0.pem()).await;
    let rule = "response_headers.set.X-Subject = '{client_subject}'\n";
    site.ringway.reload(&(site.config.clone() + rule)).await;
    let alice = mutual_tls_client(&site.root, &[&TLS13], Some(&clients.issue("alice")));
    let [guarded, open] = site.ringway.listeners()[..] else { panic!("two listeners") };
    for (address, has_subject) in [(guarded, true), (guarded, true), (open, false)] {
        let stream = handshake(&alice, Connection::socket(address).await, "127.0.0.1").await;
        let reply = Connection::over(stream.unwrap(), false).await.get("/", &[]).await;
        assert_eq!(reply.header("x-subject").is_some_and(|it| it.starts_with("CN=")), has_subject);
    }
}

#[tokio::test]
async fn no_earlier_session_gets_a_client_past_client_ca() {
    for version in [&TLS12, &TLS13] {
        let clients = Authority::new("clients", None);
        let site = start(&clients.0.pem()).await;
        let [guarded, open] = site.ringway.listeners()[..] else { panic!("two listeners") };
        let anyone = mutual_tls_client(&site.root, &[version], None);
        assert!(is_served(open, &anyone).await);
        assert!(!is_served(guarded, &anyone).await);

        site.ringway.reload(&site.config.replace(CLIENT_CA, "")).await;
        assert!(is_served(guarded, &anyone).await);
        site.ringway.reload(&site.config).await;
        assert!(!is_served(guarded, &anyone).await);

        let alice = mutual_tls_client(&site.root, &[version], Some(&clients.issue("alice")));
        assert!(is_served(guarded, &alice).await);
        fs::write(site.ringway.path("clients.pem"), Authority::new("new", None).0.pem()).unwrap();
        site.ringway.reload(&site.config).await;
        assert!(!is_served(guarded, &alice).await);
    }
}

#[tokio::test]
async fn a_pool_shows_its_certificate_and_a_watch_sees_both_sides_files_change() {
    let (old, new) = (Authority::new("old", None), Authority::new("new", None));
    let (upstream, directory) = (start(&old.0.pem()).await, TempDir::new().unwrap());
    upstream.root.write(directory.path());
    upstream.root.issue("127.0.0.1").write(directory.path(), "site");
    old.issue("ringway").write(directory.path(), "own");
    fs::write(directory.path().join("clients.pem"), old.0.pem()).unwrap();
    let guarded = format!("[[listener]]\naddress = \"127.0.0.1:0\"\n{CERTIFICATES}\n{CLIENT_CA}");
    let pool = format!(
        "upstreams = [\"{}\"]\n{PATIENT_HANDSHAKES}\n\
         tls = {{ ca = \"ca.pem\", cert = \"own.pem\", key = \"own.key\" }}",
        upstream.ringway.address()
    );
    let ringway = Ringway::spawn_watching(directory, &config(&guarded, &pool));
    ringway.ready().await;
    assert_eq!(ringway.get("/", &[]).await.text(), "a");

    // The connection that showed the old certificate must not be used any more.
    new.issue("ringway").write(ringway.directory.path(), "own");
    ringway.wait_for_log("configuration reloaded").await;
    assert_ne!(ringway.get("/", &[]).await.status, 200);
    old.issue("ringway").write(ringway.directory.path(), "own");
    eventually("the renewal", async || ringway.get("/", &[]).await.status == 200).await;

    let bob = mutual_tls_client(&upstream.root, &[&TLS13], Some(&new.issue("bob")));
    assert!(!is_served(ringway.listeners()[1], &bob).await);
    fs::write(ringway.path("clients.pem"), new.0.pem()).unwrap();
    eventually("the new client_ca", async || is_served(ringway.listeners()[1], &bob).await).await;
}

#[tokio::test]
async fn an_upstreams_own_certificate_as_ca_admits_that_certificate_alone() {
    let [named, nameless, misnamed] = [&["127.0.0.1"][..], &[], &["other.test"]].map(self_signed);
    let same_key = named.key.serialize_der().try_into().unwrap();
    let (reissued, lookalike) =
        (Leaf::self_signed(&["127.0.0.1", "b"], same_key), self_signed(&[]));
    for (ca, shown, status) in [
        (&named, &named, 200),
        (&nameless, &nameless, 200),
        (&misnamed, &misnamed, 503),
        (&named, &reissued, 503),
        (&nameless, &lookalike, 503),
    ] {
        let (backend, mut calls) = scripted_upstream(H1_TLS, shown);
        tokio::spawn(async move { calls.recv().await.map(|c| c.responder.send(200, full(""))) });
        let directory = TempDir::new().unwrap();
        ca.write(directory.path(), "ca");
        let upstreams = Backend::upstreams([&backend]);
        let pool = format!("tls = {{ ca = \"ca.pem\" }}\n{PATIENT_HANDSHAKES}\n{upstreams}");
        let ringway = Ringway::start_in(directory, &config("", &pool)).await;
        assert_eq!(ringway.get("/", &[]).await.status, status);
    }
}

#[tokio::test]
async fn half_of_a_setting_is_a_configuration_error() {
    let directory = TempDir::new().unwrap();
    self_signed(&[]).write(directory.path(), "a");
    self_signed(&[]).write(directory.path(), "b");
    for (listener, tls, error) in [
        ("client_ca = \"a.pem\"", "", "add `certificates`"),
        ("", "cert = \"a.pem\"", "`key` is missing"),
        ("", "key = \"a.key\"", "`cert` is missing"),
        ("", "cert = \"a.pem\"\nkey = \"b.key\"", "does not match"),
    ] {
        let pool = format!("upstreams = [\"127.0.0.1:1\"]\n[pool.web.tls]\nca = \"a.pem\"\n{tls}");
        fs::write(directory.path().join("r.toml"), config(listener, &pool)).unwrap();
        let output = run(directory.path(), &["check", "r.toml"], b"").await;
        let message = failure_message(output, 1);
        assert!(message.contains(error), "{message}");
    }
}
