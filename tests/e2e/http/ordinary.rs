//! Traffic that other proxies pass is neither refused nor changed.

use std::future::poll_fn;

use http::Response;
use testkit::frames::*;
use testkit::rig::*;
use testkit::wire::*;
use testkit::*;
use tokio::io::AsyncWriteExt;
use xxhash_rust::xxh3::xxh3_64;

#[tokio::test]
async fn a_target_that_is_no_uri_is_encoded_for_the_upstream_and_hashed_as_sent() {
    let targets: [(&[u8], &str); 6] = [
        (b"/s?f={\"size\":4}", "/s?f={%22size%22:4}"),
        (b"/s?q=<3", "/s?q=%3C3"),
        (b"/a`b>", "/a%60b%3E"),
        (b"/s?q=caf\xe9", "/s?q=caf%E9"),
        (b"/s?q=\xd6\xd0\xce\xc4", "/s?q=%D6%D0%CE%C4"),
        (b"/s?q=%3C3", "/s?q=%3C3"),
    ];
    for pair in [(H1, H1), (H1_TLS, H2)] {
        let mut rig = Rig::start(pair, "", "key = \"uri\"").await;
        let mut stream = rig.stream().await;
        let line = |(sent, _): (&[u8], _)| {
            [b"POST ", sent, b" HTTP/1.1\r\nHost: x\r\nContent-Length: 2\r\n\r\n<>"].concat()
        };
        write(&mut stream, targets.map(line).concat()).await;
        for (_, encoded) in targets {
            let call = rig.call().await;
            assert_eq!(call.head.uri.path_and_query().unwrap(), encoded);
            assert_eq!(read_all(call.body).await.unwrap(), "<>");
            call.responder.send(200, full(""));
        }
        for (line, (sent, encoded)) in access_lines(&rig.ringway, 6).await.iter().zip(targets) {
            assert_eq!(line["target"], encoded);
            assert_eq!(line["key_hash"], format!("{:016x}", xxh3_64(sent)), "{encoded}");
        }
    }
}

#[tokio::test]
async fn a_part_of_a_target_that_is_no_uri_is_hashed_as_sent() {
    for (key, bytes) in [("path", &b"/a`b/c"[..]), ("path:1", b"a`b"), ("query:q", b"<\xe9")] {
        let mut rig = Rig::start((H1, H1), "", &format!("key = \"{key}\"")).await;
        let mut stream = rig.stream().await;
        for start in ["GET ", "GET http://x"] {
            write(
                &mut stream,
                [start.as_bytes(), b"/a`b/c?q=<\xe9 HTTP/1.1\r\nHost: x\r\n\r\n"].concat(),
            )
            .await;
            rig.call().await.responder.send(200, full(""));
        }
        for line in access_lines(&rig.ringway, 2).await {
            assert_eq!(line["key_hash"], format!("{:016x}", xxh3_64(bytes)), "{key}");
        }
    }
}

#[tokio::test]
async fn an_http2_stream_that_is_reset_for_its_target_is_counted() {
    let mut rig = Rig::start((H2, H1), "", "").await;
    let bad = frame(HEADERS, WHOLE_MESSAGE, 1, b"\x82\x86\x04\x07/s?q=<3\x01\x01x");
    let opening = [greeting(&[]), bad, frame(HEADERS, WHOLE_MESSAGE, 3, GET_BLOCK)].concat();
    let mut socket = connect_and_write(rig.ringway.address(), opening).await;
    assert_eq!(next_frame(&mut socket, RST_STREAM).await.unwrap().stream, 1);
    assert_eq!(rig.call().await.head.uri, "/");
    let labels = [("peer", "client"), ("scope", "stream"), ("code", "protocol_error")];
    rig.ringway.wait_for_metric("ringway_http2_errors_total", &labels, 1.0).await;
}

#[tokio::test]
async fn header_names_keep_their_case_in_both_directions_if_asked_to_even_in_a_retry() {
    // It echoes a request's head, and closes at the next, which is therefore sent again.
    let backend = Backend::raw("a", |mut socket| async move {
        let head = read_head(&mut socket).await;
        let start = format!("HTTP/1.1 200 OK\r\nX-rePLY: 1\r\nContent-Length: {}", head.len());
        let _ = socket.write_all(format!("{start}\r\n\r\n{head}").as_bytes()).await;
        read_head(&mut socket).await;
    });
    for (keeps, asked, reply) in
        [(true, "SOAPaction: 1", "X-rePLY: 1"), (false, "soapaction: 1", "x-reply: 1")]
    {
        let ringway = in_front_of(&backend, &format!("keep_header_case = {keeps}"), "").await;
        let mut socket = Connection::socket(ringway.address()).await;
        for _ in 0..2 {
            write(&mut socket, "GET / HTTP/1.1\r\nHost: x\r\nSOAPaction: 1\r\n\r\n").await;
            let (head, echo) = (read_head(&mut socket).await, read_head(&mut socket).await);
            assert!(head.contains(reply) && echo.contains(asked), "{head}{echo}");
            assert_eq!(echo.contains("X-Forwarded-For"), keeps, "{echo}");
        }
        let reply = Connection::http2(ringway.address()).await.get("/", &[("x-two", "1")]).await;
        assert!(reply.header("x-reply").is_some());
        assert_eq!(reply.text().contains("X-Two: 1"), keeps);
    }
}

#[tokio::test]
async fn a_post_with_a_body_can_become_a_tunnel() {
    let backend = Backend::raw("a", |mut socket| async move {
        if read_head(&mut socket).await.contains("upgrade: tcp") {
            write(
                &mut socket,
                "HTTP/1.1 101 UPGRADED\r\nConnection: Upgrade\r\nUpgrade: tcp\r\n\r\n",
            )
            .await;
            let (mut from, mut to) = socket.split();
            let _ = tokio::io::copy(&mut from, &mut to).await;
        }
    });
    for pool in ["", "request_buffer = \"1KiB\""] {
        let ringway = in_front_of(&backend, "", pool).await;
        for (framing, body) in [
            ("Content-Length: 2", "{}"),
            ("Content-Length: 0", ""),
            ("Transfer-Encoding: chunked", "2\r\n{}\r\n0\r\n\r\n"),
        ] {
            let start = "POST / HTTP/1.1\r\nHost: x\r\nConnection: Upgrade\r\nUpgrade: tcp";
            let sent = format!("{start}\r\n{framing}\r\n\r\n{body}early ");
            let mut socket = connect_and_write(ringway.address(), sent).await;
            assert_eq!(statuses(&read_head(&mut socket).await), [101], "{framing}");
            write(&mut socket, "late").await;
            assert_eq!(read_until(&mut socket, "late").await, format!("{body}early late"));
        }
        settle(&ringway).await;
    }
}

#[tokio::test]
async fn with_half_close_a_client_that_has_finished_sending_gets_its_responses() {
    let post = "POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 2\r\n\r\nab";
    for pair in [(H1, H1), (H1, H2), (H1_TLS, H1)] {
        let mut rig = Rig::start(pair, "half_close = true", "").await;
        for requests in [&[GET][..], &[post], &[post, GET]] {
            let mut stream = rig.stream().await;
            write(&mut stream, requests.concat()).await;
            stream.shutdown().await.unwrap();
            for _ in requests {
                let call = rig.call().await;
                read_all(call.body).await.unwrap();
                assert_eq!(rig.ringway.metric("upstream_in_flight", &[]).await, 1.0);
                call.responder.send(200, full("done"));
            }
            let text = String::from_utf8(read_to_close(&mut stream).await.unwrap()).unwrap();
            assert_eq!(text.matches("done").count(), requests.len(), "{text}");
        }
        settle(&rig.ringway).await;
    }
}

#[tokio::test]
async fn with_half_close_a_reset_or_an_unfinished_body_still_cancels() {
    let mut rig = Rig::start((H1, H1), "half_close = true", "").await;
    let socket = connect_and_write(rig.ringway.address(), GET).await;
    let mut call = rig.call().await;
    socket2::SockRef::from(&socket).set_linger(Some(std::time::Duration::ZERO)).unwrap();
    drop(socket);
    soon("the cancellation", call.responder.0.closed()).await;

    let unfinished = "POST / HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n";
    let mut socket = connect_and_write(rig.ringway.address(), unfinished).await;
    let call = rig.call().await;
    socket.shutdown().await.unwrap();
    assert!(read_all(call.body).await.is_err());
    settle(&rig.ringway).await;
}

#[tokio::test]
async fn an_http2_client_that_expects_100_continue_gets_it_unless_it_is_refused() {
    for pair in [(H2, H1), (H2, H2), (H2_TLS, H1)] {
        let mut rig = Rig::start(pair, "", "max_body_size = \"1KiB\"").await;
        let mut client = h2_client(rig.stream().await, 1 << 16).await;
        let expecting =
            |length| head("PUT", "/", &[("expect", "100-continue"), ("content-length", length)]);
        let (mut response, mut body) = client.send_request(expecting("2"), false).unwrap();
        let call = rig.call().await;
        assert_eq!(call.head.headers["expect"], "100-continue");
        let send = async {
            let interim = soon("100 Continue", poll_fn(|cx| response.poll_informational(cx))).await;
            assert_eq!(interim.unwrap().unwrap().status(), 100);
            body.send_data("ab".into(), true).unwrap();
        };
        assert_eq!(tokio::join!(read_all(call.body), send).0.unwrap(), "ab");
        call.responder.send(201, full(""));
        assert_eq!(soon("a response", response).await.unwrap().status(), 201);

        let (mut response, _body) = client.send_request(expecting("2000"), false).unwrap();
        assert!(soon("a head", poll_fn(|cx| response.poll_informational(cx))).await.is_none());
        assert_eq!(response.await.unwrap().status(), 413);
    }
}

#[tokio::test]
async fn early_hints_pass_between_all_versions() {
    let old = canned(
        "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n",
    );
    let new = h2_backend(|_, mut responder| async move {
        let hints = Response::builder().status(103).header("link", "</a>");
        responder.send_informational(hints.body(()).unwrap()).unwrap();
        responder.send_response(Response::builder().status(204).body(()).unwrap(), true).unwrap();
    });
    for (backend, pool) in [(old, ""), (new, HTTP2)] {
        let ringway = in_front_of(&backend, "", pool).await;
        let text = raw(ringway.address(), LAST_GET).await;
        assert!(statuses(&text) == [103, 204] && text.contains("link: </a>"), "{text}");
        assert_eq!(statuses(&raw(ringway.address(), "GET / HTTP/1.0\r\n\r\n").await), [204]);

        let mut client = h2_client(Connection::socket(ringway.address()).await, 1 << 16).await;
        let (mut response, _) = client.send_request(head("GET", "/", &[]), true).unwrap();
        let hints = soon("the hints", poll_fn(|cx| response.poll_informational(cx))).await;
        let hints = hints.unwrap().unwrap();
        assert!(hints.status() == 103 && hints.headers()["link"] == "</a>");
        assert_eq!(soon("a response", response).await.unwrap().status(), 204);
    }
}

#[tokio::test]
async fn an_http2_upload_that_has_come_whole_gets_a_length() {
    let mut rig = Rig::start((H2, H1), "", "").await;
    for data in ["", "data"] {
        let post = frame(HEADERS, END_HEADERS, 1, b"\x83\x86\x84\x01\x01x");
        let opening = [greeting(&[]), post, frame(DATA, END_STREAM, 1, data.as_bytes())].concat();
        let _socket = connect_and_write(rig.ringway.address(), opening).await;
        let call = rig.call().await;
        assert_eq!(call.head.headers["content-length"], data.len().to_string());
        assert_eq!(read_all(call.body).await.unwrap(), data);
    }
}

#[tokio::test]
async fn max_streams_is_how_many_calls_one_connection_can_have_open() {
    let backend = h2_backend(|request, mut responder| async move {
        let _body = responder.send_response(Response::new(()), false).unwrap();
        request.into_body().data().await;
    });
    for (listener, limit) in [("", 256), ("max_streams = 300", 300), ("max_streams = 1", 1)] {
        let ringway = in_front_of(&backend, listener, HTTP2).await;
        let mut client = h2_client(Connection::socket(ringway.address()).await, 1 << 16).await;
        eventually("the settings", async || client.current_max_send_streams() == limit).await;
        let open = |_| client.send_request(head("POST", "/", &[]), false).unwrap();
        let (responses, _bodies): (Vec<_>, Vec<_>) = (0..limit).map(open).unzip();
        let _open =
            soon("every response", futures_util::future::try_join_all(responses)).await.unwrap();
        assert_eq!(ringway.metric("upstream_in_flight", &[]).await, limit as f64);
    }
}

#[tokio::test]
async fn max_forwards_counts_down_for_options_and_trace_and_ends_here_at_0() {
    let backend = Backend::start("a");
    let ringway = in_front_of(&backend, "", "").await;
    for mut client in [ringway.connect().await, Connection::http2(ringway.address()).await] {
        for (method, sent, passed) in
            [("OPTIONS", "1", "0"), ("TRACE", "10", "9"), ("GET", "0", "0"), ("OPTIONS", "x", "x")]
        {
            assert_eq!(client.send(method, "/", &[("max-forwards", sent)], "").await.text(), "a");
            assert_eq!(backend.seen().pop().unwrap().head.headers["max-forwards"], passed);
        }
        for (method, status) in [("OPTIONS", 200), ("TRACE", 405)] {
            let reply = client.send(method, "/", &[("max-forwards", "0")], "").await;
            assert!(reply.status == status && reply.header("allow").is_some(), "{reply:?}");
        }
    }
    assert_eq!(backend.seen().len(), 8);
    ringway
        .wait_for_metric("ringway_local_responses_total", &[("cause", "max_forwards")], 4.0)
        .await;
}

#[tokio::test]
async fn every_proxy_header_that_names_no_client_is_served() {
    let backend = Backend::start("a");
    let listener = "proxy_protocol = true\ntrusted_proxies = [\"127.0.0.1/32\"]";
    let ringway = in_front_of(&backend, listener, "").await;
    let address = "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff";
    let v2 = |command: u8, family: u8, rest: &[u8]| {
        [b"\r\n\r\n\0\r\nQUIT\n", &[command, family, 0, rest.len() as u8][..], rest].concat()
    };
    for header in [
        b"PROXY UNKNOWN\r\n".to_vec(),
        b"PROXY UNKNOWN with a b c d e f g \xff words\r\n".to_vec(),
        format!("PROXY UNKNOWN {address} {address} 65535 65535\r\n").into_bytes(),
        v2(0x20, 0x00, b""),
        v2(0x20, 0x11, b""),
        v2(0x21, 0x00, b"ignored"),
        v2(0x21, 0x31, &[0; 216]),
    ] {
        let text = raw(ringway.address(), [&header, LAST_GET.as_bytes()].concat()).await;
        assert_eq!(statuses(&text), [200], "{}", header.escape_ascii());
        assert_eq!(backend.seen().pop().unwrap().head.headers["x-forwarded-for"], "127.0.0.1");
    }
}

#[tokio::test]
async fn a_trailer_that_http2_forbids_is_left_out_of_a_message_that_is_still_whole() {
    const BODY: &str =
        "Transfer-Encoding: chunked\r\n\r\n2\r\nab\r\n0\r\nKeep-Alive: x\r\nX-Sum: 7\r\n\r\n";
    let mut rig = Rig::start((H1, H2), "", "").await;
    let _socket =
        connect_and_write(rig.ringway.address(), format!("POST / HTTP/1.1\r\nHost: x\r\n{BODY}"))
            .await;
    assert_eq!(read_all(rig.call().await.body).await.unwrap(), "ab");

    let backend = canned(format!("HTTP/1.1 200 OK\r\n{BODY}").leak());
    let ringway = in_front_of(&backend, "", "").await;
    assert_eq!(Connection::http2(ringway.address()).await.get("/", &[]).await.text(), "ab");
}
