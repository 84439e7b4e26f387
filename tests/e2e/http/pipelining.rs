//! Pipelined requests behind a chunked body, whose end can be found only by parsing it.

use http_body_util::BodyExt;
use testkit::rig::*;
use testkit::wire::*;
use testkit::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const CHUNKED: &str =
    "POST /first HTTP/1.1\r\nHost: x\r\nTrailer: x-sum\r\nTransfer-Encoding: chunked\r\n\r\n";
/// Body data that looks like the end of a chunked body followed by another request.
const DECOY: &str = "\n\n\r\n0\r\n\r\nGET /decoy HTTP/1.1\r\nHost: x\r\n\r\n";
const ENDS: [&str; 3] = ["0\r\n\r\n", "0;a=b\r\n\r\n", "0\r\nX-Sum: 7\r\n\r\n"];
const RIGS: [(Side, Side); 3] = [(H1, H1), (H1, H2), (H1_TLS, H1)];

fn chunk(data: &str) -> String {
    if data.is_empty() { String::new() } else { format!("{:x}\r\n{data}\r\n", data.len()) }
}

/// Answers the next request, which must be `/last`, and gives the statuses still to be read.
async fn finish(rig: &mut Rig, stream: &mut impl Duplex) -> Vec<u16> {
    let call = rig.call().await;
    assert_eq!(call.head.uri.path(), "/last");
    call.responder.send(202, full(""));
    statuses(str::from_utf8(&read_to_close(stream).await.unwrap()).unwrap())
}

#[tokio::test]
async fn a_request_behind_a_chunked_body_is_served_after_it() {
    for (pair, pool) in RIGS.into_iter().zip(["", "", "request_buffer = \"1KiB\""]) {
        let mut rig = Rig::start(pair, "", pool).await;
        for (end, data) in ENDS.into_iter().flat_map(|end| ["", DECOY].map(|data| (end, data))) {
            let (mut stream, first) =
                (rig.stream().await, format!("{CHUNKED}{}{end}", chunk(data)));
            write(&mut stream, first.repeat(2) + LAST_GET).await;
            for _ in 0..2 {
                let call = rig.call().await;
                let body = soon("the body", call.body.collect()).await.unwrap();
                assert_eq!(body.trailers().is_some(), end.contains("Sum"));
                assert_eq!(body.to_bytes(), data);
                call.responder.send(200, full(""));
            }
            assert_eq!(finish(&mut rig, &mut stream).await, [200, 200, 202]);
        }
    }
}

#[tokio::test]
async fn a_request_behind_a_chunked_body_that_was_answered_early_is_served() {
    let answers = [(200, ""), (200, "early"), (403, ""), (403, "early")];
    for pair in RIGS {
        let mut rig = Rig::start(pair, "", "").await;
        for (end, (status, text)) in ENDS.into_iter().flat_map(|end| answers.map(|it| (end, it))) {
            let mut stream = rig.stream().await;
            write(&mut stream, format!("{CHUNKED}{}", chunk("start"))).await;
            let mut call = rig.call().await;
            call.responder.send(status, full(text));
            assert_eq!(statuses(&read_head(&mut stream).await), [status]);
            write(&mut stream, format!("{}{end}{LAST_GET}", chunk(DECOY))).await;
            if status == 200 {
                // Once it has responded, hyper's server never ends a body that has trailers.
                let (sent, mut got) = (format!("start{DECOY}"), Vec::new());
                while got.len() < sent.len() {
                    got.extend(next_data(&mut call.body).await);
                }
                assert_eq!(got, sent.as_bytes());
            }
            assert_eq!(finish(&mut rig, &mut stream).await, [202], "{status} {text:?} {end:?}");
        }
    }
}

#[tokio::test]
async fn a_request_behind_a_chunked_body_that_ringway_refused_is_served() {
    let mut rig =
        Rig::start((H1, H1), "", "key = \"header:x-key\"\nmissing_key = \"reject\"").await;
    let last = LAST_GET.replace("Host", "X-Key: 1\r\nHost");
    for (end, data) in ENDS.into_iter().flat_map(|end| ["", DECOY].map(|data| (end, data))) {
        let mut stream = rig.stream().await;
        write(&mut stream, format!("{CHUNKED}{}{end}", chunk(data)).repeat(2) + &last).await;
        assert_eq!(finish(&mut rig, &mut stream).await, [400, 400, 202]);
    }
}

#[tokio::test]
async fn a_chunked_body_may_be_split_anywhere() {
    let mut rig = Rig::start((H1, H1), "", "").await;
    let rest = format!("{}{}{LAST_GET}", chunk("a\r\n\r\n"), ENDS[2]);
    for at in 0..rest.len() - LAST_GET.len() {
        let mut stream = rig.stream().await;
        write(&mut stream, format!("{CHUNKED}{}", &rest[..at])).await;
        let call = rig.call().await;
        write(&mut stream, &rest[at..]).await;
        assert_eq!(read_all(call.body).await.unwrap(), "a\r\n\r\n");
        call.responder.send(200, full(""));
        assert_eq!(finish(&mut rig, &mut stream).await, [200, 202], "split at {at}");
    }
}

#[tokio::test]
async fn nothing_behind_a_malformed_chunk_is_served_even_after_an_early_response() {
    let mut rig = Rig::start((H1, H1), "", "").await;
    for status in [200, 403] {
        let mut stream = rig.stream().await;
        write(&mut stream, CHUNKED).await;
        let call = rig.call().await;
        call.responder.send(status, full(""));
        assert_eq!(statuses(&read_head(&mut stream).await), [status]);
        write(&mut stream, format!("zz\r\n\r\n{LAST_GET}")).await;
        assert_eq!(read_to_close(&mut stream).await.unwrap_or_default(), b"");
        assert!(read_all(call.body).await.is_err() && rig.calls.is_empty());
    }
}

#[tokio::test]
async fn empty_lines_do_not_break_a_chunk_into_crumbs() {
    let (mut rig, text) = (Rig::start((H1, H2), "", "").await, "a paragraph\n\n".repeat(10_000));
    let mut stream = rig.stream().await;
    write(&mut stream, format!("{CHUNKED}{}{}", chunk(&text), ENDS[0])).await;
    let (mut call, mut frames, mut bytes) = (rig.call().await, 0, 0);
    while bytes < text.len() {
        (frames, bytes) = (frames + 1, bytes + next_data(&mut call.body).await.len());
    }
    assert!(frames < 100, "{frames} frames");
}

#[tokio::test]
async fn a_cut_response_does_not_take_the_end_of_the_one_before_it() {
    const LENGTH: usize = 15_000;
    let backend = Backend::raw("a", async |mut socket| {
        let rest = match read_head(&mut socket).await.starts_with("GET /whole") {
            true => format!("Content-Length: {LENGTH}\r\n\r\n{}", "#".repeat(LENGTH)),
            false => format!("Transfer-Encoding: chunked\r\n\r\n{}", chunk("start")),
        };
        write(&mut socket, format!("HTTP/1.1 200 OK\r\nConnection: close\r\n{rest}")).await;
    });
    for version in ["1.1", "1.0"] {
        let ringway = in_front_of(&backend, "", "").await;
        // With this buffer, most of the first response waits in Ringway's kernel.
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(1024).unwrap();
        let mut stream = socket.connect(ringway.address()).await.unwrap();
        let get = |path| {
            format!("GET {path} HTTP/{version}\r\nHost: x\r\nConnection: keep-alive\r\n\r\n")
        };
        write(&mut stream, get("/whole") + &get("/cut")).await;
        let cause = [("cause", "response_cut")];
        ringway.wait_for_metric("ringway_upstream_errors_total", &cause, 1.0).await;
        // Bytes that reach a closed socket cause a reset.
        let _ = stream.write_all(get("/late").as_bytes()).await;
        let mut received = Vec::new();
        let end = soon("the close", stream.read_to_end(&mut received)).await;
        assert_eq!(received.iter().filter(|&&byte| byte == b'#').count(), LENGTH, "{version}");
        assert!(end.is_err() || version == "1.1", "only a reset shows a cut in HTTP/1.0");
    }
}

#[tokio::test]
async fn a_cut_tunnel_does_not_take_the_end_of_the_response_before_it() {
    const LENGTH: usize = 15_000;
    let backend = Backend::raw("a", async |mut socket| {
        let head = read_head(&mut socket).await;
        if head.starts_with("GET /whole") {
            let head = format!("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {LENGTH}");
            write(&mut socket, format!("{head}\r\n\r\n{}", "#".repeat(LENGTH))).await;
            return;
        }
        write(&mut socket, "HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: noise\r\n\r\n")
            .await;
        // A close with a byte unread is a reset.
        let _ = socket.read_u8().await;
        if head.starts_with("GET /stream_timeout") {
            let _ = socket.read_to_end(&mut Vec::new()).await;
        }
    });
    for (cause, pool) in [("response_cut", ""), ("stream_timeout", "stream_idle_timeout = '2s'")] {
        let text = config("", &format!("{pool}\n{}", Backend::upstreams([&backend])));
        let ringway = Ringway::start(&with_access_log(&text, "access.log")).await;
        // With this buffer, most of the response waits in Ringway's kernel.
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(1024).unwrap();
        let mut stream = socket.connect(ringway.address()).await.unwrap();
        let upgrade = "HTTP/1.1\r\nHost: x\r\nConnection: upgrade\r\nUpgrade: noise\r\n\r\nab";
        write(&mut stream, format!("GET /whole HTTP/1.1\r\nHost: x\r\n\r\nGET /{cause} {upgrade}"))
            .await;
        assert_eq!(access_lines(&ringway, 2).await[1]["cause"], cause);
        let mut received = Vec::new();
        let end = soon("the reset", stream.read_to_end(&mut received)).await;
        assert_eq!(received.iter().filter(|&&byte| byte == b'#').count(), LENGTH, "{cause}");
        assert!(end.is_err(), "only a reset shows that a tunnel was cut");
    }
}
