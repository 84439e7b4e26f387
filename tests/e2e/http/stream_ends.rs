//! An orderly end means that every byte was delivered, and a cut shows to the peer and in the log.

use std::io::ErrorKind;
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use hyper_util::rt::TokioIo;
use rustix::process::Signal;
use testkit::frames::*;
use testkit::rig::*;
use testkit::wire::*;
use testkit::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixListener};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

const UPGRADE: &str = "GET / HTTP/1.1\r\nHost: x\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n";
const SWITCH: &str = "HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n";

/// Ringway with an access log, and each upstream connection once a request's head has come on it.
struct Setup {
    ringway: Ringway,
    upstreams: mpsc::UnboundedReceiver<TcpStream>,
    _backend: Backend,
}

impl Setup {
    async fn start(pool: &str) -> Self {
        let (sender, upstreams) = mpsc::unbounded_channel();
        let backend = Backend::raw("a", move |mut socket| {
            let sender = sender.clone();
            async move {
                if !read_head(&mut socket).await.is_empty() {
                    sender.send(socket).unwrap();
                }
            }
        });
        let text = config("", &format!("{pool}\n{}", Backend::upstreams([&backend])));
        let ringway = Ringway::start(&with_access_log(&text, "access.log")).await;
        Self { ringway, upstreams, _backend: backend }
    }

    /// The client's socket and the upstream's, once the client has the head of `response`.
    async fn exchange(&mut self, request: &str, response: &str) -> [TcpStream; 2] {
        let mut client = connect_and_write(self.ringway.address(), request).await;
        let mut upstream = soon("the request", self.upstreams.recv()).await.unwrap();
        write(&mut upstream, response).await;
        read_head(&mut client).await;
        [client, upstream]
    }

    async fn cause(&self) -> serde_json::Value {
        access_lines(&self.ringway, 1).await[0]["cause"].clone()
    }
}

/// Writes until every buffer on the way is full, and returns how much that took.
async fn write_until_blocked(socket: &mut impl Duplex) -> usize {
    let mut written = 0;
    while let Ok(count) = timeout(Duration::from_secs(1), socket.write(&[7; 1 << 16])).await {
        written += count.unwrap();
    }
    written
}

/// Longer than Ringway goes without asking the kernel about a peer that it is not reading from.
async fn be_a_slow_reader() {
    sleep(Duration::from_millis(1200)).await;
}

async fn assert_reset(socket: &mut TcpStream) {
    let end = read_to_close(socket).await.map(|read| read.len()).map_err(|error| error.kind());
    assert_eq!(end, Err(ErrorKind::ConnectionReset));
}

#[tokio::test]
async fn a_slow_client_gets_all_that_a_unix_upstream_sent_before_it_closed() {
    for client_sends in ["", "too late"] {
        let directory = tempfile::tempdir().unwrap();
        let listener = UnixListener::bind(directory.path().join("app.sock")).unwrap();
        let ringway =
            Ringway::start_in(directory, &config("", "upstreams = [\"unix:app.sock\"]")).await;
        let mut client = connect_and_write(ringway.address(), UPGRADE).await;
        // With a buffer that does not grow, the backlog is sure to stay in Ringway.
        socket2::SockRef::from(&client).set_recv_buffer_size(64 << 10).unwrap();
        let mut upstream = loop {
            let (mut socket, _) = soon("a connection", listener.accept()).await.unwrap();
            if !read_head(&mut socket).await.is_empty() {
                break socket;
            }
        };
        write(&mut upstream, SWITCH).await;
        read_head(&mut client).await;
        let written = write_until_blocked(&mut upstream).await;
        drop(upstream);
        write(&mut client, client_sends).await;
        be_a_slow_reader().await;
        assert_eq!(read_to_close(&mut client).await.unwrap().len(), written);
    }
}

#[tokio::test]
async fn a_slow_reader_that_has_half_closed_its_tunnel_gets_every_byte() {
    for reader_is_client in [true, false] {
        let mut setup = Setup::start("").await;
        let mut ends = setup.exchange(UPGRADE, SWITCH).await;
        ends.rotate_left(usize::from(!reader_is_client));
        let [mut reader, mut writer] = ends;
        reader.shutdown().await.unwrap();
        let written = write_until_blocked(&mut writer).await;
        writer.shutdown().await.unwrap();
        be_a_slow_reader().await;
        assert_eq!(read_to_close(&mut reader).await.unwrap().len(), written);
        assert!(setup.cause().await.is_null());
    }
}

#[tokio::test]
async fn a_reset_of_one_end_of_a_tunnel_resets_the_other_and_is_logged() {
    for (side, cause) in ["client_closed", "response_cut"].into_iter().enumerate() {
        let mut setup = Setup::start("").await;
        let mut ends = setup.exchange(UPGRADE, SWITCH).await;
        ends.rotate_left(side);
        let [resetting, mut other] = ends;
        socket2::SockRef::from(&resetting).set_linger(Some(Duration::ZERO)).unwrap();
        drop(resetting);
        assert_reset(&mut other).await;
        assert_eq!(setup.cause().await, cause);
    }
}

#[tokio::test]
async fn an_upgrade_that_is_given_up_before_its_response_resets_the_upstream() {
    let mut setup = Setup::start("").await;
    let client = connect_and_write(setup.ringway.address(), UPGRADE).await;
    let mut upstream = soon("the request", setup.upstreams.recv()).await.unwrap();
    drop(client);
    assert_reset(&mut upstream).await;
}

#[tokio::test]
async fn a_tunnel_that_times_out_with_bytes_waiting_ends_in_a_reset() {
    let mut setup = Setup::start("stream_idle_timeout = \"3s\"").await;
    let [mut client, mut upstream] = setup.exchange(UPGRADE, SWITCH).await;
    write_until_blocked(&mut upstream).await;
    assert_eq!(setup.cause().await, "reader_timeout");
    assert_reset(&mut client).await;
}

#[tokio::test]
async fn bytes_without_framing_end_in_a_reset_when_ringway_is_killed() {
    for (request, response) in
        [(UPGRADE, SWITCH), ("GET / HTTP/1.0\r\n\r\n", "HTTP/1.1 200 OK\r\n\r\n")]
    {
        let mut setup = Setup::start("").await;
        let [mut client, mut upstream] = setup.exchange(request, response).await;
        write(&mut upstream, "part").await;
        read_until(&mut client, "part").await;
        setup.ringway.signal(Signal::KILL);
        assert_reset(&mut client).await;
    }
}

#[tokio::test]
async fn an_upload_arrives_whole_at_an_upstream_that_has_answered_and_half_closed() {
    for rest in
        ["Content-Length: 2\r\n\r\nok", "Transfer-Encoding: chunked\r\n\r\n0\r\n\r\n", "\r\nok"]
    {
        let mut setup = Setup::start("").await;
        let post = "POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 3000000\r\n\r\n";
        let [mut client, mut upstream] =
            setup.exchange(post, &format!("HTTP/1.1 200 OK\r\n{rest}")).await;
        upstream.shutdown().await.unwrap();
        let (_, read) =
            tokio::join!(write(&mut client, vec![7; 3_000_000]), read_to_close(&mut upstream));
        assert_eq!(read.unwrap().len(), 3_000_000);
        assert!(setup.cause().await.is_null());
    }
}

#[tokio::test]
async fn an_upload_arrives_whole_at_an_http2_upstream_that_has_answered_with_a_length() {
    let (sender, mut uploads) = mpsc::unbounded_channel();
    let backend = h2_backend(move |request, mut responder| {
        let sender = sender.clone();
        async move {
            let head = Response::builder().header("content-length", 2).body(()).unwrap();
            let mut body = responder.send_response(head, false).unwrap();
            body.send_data(Bytes::from("ok"), false).unwrap();
            let upload = read_stream(&mut request.into_body()).await;
            sender.send(upload.map(|read| read.len()).ok()).unwrap();
            let _ = body.send_data(Bytes::new(), true);
        }
    });
    let ringway = in_front_of(&backend, "", HTTP2).await;
    let post = "POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 100000\r\n\r\n";
    let mut client = connect_and_write(ringway.address(), post).await;
    read_until(&mut client, "ok").await;
    write(&mut client, vec![7; 100_000]).await;
    assert_eq!(soon("the upload", uploads.recv()).await.unwrap(), Some(100_000));
    wait_until_nothing_is_in_flight(&ringway).await;
}

#[tokio::test]
async fn a_grpc_client_that_cannot_read_a_reset_gets_a_status() {
    let backend =
        h2_backend(|_, mut responder| async move { responder.send_reset(h2::Reason::CANCEL) });
    let ringway = in_front_of(&backend, "", HTTP2).await;
    for (http2, kind) in [
        (false, "application/grpc-web"),
        (false, "application/grpc"),
        (true, "application/grpc-web"),
    ] {
        let mut client = Connection::over(Connection::socket(ringway.address()).await, http2).await;
        let reply = client.send("POST", "/", &[("content-type", kind)], "call").await;
        assert_eq!(reply.header("grpc-status"), Some("14"), "{kind}");
    }
}

#[tokio::test]
async fn a_response_that_is_only_nearly_chunked_is_not_passed_on_as_whole() {
    let backend = canned("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked,\r\n\r\n5\r\nhello\r\n");
    assert_eq!(in_front_of(&backend, "", "").await.get("/", &[]).await.status, 502);
}

#[tokio::test]
async fn a_tls_end_without_close_notify_is_a_cut_unless_frames_would_show_that() {
    for (protocol, is_cut) in [("noise", true), ("websocket", false)] {
        let mut rig = Rig::start((H1_TLS, H1), "", "").await;
        let socket = Connection::socket(rig.ringway.address()).await;
        let below_tls = socket2::SockRef::from(&socket).try_clone().unwrap();
        let mut client = rig.stream_over(socket).await;
        let upgrade = format!("Connection: upgrade\r\nUpgrade: {protocol}");
        write(&mut client, format!("GET / HTTP/1.1\r\nHost: x\r\n{upgrade}\r\n\r\n")).await;
        let call = rig.call().await;
        let switch = Response::builder().status(101).header("upgrade", protocol);
        call.responder.0.send(switch.body(full("")).unwrap()).unwrap();
        let upstream = hyper::upgrade::on(http::Request::from_parts(call.head, ())).await.unwrap();
        read_head(&mut client).await;
        write(&mut client, "some bytes").await;
        client.flush().await.unwrap();
        below_tls.shutdown(std::net::Shutdown::Write).unwrap();
        let mut received = Vec::new();
        let end = soon("the end", TokioIo::new(upstream).read_to_end(&mut received)).await;
        assert_eq!((&received[..], end.is_err()), (&b"some bytes"[..], is_cut), "{protocol}");
    }
}

#[tokio::test]
async fn a_stop_waits_for_an_upload_that_has_outlasted_its_exchange() {
    const LENGTH: usize = 300_000;
    let mut setup = Setup::start("").await;
    let post = format!("POST / HTTP/1.1\r\nHost: x\r\nContent-Length: {LENGTH}\r\n\r\n");
    let [mut client, mut upstream] =
        setup.exchange(&post, "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n").await;
    write(&mut client, vec![7; LENGTH]).await;
    assert_eq!(setup.cause().await, serde_json::Value::Null);
    drop(client);
    setup.ringway.signal(Signal::TERM);
    be_a_slow_reader().await;
    // If Ringway had exited, its kernel would answer this with a reset.
    write(&mut upstream, "\r\n").await;
    soon("the upload", upstream.read_exact(&mut vec![0; LENGTH])).await.unwrap();
    assert!(setup.ringway.exit().await.success());
}
