//! Handshakes with OpenSSL at its defaults, and with the certificates that it makes.

use std::path::Path;
use std::process::Stdio;

use tempfile::TempDir;
use testkit::*;

const REQ: &str = "openssl req -x509 -newkey rsa:2048 -nodes -keyout a.key -out a.pem -subj /CN=a";
const NO_CONFIGURATION: &str = "env OPENSSL_CONF=/dev/null";

/// Both streams of a command that has to succeed.
async fn output(directory: &Path, line: &str) -> String {
    let output =
        soon(line, command_line(directory, line).output()).await.expect("openssl and curl");
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{line}: {text}");
    text
}

#[tokio::test]
async fn stock_clients_send_one_client_hello() {
    let (backend, directory) = (Backend::start("a"), TempDir::new().unwrap());
    output(directory.path(), &format!("{REQ} -addext subjectAltName=IP:127.0.0.1")).await;
    let listener = "certificates = { cert = \"a.pem\", key = \"a.key\" }";
    let config = config(listener, &Backend::upstreams([&backend]));
    let ringway = Ringway::start_in(directory, &config).await;
    let address = ringway.address();
    for (line, hello) in [
        (format!("openssl s_client -msg -connect {address}"), "ClientHello"),
        (format!("openssl s_client -msg -groups P-256:P-384 -connect {address}"), "ClientHello"),
        (format!("curl -q -v --noproxy * --cacert a.pem https://{address}"), "Client hello"),
    ] {
        let said = output(ringway.directory.path(), &format!("{NO_CONFIGURATION} {line}")).await;
        assert_eq!(said.matches(hello).count(), 1, "{said}");
        assert!(said.contains("TLS_AES_128_GCM_SHA256"), "{said}");
    }
}

#[tokio::test]
async fn an_upstream_and_ringway_can_trust_each_others_req_x509_certificates() {
    // With no configuration, the certificate is of version 1.
    for (prefix, version) in [("", "-tls1_2"), ("", "-tls1_3"), (NO_CONFIGURATION, "-tls1_3")] {
        let (port, directory) = (Port::reserve(), TempDir::new().unwrap());
        output(directory.path(), &format!("{prefix} {REQ}")).await;
        output(directory.path(), &REQ.replace(" a.", " own.").replace("CN=a", "CN=own")).await;
        let line = format!(
            "{NO_CONFIGURATION} openssl s_server -www {version} -accept {} -cert a.pem -key a.key \
             -Verify 1 -verify_return_error -CAfile own.pem",
            port.address
        );
        let mut server = command_line(directory.path(), &line);
        let _server = server.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        wait_until_listening(port.address).await;
        let pool = format!(
            "upstreams = [\"{}\"]\ntls = {{ ca = \"a.pem\", cert = \"own.pem\", key = \"own.key\" }}",
            port.address
        );
        let ringway = Ringway::start_in(directory, &config("", &pool)).await;
        let page = ringway.get("/", &[]).await;
        assert!(page.text().contains("Subject: CN=own"), "{}", page.text());
    }
}
