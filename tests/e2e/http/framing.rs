//! Ringway and its peers never disagree on where a message ends.

use testkit::rig::*;
use testkit::wire::*;
use testkit::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

#[tokio::test]
async fn an_ambiguous_request_is_refused_and_nothing_behind_it_is_served() {
    let backend = Backend::start("a");
    let ringway = in_front_of(&backend, "", "").await;
    let post = |rest: &str| format!("POST / HTTP/1.1\r\nHost: x\r\n{rest}\r\n\r\n");
    for (sent, status) in [
        (post("Content-Length: 1\r\nContent-Length: 2"), 400),
        (post("Content-Length: 1, 2"), 400),
        (post("Content-Length: +1"), 400),
        (post("Content-Length: 99999999999999999999"), 400),
        (post("Content-Length : 1"), 400),
        (post("Transfer-Encoding: xchunked"), 400),
        (post("Transfer-Encoding: chunked, identity"), 400),
        (post("Transfer-Encoding:\r\n chunked"), 400),
        (post("Transfer-Encoding: gzip, chunked\r\n\r\n0"), 501),
        (post("Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n\r\n0"), 501),
        (post("Transfer-Encoding: chunked\r\n\r\n0x1\r\na\r\n0"), 400),
        (post("Transfer-Encoding: chunked\r\n\r\n1\na\r\n0"), 400),
        (post("Transfer-Encoding: chunked\r\n\r\n1;\nb\r\na\r\n0"), 400),
        (post("Transfer-Encoding: chunked\r\n\r\n1\r\nabc\r\n0"), 400),
        (post("Transfer-Encoding: chunked\r\n\r\n10000000000000001\r\na\r\n0"), 400),
        (post("X: a\rContent-Length: 1"), 400),
        (post("X: \0"), 400),
        (post("Host: y"), 400),
        ("POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n".into(), 400),
        ("GET / HTTP/1.1\r\n\r\n".into(), 400),
        ("GET / HTTP/1.1\r\nHost: a/b\r\n\r\n".into(), 400),
        ("GET http://user@x/ HTTP/1.1\r\nHost: x\r\n\r\n".into(), 400),
        ("GET x HTTP/1.1\r\nHost: x\r\n\r\n".into(), 400),
        ("GET / HTTP/3.0\r\nHost: x\r\n\r\n".into(), 400),
    ] {
        let response = raw(ringway.address(), format!("{sent}{LAST_GET}")).await;
        assert_eq!(statuses(&response), [status], "{sent:?}");
        assert!(response.contains("proxy-status: ringway"), "{sent:?}");
    }
    assert!(backend.seen().is_empty());
    settle(&ringway).await;
}

#[tokio::test]
async fn a_request_with_a_length_and_chunks_is_served_by_its_chunks_and_is_the_last() {
    let backend = Backend::start("a");
    let ringway = in_front_of(&backend, "", "").await;
    let (length, chunked) = ("Content-Length: 2\r\n", "Transfer-Encoding: chunked\r\n");
    for fields in [[length, chunked].concat(), [chunked, length].concat()] {
        let sent = format!("POST / HTTP/1.1\r\nHost: x\r\n{fields}\r\n1\r\na\r\n0\r\n\r\n{GET}");
        assert_eq!(statuses(&raw(ringway.address(), sent).await), [200]);
        let Seen { head, body } = backend.seen().pop().unwrap();
        assert!(body == "a" && !head.headers.contains_key("content-length"), "{head:?}");
    }
}

#[tokio::test]
async fn a_response_with_a_length_and_chunks_is_passed_on_by_its_chunks() {
    let backend = canned(
        "HTTP/1.1 200 OK\r\nContent-Length: 2\r\nTransfer-Encoding: chunked\r\n\
         Connection: close\r\n\r\n5\r\nwhole\r\n0\r\n\r\n",
    );
    let ringway = in_front_of(&backend, "", "").await;
    for mut client in [ringway.connect().await, Connection::http2(ringway.address()).await] {
        assert_eq!(client.get("/", &[]).await.text(), "whole");
    }
}

#[tokio::test]
async fn bytes_past_an_upstreams_response_reach_no_other_client() {
    let backend = Backend::raw("a", |mut socket| async move {
        while !read_head(&mut socket).await.is_empty() {
            let two = ["real", "fake"]
                .map(|body| format!("HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\n{body}"));
            write(&mut socket, two.concat()).await;
        }
    });
    let ringway = in_front_of(&backend, "", "").await;
    let mut client = ringway.connect().await;
    for _ in 0..3 {
        assert_eq!(client.get("/", &[]).await.text(), "real");
    }
}

#[tokio::test]
async fn the_unread_body_of_a_refused_request_is_never_taken_for_a_request() {
    let backend = Backend::start("a");
    let ringway = in_front_of(&backend, "", "key = \"path:1\"\nmissing_key = \"reject\"").await;
    let hidden = "GET /hidden HTTP/1.1\r\nHost: x\r\n\r\n";
    for body in [hidden.to_owned(), hidden.repeat(10_000)] {
        let chunks = format!("{:x}\r\n{body}\r\n0\r\n\r\n", body.len());
        let length = format!("Content-Length: {}", body.len());
        for (field, body) in [(length.as_str(), &body), ("Transfer-Encoding: chunked", &chunks)] {
            let head = format!("POST / HTTP/1.1\r\nHost: x\r\n{field}\r\n\r\n");
            let at_once = raw(ringway.address(), format!("{head}{body}{LAST_GET}")).await;
            assert_eq!(statuses(&at_once), [400, 200]);

            let mut socket = connect_and_write(ringway.address(), head).await;
            assert_eq!(statuses(&read_head(&mut socket).await), [400]);
            write(&mut socket, format!("{body}{LAST_GET}")).await;
            assert_eq!(statuses(&read_head(&mut socket).await), [200]);
        }
    }
    assert!(backend.seen().iter().all(|seen| seen.head.uri == "/last"));
}

#[tokio::test]
async fn the_rest_of_a_body_that_the_upstream_refused_is_skipped() {
    for upstream in [H1, H2] {
        let mut rig = Rig::start((H1, upstream), "", "").await;
        let head = format!("POST / HTTP/1.1\r\nHost: x\r\nContent-Length: {}\r\n\r\n", GET.len());
        let mut socket = connect_and_write(rig.ringway.address(), head).await;
        rig.call().await.responder.send(403, full(""));
        assert_eq!(statuses(&read_head(&mut socket).await), [403]);
        write(&mut socket, format!("{GET}{LAST_GET}")).await;
        assert_eq!(rig.call().await.head.uri.path(), "/last");
    }
}

#[tokio::test]
async fn an_http2_body_that_belies_its_length_never_completes_at_the_upstream() {
    let mut rig = Rig::start((H2, H1), "", "").await;
    for rest in ["", "far too much"] {
        let (upload, body) = Feed::new();
        upload.send("a");
        let (_pending, call) = rig.begin(request("POST", &[("content-length", "5")], body)).await;
        upload.send(rest);
        drop(upload);
        assert!(read_all(call.body).await.is_err());
    }
}

#[tokio::test]
async fn the_head_after_a_body_that_came_late_is_timed_like_any_other() {
    let backend = Backend::start("a");
    let ringway = in_front_of(
        &backend,
        "header_timeout = \"500ms\"",
        "key = \"query:k\"\nmissing_key = \"reject\"",
    )
    .await;
    let mut socket = Connection::socket(ringway.address()).await;
    socket.write_all(b"POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 4\r\n\r\n").await.unwrap();
    assert_eq!(statuses(&read_head(&mut socket).await), [400]);
    socket.write_all(b"lateGET / HT").await.unwrap();
    let mut rest = String::new();
    soon("the close", socket.read_to_string(&mut rest)).await.unwrap();
    assert!(rest.contains("HTTP/1.1 408 "), "{rest}");
}
