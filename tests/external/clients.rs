//! curl, nghttp and openssl as clients.

use std::process::Stdio;

use testkit::*;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

/// A clear listener, and then one with TLS, in front of one backend.
struct Site {
    backend: Backend,
    ringway: Ringway,
    config: String,
}

impl Site {
    async fn start() -> Self {
        let (backend, directory) = (Backend::start("hello"), tempfile::tempdir().unwrap());
        let issued = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        let write = |name, text| std::fs::write(directory.path().join(name), text).unwrap();
        write("site.pem", issued.cert.pem());
        write("site.key", issued.signing_key.serialize_pem());
        write("upload", "0123456789".repeat(UPLOAD_BYTES / 10));
        let second = "[[listener]]\naddress = \"127.0.0.1:0\"\n\
                      certificates = [{ cert = \"site.pem\", key = \"site.key\" }]";
        let config = config(second, &Backend::upstreams([&backend]));
        Self { ringway: Ringway::start_in(directory, &config).await, backend, config }
    }

    fn url(&self, scheme: &str) -> String {
        format!("{scheme}://{}/", self.ringway.listeners()[usize::from(scheme == "https")])
    }

    /// Runs a command line, from the Debian package `package`, and returns its output.
    async fn run(&self, package: &str, line: &str, input: &str) -> String {
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().unwrap());
        command.args(words).current_dir(self.ringway.directory.path()).kill_on_drop(true);
        let spawned =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = spawned.unwrap_or_else(|error| panic!("{error}; install {package}"));
        child.stdin.take().unwrap().write_all(input.as_bytes()).await.unwrap();
        let output = soon(line, child.wait_with_output()).await.unwrap();
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    fn last_body_size(&self) -> usize {
        self.backend.seen().pop().unwrap().body.len()
    }
}

const CURL: &str = "curl -q -sS --noproxy * --cacert site.pem";
/// Enough for curl to ask for `100 Continue`.
const UPLOAD_BYTES: usize = 2_000_000;

#[tokio::test]
async fn curl_downloads_and_uploads_over_every_version() {
    let site = Site::start().await;
    for (scheme, option, version) in [
        ("http", "--http1.0", "1"),
        ("http", "--http1.1", "1.1"),
        ("http", "--http2", "1.1"),
        ("http", "--http2-prior-knowledge", "2"),
        ("https", "--http1.0", "1"),
        ("https", "--http1.1", "1.1"),
        ("https", "--http2", "2"),
        ("https", "--http2 --tls-max 1.2", "2"),
    ] {
        for (upload, size) in [("", 0), ("--data-binary @upload", UPLOAD_BYTES)] {
            let line =
                format!("{CURL} -w ,%{{http_version}} {option} {upload} {}", site.url(scheme));
            assert_eq!(site.run("curl", &line, "").await, format!("hello,{version}"), "{line}");
            assert_eq!(site.last_body_size(), size);
        }
    }
}

#[tokio::test]
async fn curl_gets_a_refusal_in_the_middle_of_its_upload() {
    let site = Site::start().await;
    site.ringway.reload(&format!("{}max_body_size = \"1KiB\"", site.config)).await;
    for option in ["--http1.1", "--http1.1 -H Expect:", "--http2"] {
        let line = format!("{CURL} {option} --data-binary @upload {}", site.url("https"));
        assert!(site.run("curl", &line, "").await.starts_with("413"), "{line}");
    }
}

#[tokio::test]
async fn nghttp_multiplexes_and_uploads_with_and_without_tls() {
    let site = Site::start().await;
    for url in ["http", "https"].map(|scheme| site.url(scheme)) {
        for (options, responses, size) in [
            ("--multiply=300", 300, 0),
            ("--continuation --padding=200 --window-bits=2", 1, 0),
            ("--data=upload --multiply=3", 3, UPLOAD_BYTES),
            ("--data=upload --no-content-length --trailer=x-sum:1", 1, UPLOAD_BYTES),
            ("--data=upload --expect-continue", 1, UPLOAD_BYTES),
        ] {
            let output = site.run("nghttp2-client", &format!("nghttp {options} {url}"), "").await;
            assert_eq!(output, "hello".repeat(responses), "{options}");
            assert_eq!(site.last_body_size(), size);
        }
    }
}

#[tokio::test]
async fn openssl_resumes_on_both_tls_versions_and_after_a_reload() {
    let site = Site::start().await;
    let address = site.ringway.listeners()[1];
    for (option, version) in [("-tls1_2", "TLSv1.2"), ("-tls1_3", "TLSv1.3")] {
        for (session, outcome) in [("out", "New"), ("in", "Reused"), ("in", "Reused")] {
            let line = format!(
                "openssl s_client -connect {address} {option} -CAfile site.pem \
                 -verify_return_error -alpn http/1.1 -ign_eof -sess_{session} session"
            );
            let output = site.run("openssl", &line, "GET / HTTP/1.0\r\n\r\n").await;
            for expected in [&format!("{outcome}, {version}"), "ALPN protocol: http/1.1", "hello"] {
                assert!(output.contains(expected), "no {expected:?} in {output}");
            }
            site.ringway.reload(&site.config).await;
        }
    }
}
