//! TLS from clients and to upstreams.

use std::fs;

use rcgen::{KeyPair, PKCS_ECDSA_P256_SHA256, PKCS_RSA_SHA256};
use rustls::HandshakeKind;
use rustls::version::{TLS12, TLS13};
use tempfile::TempDir;
use testkit::rig::*;
use testkit::tls::*;
use testkit::*;
use tokio_rustls::TlsConnector;

fn certificates(entries: &[String]) -> String {
    format!("certificates = [{}]", entries.join(", "))
}

/// Makes one request, and says how the handshake went.
async fn visit(ringway: &Ringway, client: &TlsConnector, name: &'static str) -> HandshakeKind {
    let socket = Connection::socket(ringway.address()).await;
    let stream = handshake(client, socket, name).await.unwrap();
    let session = stream.get_ref().1;
    let (kind, protocol) = (session.handshake_kind().unwrap(), session.alpn_protocol().unwrap());
    let http2 = protocol == b"h2";
    assert_eq!(Connection::over(stream, http2).await.get("/", &[]).await.text(), "a");
    kind
}

#[tokio::test]
async fn both_versions_resume_on_every_worker_and_after_a_reload() {
    let Site { root, ringway, config, .. } = &Site::start(|root, directory| {
        certificates(&[root.issue("example.test").write(directory, "a")])
    })
    .await;
    for (version, http2) in [(&TLS12, false), (&TLS12, true), (&TLS13, false), (&TLS13, true)] {
        let client = tls_client(root, &[version], http2);
        assert_ne!(visit(ringway, &client, "example.test").await, HandshakeKind::Resumed);
        for _ in 0..2 {
            // Idle workers take connections in turn.
            for _ in 0..2 {
                settle(ringway).await;
                assert_eq!(visit(ringway, &client, "example.test").await, HandshakeKind::Resumed);
            }
            ringway.reload(config).await;
        }
    }
}

#[tokio::test]
async fn sni_chooses_an_exact_name_then_a_wildcard_then_the_first() {
    let mut leaves = Vec::new();
    let Site { root, ringway, .. } = &Site::start(|root, directory| {
        leaves.extend(["127.0.0.1", "*.site.test", "www.site.test"].map(|name| root.issue(name)));
        certificates(&[0, 1, 2].map(|n| leaves[n].write(directory, &n.to_string())))
    })
    .await;
    let client = tls_client(root, rustls::ALL_VERSIONS, false);
    for (name, chosen) in [("WWW.site.test", 2), ("api.site.test", 1), ("127.0.0.1", 0)] {
        let socket = Connection::socket(ringway.address()).await;
        let stream = handshake(&client, socket, name).await.unwrap();
        let presented = &stream.get_ref().1.peer_certificates().unwrap()[0];
        assert_eq!(presented, leaves[chosen].certificate.der(), "{name}");
    }
    for name in ["site.test", "a.b.site.test"] {
        let socket = Connection::socket(ringway.address()).await;
        let error = handshake(&client, socket, name).await.unwrap_err().to_string();
        assert!(error.contains("127.0.0.1"), "{error}");
    }
}

#[tokio::test]
async fn rsa_and_ecdsa_keys_serve_in_each_pem_form() {
    let rsa = KeyPair::generate_for(&PKCS_RSA_SHA256).unwrap().serialize_der();
    let ecdsa = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).unwrap().serialize_der();
    // PKCS#8 is the older form behind a header of a fixed size, into which SEC1's curve moves.
    let curve = b"\xa0\x0a\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07";
    let (pkcs1, sec1) = (&rsa[26..], [b"\x30\x77", &ecdsa[31..68], curve, &ecdsa[68..]].concat());
    let forms = [
        ("rsa-pkcs8.test", &rsa, "PRIVATE KEY", &rsa[..]),
        ("rsa-pkcs1.test", &rsa, "RSA PRIVATE KEY", pkcs1),
        ("ecdsa-pkcs8.test", &ecdsa, "PRIVATE KEY", &ecdsa),
        ("ecdsa-sec1.test", &ecdsa, "EC PRIVATE KEY", &sec1),
    ];
    let Site { root, ringway, .. } = &Site::start(|root, directory| {
        certificates(&forms.map(|(name, key, label, encoded)| {
            let leaf = root.issue_for(name, key.as_slice().try_into().unwrap());
            let entry = leaf.write(directory, name);
            let text = pem::encode(&pem::Pem::new(label, encoded));
            fs::write(directory.join(format!("{name}.key")), text).unwrap();
            entry
        }))
    })
    .await;
    for version in [&TLS12, &TLS13] {
        for (name, ..) in forms {
            visit(ringway, &tls_client(root, &[version], true), name).await;
        }
    }
}

#[tokio::test]
async fn a_client_that_sends_no_name_gets_a_certificate_that_it_can_verify() {
    let Site { root, ringway, .. } = &Site::start(|root, directory| {
        let rsa = root.issue_for("127.0.0.1", KeyPair::generate_for(&PKCS_RSA_SHA256).unwrap());
        certificates(&[
            root.issue("127.0.0.1").write(directory, "ecdsa"),
            rsa.write(directory, "rsa"),
        ])
    })
    .await;
    let mut provider = rustls::crypto::aws_lc_rs::default_provider();
    provider
        .cipher_suites
        .retain(|it| it.suite() == rustls::CipherSuite::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256);
    let mut roots = rustls::RootCertStore::empty();
    roots.add(root.0.der().clone()).unwrap();
    let builder = rustls::ClientConfig::builder_with_provider(provider.into());
    let builder = builder.with_protocol_versions(&[&TLS12]).unwrap();
    let mut client = builder.with_root_certificates(roots).with_no_client_auth();
    client.alpn_protocols = vec!["http/1.1".into()];
    // An IP address is never sent as SNI.
    visit(ringway, &std::sync::Arc::new(client).into(), "127.0.0.1").await;
}

#[tokio::test]
async fn a_chain_is_sent_whole() {
    let Site { root, ringway, .. } = &Site::start(|root, directory| {
        let intermediate = Authority::new("intermediate", Some(root));
        let leaf = intermediate.issue("example.test");
        leaf.write(directory, "site");
        fs::write(directory.join("site.pem"), leaf.certificate.pem() + &intermediate.0.pem())
            .unwrap();
        CERTIFICATES.to_owned()
    })
    .await;
    visit(ringway, &tls_client(root, rustls::ALL_VERSIONS, true), "example.test").await;
}

#[tokio::test]
async fn a_key_of_another_certificate_is_a_configuration_error() {
    let directory = TempDir::new().unwrap();
    Leaf::write_new(directory.path(), "example.test");
    fs::write(directory.path().join("site.key"), KeyPair::generate().unwrap().serialize_pem())
        .unwrap();
    let text = config(CERTIFICATES, "upstreams = '127.0.0.1:1'");
    fs::write(directory.path().join("r.toml"), text).unwrap();
    let output = run(directory.path(), &["check", "r.toml"], b"").await;
    assert!(failure_message(output, 1).contains("does not match"));
}

#[tokio::test]
async fn an_upstream_is_verified_against_ca_or_the_systems_roots() {
    let (root, other) = (Authority::new("root", None), Authority::new("other", None));
    for (trusted, tls, verifies) in [
        (&root, "{ ca = \"ca.pem\" }", true),
        (&root, "{}", true),
        (&other, "{ ca = \"ca.pem\" }", false),
        (&other, "{}", false),
        (&root, "{ ca = \"ca.pem\", server_name = \"other.test\" }", false),
    ] {
        let (backend, mut calls) = scripted_upstream(H1_TLS, &root.issue("127.0.0.1"));
        tokio::spawn(async move { calls.recv().await.map(|c| c.responder.send(200, full(""))) });
        let (directory, mut command) =
            (TempDir::new().unwrap(), tokio::process::Command::new(binary()));
        trusted.write(directory.path());
        command.env("SSL_CERT_FILE", directory.path().join("ca.pem")).env_remove("SSL_CERT_DIR");
        let pool = format!("tls = {tls}\n{PATIENT_HANDSHAKES}\n{}", Backend::upstreams([&backend]));
        let text = config("", &pool);
        let ringway = Ringway::spawn(directory, &text, command);
        ringway.ready().await;
        let reply = ringway.get("/", &[]).await;
        // The first health check makes the same handshake, and so takes the upstream out.
        assert_eq!(reply.status, if verifies { 200 } else { 503 }, "{tls}");
    }
}
