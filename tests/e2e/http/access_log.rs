//! The access log.

use std::process::Stdio;

use rustix::process::Signal;
use serde_json::json;
use testkit::rig::*;
use testkit::wire::*;
use testkit::*;

#[tokio::test]
async fn a_line_has_the_requests_account_and_no_header_or_cookie() {
    let mut rig = Rig::start((H1, H1), "", "key = \"cookie:sid\"").await;
    let mut sent =
        request("PUT", &[("cookie", "sid=secret"), ("authorization", "secret")], full(""));
    *sent.uri_mut() = "/a\"b?c".parse().unwrap();
    let (_pending, call) = rig.begin(sent).await;
    call.responder.send(201, full("12345"));
    let line = access_lines(&rig.ringway, 1).await.remove(0);
    let expected = json!({
        "time": line["time"], "duration": line["duration"].as_f64().unwrap(),
        "listener": rig.ringway.address(), "client": "127.0.0.1", "protocol": "HTTP/1.1",
        "method": "PUT", "target": "/a\"b?c", "status": 201, "bytes": 5, "pool": "web",
        "key_hash": format!("{:016x}", xxhash_rust::xxh3::xxh3_64(b"secret")),
        "upstream": "a", "attempts": 1, "cause": null,
    });
    assert_eq!(line, expected);
}

#[tokio::test]
async fn a_request_that_could_not_be_read_has_a_line_with_its_cause() {
    let rig = Rig::start((H1, H1), "", "").await;
    raw(rig.ringway.address(), "\x01\r\n\r\n").await;
    let line = &access_lines(&rig.ringway, 1).await[0];
    assert!(line["status"] == 400 && line["cause"] == "bad_request", "{line}");
}

#[tokio::test]
async fn sighup_reopens_the_file() {
    let rig = Rig::start((H1, H1), "", "").await;
    std::fs::rename(rig.ringway.path("access.log"), rig.ringway.path("rotated")).unwrap();
    rig.ringway.signal(Signal::HUP);
    rig.ringway.wait_for_log("configuration reloaded").await;
    assert_eq!(statuses(&raw(rig.ringway.address(), "GET /new HTTP/1.1\r\n\r\n").await), [400]);
    assert_eq!(access_lines(&rig.ringway, 1).await[0]["target"], "/new");
}

#[tokio::test]
async fn lines_for_a_pipe_that_nobody_reads_are_dropped_and_counted() {
    let backend = Backend::start("a");
    let pool =
        format!("key = \"path:1\"\nmissing_key = \"reject\"\n{}", Backend::upstreams([&backend]));
    let mut command = tokio::process::Command::new(binary());
    command.stdout(Stdio::piped());
    let text = with_access_log(&config("", &pool), "stdout");
    let ringway = Ringway::spawn(tempfile::tempdir().unwrap(), &text, command);
    ringway.ready().await;
    for _ in 0..50 {
        let responses = raw(ringway.address(), GET.repeat(200) + LAST_GET).await;
        assert_eq!(statuses(&responses).len(), 201);
    }
    assert!(ringway.metric("log_lines_dropped_total", &[]).await > 0.0);
}

#[tokio::test]
async fn a_response_delivered_to_its_stated_length_has_no_cause() {
    let mut rig = Rig::start((H1, H2), "", "").await;
    let ((_pending, call), (download, body)) = (rig.begin(empty_get()).await, Feed::new());
    download.send("data");
    let response = http::Response::builder().header("content-length", 4).body(body);
    call.responder.0.send(response.unwrap()).unwrap();
    let line = &access_lines(&rig.ringway, 1).await[0];
    assert!(line["bytes"] == 4 && line["cause"].is_null(), "{line}");
}
