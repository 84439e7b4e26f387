//! A request over a limit gets a quick and clear refusal.

use tempfile::TempDir;
use testkit::rig::*;
use testkit::wire::*;
use testkit::*;
use tokio::io::AsyncWriteExt;

#[tokio::test]
async fn the_header_limit_is_the_same_to_the_byte_on_both_versions() {
    let backend = Backend::start("a");
    for (setting, limit) in [("max_header_size = \"1KiB\"", 1 << 10), ("", 64 << 10)] {
        let ringway = in_front_of(&backend, setting, "").await;
        let room = limit - "GET / HTTP/1.1\r\nhost: example.test\r\nx: \r\n\r\n".len();
        for http2 in [false, true] {
            for (size, status) in [(room, 200), (room + 1, 431), (3 * limit, 431)] {
                let socket = Connection::socket(ringway.address()).await;
                let mut client = Connection::over(socket, http2).await;
                let reply = client.get("/", &[("x", &"v".repeat(size))]).await;
                assert_eq!(reply.status, status, "{size} bytes, HTTP/2: {http2}");
                assert_eq!(reply.header("proxy-status").is_some(), status == 431);
            }
        }
    }
}

#[tokio::test]
async fn more_than_1024_fields_get_431() {
    for client in [H1, H2] {
        let rig = Rig::start((client, H1), "", "").await;
        let pending = rig.send(request("GET", &[("x", "v"); 1025], full(""))).await;
        assert_refused(&pending.response().await, 431, "headers_too_large");
    }
}

#[tokio::test]
async fn a_body_over_the_limit_gets_413_whether_or_not_its_length_is_stated() {
    for pair in PAIRS {
        let mut rig = Rig::start(pair, "", "max_body_size = \"1KiB\"").await;
        for size in [1025, 4 << 20] {
            let pending = rig.send(request("POST", &[], full(vec![0; size]))).await;
            assert_refused(&pending.response().await, 413, "body_too_large");
        }
        assert!(rig.calls.is_empty());

        let (upload, body) = Feed::new();
        upload.send(vec![0; 1024]);
        let (pending, mut call) = rig.begin(request("POST", &[], body)).await;
        assert_eq!(next_data(&mut call.body).await.len(), 1024);
        upload.send("x");
        assert_refused(&pending.response().await, 413, "body_too_large");
        assert!(read_all(call.body).await.is_err());
        drop(upload);
        settle(&rig.ringway).await;
    }
}

#[tokio::test]
async fn a_connection_over_the_limit_gets_503_until_another_closes() {
    let backend = Backend::start("a");
    let ringway = in_front_of(&backend, "max_connections = 1", "").await;
    let mut first = ringway.connect().await;
    assert_eq!(first.get("/", &[]).await.status, 200);
    let refusal = raw(ringway.address(), GET).await;
    assert!(statuses(&refusal) == [503] && refusal.contains("connection_limit_reached"));
    drop(first);
    settle(&ringway).await;
    assert_eq!(ringway.get("/", &[]).await.status, 200);
}

#[tokio::test]
async fn a_tls_connection_over_the_limit_is_closed_without_a_handshake() {
    let rig = Rig::start((H1_TLS, H1), "max_connections = 1", "").await;
    let _first = rig.connect().await;
    let mut second = Connection::socket(rig.ringway.address()).await;
    assert_eq!(read_to_close(&mut second).await.unwrap(), b"");
    let labels = [("cause", "too_many_connections")];
    rig.ringway.wait_for_metric("ringway_local_responses_total", &labels, 1.0).await;
}

#[tokio::test]
async fn it_serves_again_after_running_out_of_file_descriptors() {
    let backend = Backend::start("a");
    let mut limited = tokio::process::Command::new("sh");
    limited.args(["-c", "ulimit -n 64 && exec \"$0\" \"$@\"", binary()]);
    let text = config("", &Backend::upstreams([&backend]));
    let ringway = Ringway::spawn(TempDir::new().unwrap(), &text, limited);
    ringway.ready().await;
    let mut crowd = Vec::new();
    for _ in 0..80 {
        crowd.push(Connection::socket(ringway.address()).await);
    }
    ringway.wait_for_log("cannot accept connections").await;
    let mut queued = connect_and_write(ringway.address(), LAST_GET).await;
    drop(crowd);
    assert_eq!(statuses(&read_head(&mut queued).await).len(), 1);
    drop(queued);
    settle(&ringway).await;
    assert_eq!(ringway.get("/", &[]).await.status, 200);
}

#[tokio::test]
async fn an_upstream_that_sends_interim_responses_without_end_gives_502() {
    let backend = Backend::raw("a", |mut socket| async move {
        read_head(&mut socket).await;
        let interim = format!("HTTP/1.1 103 Early Hints\r\nLink: {}\r\n\r\n", "x".repeat(10_000));
        for _ in 0..1000 {
            let _ = socket.write_all(interim.as_bytes()).await;
        }
        let _ = socket.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await;
    });
    let ringway = in_front_of(&backend, "", "").await;
    assert_eq!(ringway.get("/", &[]).await.status, 502);
}
