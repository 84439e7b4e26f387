//! What Ringway keeps from one request for the next changes nothing that a peer can see.

use std::net::SocketAddr;

use testkit::rig::*;
use testkit::wire::*;
use testkit::*;
use tokio::net::TcpStream;

/// Answers with its name and the request's first line in lower case, and with no body.
fn naming_upstream(name: &'static str, status_line: &'static str) -> Backend {
    Backend::raw(name, move |mut socket| async move {
        while let Some((line, _)) = read_head(&mut socket).await.split_once("\r\n") {
            let line = line.to_lowercase();
            let fields =
                format!("Connection: keep-alive\r\nContent-Length: 0\r\nX-Saw: {name} {line}");
            write(&mut socket, format!("{status_line}\r\n{fields}\r\n\r\n")).await;
        }
    })
}

/// A connection whose requests have followed each other without a pause.
async fn busy_connection(address: SocketAddr) -> TcpStream {
    let mut socket = Connection::socket(address).await;
    for _ in 0..5 {
        write(&mut socket, GET).await;
        assert_eq!(statuses(&read_head(&mut socket).await), [200]);
    }
    socket
}

#[tokio::test]
async fn a_busy_connection_ends_in_the_ways_that_any_other_does() {
    let backend = naming_upstream("a", "HTTP/1.1 200 OK");
    let listener = "header_timeout = \"1s\"\nidle_timeout = \"1s\"\nmax_header_size = \"1KiB\"";
    let ringway = in_front_of(&backend, listener, "").await;
    let too_large = format!("GET / HTTP/1.1\r\nHost: x\r\nX: {}\r\n\r\n", "v".repeat(1024));
    let endings: [(&str, &[u16]); 7] = [
        ("", &[]),
        ("\r\n", &[]),
        (LAST_GET, &[200]),
        ("GET / HT", &[408]),
        (&format!("{GET}GET / HT"), &[200, 408]),
        ("nonsense\r\n\r\n", &[400]),
        (&too_large, &[431]),
    ];
    let end = async |(last_bytes, expected): (&str, &[u16])| {
        let mut socket = busy_connection(ringway.address()).await;
        write(&mut socket, last_bytes).await;
        let rest = String::from_utf8(read_to_close(&mut socket).await.unwrap()).unwrap();
        assert_eq!(statuses(&rest), expected, "after {last_bytes:?}");
    };
    futures_util::future::join_all(endings.map(end)).await;
    settle(&ringway).await;
}

#[tokio::test]
async fn a_connection_that_never_pauses_gets_a_new_header_limit() {
    let backend = Backend::start("a");
    let with_limit =
        |limit| config(&format!("max_header_size = \"{limit}\""), &Backend::upstreams([&backend]));
    let ringway = Ringway::start(&with_limit("1KiB")).await;
    let (mut client, value) = (ringway.connect().await, "v".repeat(2000));
    for (limit, status) in [("4KiB", 200), ("1KiB", 431)] {
        let reloaded = std::cell::Cell::new(false);
        let reload = async {
            ringway.reload(&with_limit(limit)).await;
            reloaded.set(true);
        };
        let keep_busy = async {
            while !reloaded.get() {
                assert_eq!(client.get("/", &[]).await.status, 200);
            }
        };
        tokio::join!(reload, keep_busy);
        assert_eq!(client.get("/", &[("x", &value)]).await.status, status);
    }
}

#[tokio::test]
async fn one_upstreams_http_1_0_does_not_change_what_is_sent_to_any() {
    let backends =
        [naming_upstream("old", "HTTP/1.0 200 OK"), naming_upstream("new", "HTTP/1.1 200 OK")];
    let pool = format!("key = \"path\"\n{}", Backend::upstreams(&backends));
    let ringway = Ringway::start(&config("", &pool)).await;
    let (mut client, mut owners) = (ringway.connect().await, Vec::new());
    for number in (0..32).chain(0..32) {
        let reply = client.get(&format!("/{number}"), &[]).await;
        let (owner, line) = reply.header("x-saw").unwrap().split_once(' ').unwrap();
        assert_eq!(line, format!("get /{number} http/1.1"));
        owners.push(owner.to_owned());
    }
    assert_eq!(owners[..32], owners[32..]);
    assert!(["old", "new"].iter().all(|name| owners.iter().any(|owner| owner == name)));
}

#[tokio::test]
async fn bodies_of_sizes_around_each_buffers_reach_their_own_clients() {
    let echo = Backend::with("a", async |request| {
        http::Response::new(full(read_all(request.into_body()).await.unwrap()))
    });
    let ringway = in_front_of(&echo, "", "").await;
    let run_client = async |seed: u64| {
        let (mut client, mut random) = (ringway.connect().await, fastrand::Rng::with_seed(seed));
        for _ in 0..60 {
            let size = random.choice([300, 8 << 10, 16 << 10, 32 << 10]).unwrap();
            let mut body = vec![0; size - random.usize(..=300)];
            random.fill(&mut body);
            let response = client.open(request("POST", &[], full(body.clone()))).await.unwrap();
            assert!(read_all(response.into_body()).await.unwrap() == body, "seed {seed}");
        }
    };
    futures_util::future::join_all((0..8).map(run_client)).await;
}
