//! curl, nghttp (Debian's nghttp2-client) and openssl as clients.

use testkit::tls::{CERTIFICATES, Leaf, Site};
use testkit::*;

/// A clear listener, and then one with TLS, in front of one backend.
async fn start() -> Site {
    Site::start(|_, directory| {
        Leaf::write_new(directory, "127.0.0.1");
        std::fs::write(directory.join("upload"), "0123456789".repeat(UPLOAD_BYTES / 10)).unwrap();
        format!("[[listener]]\naddress = '127.0.0.1:0'\n{CERTIFICATES}")
    })
    .await
}

fn url_of(site: &Site, scheme: &str) -> String {
    format!("{scheme}://{}/", site.ringway.listeners()[usize::from(scheme == "https")])
}

/// Runs a command line beside the site's files, and returns its output.
async fn client(site: &Site, line: &str, input: &str) -> String {
    stdout(output_of(&mut command_line(&site.ringway.directory, line), input.as_bytes()).await)
}

fn last_body_size(site: &Site) -> usize {
    site.backend.seen().pop().unwrap().body.len()
}

const CURL: &str = "curl -q -sS --noproxy * --cacert site.pem";
/// Enough for curl to ask for `100 Continue`.
const UPLOAD_BYTES: usize = 2_000_000;

#[tokio::test]
async fn curl_downloads_and_uploads_over_every_version() {
    let site = start().await;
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
                format!("{CURL} -w ,%{{http_version}} {option} {upload} {}", url_of(&site, scheme));
            assert_eq!(client(&site, &line, "").await, format!("a,{version}"), "{line}");
            assert_eq!(last_body_size(&site), size);
        }
    }
}

#[tokio::test]
async fn curl_gets_a_refusal_in_the_middle_of_its_upload() {
    let site = start().await;
    site.ringway.reload(&format!("{}max_body_size = \"1KiB\"", site.config)).await;
    for option in ["--http1.1", "--http1.1 -H Expect:", "--http2"] {
        let line = format!("{CURL} {option} --data-binary @upload {}", url_of(&site, "https"));
        assert!(client(&site, &line, "").await.starts_with("413"), "{line}");
    }
}

#[tokio::test]
async fn nghttp_multiplexes_and_uploads_with_and_without_tls() {
    let site = start().await;
    for url in ["http", "https"].map(|scheme| url_of(&site, scheme)) {
        for (options, responses, size) in [
            ("--multiply=300", 300, 0),
            ("--continuation --padding=200 --window-bits=2", 1, 0),
            ("--data=upload --multiply=3", 3, UPLOAD_BYTES),
            ("--data=upload --no-content-length --trailer=x-sum:1", 1, UPLOAD_BYTES),
            ("--data=upload --expect-continue", 1, UPLOAD_BYTES),
        ] {
            let output = client(&site, &format!("nghttp {options} {url}"), "").await;
            assert_eq!(output, "a".repeat(responses), "{options}");
            assert_eq!(last_body_size(&site), size);
        }
    }
}

#[tokio::test]
async fn openssl_resumes_on_both_tls_versions_and_after_a_reload() {
    let site = start().await;
    let address = site.ringway.listeners()[1];
    for (option, version) in [("-tls1_2", "TLSv1.2"), ("-tls1_3", "TLSv1.3")] {
        for (session, outcome) in [("out", "New"), ("in", "Reused"), ("in", "Reused")] {
            let line = format!(
                "openssl s_client -connect {address} {option} -CAfile site.pem \
                 -verify_return_error -alpn http/1.1 -ign_eof -sess_{session} session"
            );
            let output = client(&site, &line, "GET / HTTP/1.0\r\n\r\n").await;
            for expected in
                [&format!("{outcome}, {version}"), "ALPN protocol: http/1.1", "\r\n\r\na"]
            {
                assert!(output.contains(expected), "no {expected:?} in {output}");
            }
            site.ringway.reload(&site.config).await;
        }
    }
}
