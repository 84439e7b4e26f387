//! The shipped example configurations do what they say.

use std::collections::BTreeSet;
use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Full};
use pingora_ketama::{Bucket, Continuum};
use serde_json::{Value, json};
use testkit::calls::Calls;
use testkit::keys::cookie_of;
use testkit::{Backend, Connection, Reply, Ringway, eventually, full, get};
use tokio::io::AsyncWriteExt;
use tokio::task::JoinSet;

const EXAMPLES: &str = "conf/examples";
const NAMES: [&str; 3] = ["a", "b", "c"];

/// The example's text with this test's addresses.
fn example(name: &str, backends: &[Backend; 3]) -> String {
    let text = fs::read_to_string(format!("{EXAMPLES}/{name}.toml")).unwrap();
    let swap = |piece: &str| match piece.strip_prefix("127.0.0.1:").map(str::parse::<usize>) {
        Some(Ok(port @ 9001..=9003)) => backends[port - 9001].address.to_string(),
        Some(_) => "127.0.0.1:0".to_owned(),
        None => piece.to_owned(),
    };
    text.split('"').map(swap).collect::<Vec<_>>().join("\"")
}

#[test]
fn every_example_has_a_test() {
    let files: Vec<_> = fs::read_dir(EXAMPLES).unwrap().map(|file| file.unwrap().path()).collect();
    assert!(!files.is_empty());
    for file in files {
        let call = format!("example({:?}, ", file.file_stem().unwrap());
        assert!(include_str!("examples.rs").contains(&call), "{} has no test", file.display());
    }
}

#[tokio::test]
async fn sticky_users_land_on_one_backend_by_header_or_by_cookie() {
    let backends = Backend::several(NAMES);
    let ringway = Ringway::start(&example("sticky-users", &backends)).await;
    let (mut client, mut used) = (ringway.connect().await, BTreeSet::new());
    for user in (0..30).map(|n| format!("user-{n}")) {
        let by_header = client.get("/", &[("x-user-id", &user)]).await;
        let by_cookie = client.get("/cart", &[("cookie", &format!("user={user}"))]).await;
        assert_eq!(by_header.text(), by_cookie.text());
        used.insert(by_header.body);
    }
    assert_eq!(used.len(), 3);
}

#[tokio::test]
async fn sticky_users_visitors_are_spread_and_then_stay_through_a_login_and_a_drain() {
    let backends = Backend::several(NAMES);
    let config = example("sticky-users", &backends);
    let ringway = Ringway::start(&config).await;
    let (mut client, mut visits) = (ringway.connect().await, Vec::new());
    for _ in NAMES {
        visits.push(client.get("/", &[]).await);
    }
    assert_eq!(visits.iter().map(|visit| visit.text()).collect::<BTreeSet<_>>(), NAMES.into());

    ringway.reload(&config.replace("name = \"a\",", "name = \"a\", drain = true,")).await;
    for visit in visits {
        let (pin, _) = visit.header("set-cookie").unwrap().split_once(';').unwrap();
        let cookies = format!("{pin}; user=alice");
        assert_eq!(client.get("/", &[("cookie", &cookies)]).await.text(), visit.text());
        assert_ne!(client.get("/", &[]).await.text(), "a");
    }
}

#[tokio::test]
async fn the_cache_tier_stores_each_url_once_and_most_on_the_largest_cache() {
    let backends = Backend::several(NAMES);
    let ringway = Ringway::start(&example("cache-tier", &backends)).await;
    let mut client = ringway.connect().await;
    for url in (0..100).map(|n| format!("/image?id={n}")) {
        let (first, second) = (client.get(&url, &[]).await, client.get(&url, &[]).await);
        assert_eq!(second.header("x-cache-node"), Some(first.text()));
    }
    let [a, b, c] = backends.each_ref().map(|backend| backend.seen().len());
    assert!(a.min(b) > 0 && c > a.max(b), "{a} {b} {c}");
}

#[tokio::test]
async fn the_cache_tier_spreads_a_hot_url() {
    let held = NAMES.map(|_| Arc::new(AtomicUsize::new(0)));
    let backends = std::array::from_fn(|index| {
        let count = held[index].clone();
        Backend::with(NAMES[index], move |_| {
            count.fetch_add(1, SeqCst);
            std::future::pending()
        })
    });
    let ringway = Ringway::start(&example("cache-tier", &backends)).await;
    let (address, mut clients) = (ringway.address(), JoinSet::new());
    for _ in 0..40 {
        clients.spawn(get(address, "/hot", &[]));
    }
    let counts = || held.each_ref().map(|count| count.load(SeqCst));
    eventually("the requests to arrive", async || counts().iter().sum::<usize>() == 40).await;
    // 1.25 times a quarter, a quarter and a half of 40, rounded up.
    assert!(counts().iter().zip([13, 13, 25]).all(|(&n, most)| n <= most), "{:?}", counts());
}

#[tokio::test]
async fn the_cache_tier_starts_a_new_cache_slowly() {
    let backends = Backend::several(NAMES);
    let config = example("cache-tier", &backends) + "[admin]\naddress = \"127.0.0.1:0\"\n";
    let ringway = Ringway::start(&config).await;
    let new = Backend::start("new");
    let grown = format!("upstreams = [{},", new.entry("weight = 4"));
    ringway.reload(&config.replace("upstreams = [", &grown)).await;
    ringway.wait_for_metric("ringway_upstream_slow_start", &[("upstream", "new")], 1.0).await;
    let share = ringway.metric("upstream_key_share", &[("upstream", "new")]).await;
    assert!(share < 0.4, "{share}");
}

/// Speaks HTTP/2 alone, and ends each call with the status OK and its name as trailers.
fn grpc_server(name: &'static str) -> Backend {
    Backend::http2(name, move |_| async move {
        let mut trailers = HeaderMap::new();
        trailers.insert("grpc-status", 0.into());
        trailers.insert("server-name", name.parse().unwrap());
        let trailers = std::future::ready(Some(Ok(trailers)));
        let body = Full::new(&[0u8; 5][..]).with_trailers(trailers);
        Response::new(body)
    })
}

#[tokio::test]
async fn grpc_calls_on_one_connection_are_placed_by_tenant() {
    let servers = NAMES.map(grpc_server);
    let ringway = Ringway::start(&example("grpc", &servers)).await;
    let mut channel = Connection::http2(ringway.address()).await;
    let mut call = async |tenant: &str| {
        let request = Request::post("/shop.Cart/Get")
            .header("content-type", "application/grpc")
            .header("te", "trailers")
            .header("tenant-id", tenant);
        let response = channel.open(request.body(full(vec![0; 5])).unwrap()).await.unwrap();
        let (head, body) = response.into_parts();
        body.collect().await.unwrap().trailers().cloned().unwrap_or(head.headers)
    };
    let mut used = BTreeSet::new();
    for tenant in (0..30).map(|n| format!("tenant-{n}")) {
        let trailers = call(&tenant).await;
        assert_eq!(trailers["grpc-status"], "0");
        assert_eq!(call(&tenant).await, trailers);
        used.insert(trailers["server-name"].clone());
    }
    assert_eq!(used.len(), 3);
    assert_eq!(call("").await["grpc-status"], "3");
}

#[tokio::test]
async fn behind_either_kind_of_load_balancer_the_clients_own_address_is_the_key() {
    let backends = Backend::several(NAMES);
    let ringway = Ringway::start(&example("behind-cloud-lb", &backends)).await;
    let mut used = BTreeSet::new();
    for client in (1..=30).map(|n| format!("192.0.2.{n}")) {
        let chain = format!("198.51.100.1, {client}");
        let over_http = ringway.get("/", &[("x-forwarded-for", &chain)]).await;

        let mut socket = Connection::socket(ringway.listeners()[1]).await;
        let header = format!("PROXY TCP4 {client} 127.0.0.1 50000 443\r\n");
        socket.write_all(header.as_bytes()).await.unwrap();
        let over_tcp = Connection::over(socket, false).await.get("/", &[]).await;
        assert_eq!(over_http.text(), over_tcp.text());

        let chain = format!("198.51.100.1,{client},127.0.0.2");
        let over_google = ringway.get("/", &[("x-forwarded-for", &chain)]).await;
        assert_eq!(over_google.text(), over_tcp.text());
        used.insert(over_tcp.body);
    }
    assert_eq!(used.len(), 3);
    assert_eq!(get(ringway.admin(), "/readyz", &[]).await.status, 200);
}

#[tokio::test]
async fn a_tcp_balancers_health_check_passes_with_its_proxy_header() {
    /// Version 2, with the command LOCAL and no addresses.
    const HEADER: &[u8] = b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0";
    let backends = Backend::several(NAMES);
    let ringway = Ringway::start(&example("behind-cloud-lb", &backends)).await;
    let check = async || {
        let mut socket = Connection::socket(ringway.listeners()[1]).await;
        socket.write_all(HEADER).await.unwrap();
        socket
    };
    drop(check().await);
    assert_eq!(Connection::over(check().await, false).await.get("/", &[]).await.status, 200);
    assert!(ringway.log().iter().all(|entry| entry["level"] == "INFO"), "{:?}", ringway.log());
}

#[tokio::test]
async fn coming_from_nginx_moves_no_key() {
    let backends = Backend::several(NAMES);
    let ringway = Ringway::start(&example("from-nginx", &backends)).await;
    let weighted = backends.iter().zip([1, 1, 2]);
    let buckets: Vec<_> = weighted.map(|(b, weight)| Bucket::new(b.address, weight)).collect();
    let (nginx, mut client) = (Continuum::new(&buckets), ringway.connect().await);
    for uri in (0..200).map(|n| format!("/item/{n}?page=2")) {
        let owner = backends.iter().find(|b| Some(b.address) == nginx.node(uri.as_bytes()));
        assert_eq!(client.get(&uri, &[]).await.text(), owner.unwrap().name, "{uri}");
    }
    assert_eq!(client.send("POST", "/", &[("content-length", "1048577")], "").await.status, 413);
}

/// The example with a fourth upstream, and with the first one draining.
fn changed(config: &str, fourth: &Backend) -> String {
    let config = config.replace("name = \"a\",", "name = \"a\", drain = true,");
    config.replace("upstreams = [", &format!("upstreams = [{},", fourth.entry("")))
}

#[tokio::test]
async fn rooms_in_use_stay_through_a_scale_out_and_a_drain() {
    let (backends, fourth) = (Backend::several(NAMES), Backend::start("d"));
    let config = example("rooms", &backends);
    let ringway = Ringway::start(&config).await;
    let servers = async |kind: &str| {
        let (mut client, mut servers) = (ringway.connect().await, Vec::new());
        for room in 0..40 {
            servers.push(client.get(&format!("/{kind}-{room}"), &[]).await.text().to_owned());
        }
        servers
    };
    let before = servers("old").await;
    ringway.reload(&changed(&config, &fourth)).await;
    assert_eq!(servers("old").await, before);
    assert_eq!(Vec::from_iter(BTreeSet::from_iter(servers("new").await)), ["b", "c", "d"]);
}

/// Hands out a new id in each way that the recipes learn, and answers 404 to another server's.
fn session_server(name: &'static str) -> Backend {
    session_server_sending(name, r#"0{"sid":"ID"}"#)
}

/// As [`session_server`], with the id in place of `ID` in `body`.
fn session_server_sending(name: &'static str, body: &'static str) -> Backend {
    let made = AtomicUsize::new(0);
    Backend::with(name, move |request| {
        let sent = format!("{} {:?}", request.uri(), request.headers());
        let id = format!("made-by-{name}-{}", made.fetch_add(1, SeqCst));
        let response = match (sent.contains("made-by-"), sent.contains(&format!("by-{name}-"))) {
            (true, is_own) => Response::builder().status(if is_own { 200 } else { 404 }),
            (false, _) => (Response::builder().header("mcp-session-id", &id))
                .header("location", format!("http://example.test/files/{id}"))
                .header("set-cookie", format!("JSESSIONID={id}; Path=/; HttpOnly")),
        };
        std::future::ready(response.body(full(body.replace("ID", &id))).unwrap())
    })
}

/// Begins 30 sessions, and has each go on with `resume` before and after the pool changes.
async fn assert_sessions_last(config: &str, resume: impl AsyncFn(&mut Connection, &str) -> Reply) {
    let (ringway, fourth) = (Ringway::start(config).await, session_server("d"));
    let (mut client, mut ids) = (ringway.connect().await, Vec::new());
    for _ in 0..30 {
        ids.push(client.get("/", &[]).await.header("mcp-session-id").unwrap().to_owned());
    }
    assert_eq!(ids.iter().filter(|id| id.starts_with("made-by-a")).count(), 10);
    for _ in 0..2 {
        for id in &ids {
            assert_eq!(resume(&mut client, id).await.status, 200, "{id}");
        }
        ringway.reload(&changed(config, &fourth)).await;
    }
}

#[tokio::test]
async fn mcp_sessions_reach_the_server_that_began_them() {
    let backends = NAMES.map(session_server);
    assert_sessions_last(&example("mcp", &backends), async |client, id| {
        client.send("POST", "/mcp", &[("mcp-session-id", id)], "{}").await
    })
    .await;
}

#[tokio::test]
async fn mcp_messages_reach_the_server_that_has_their_event_stream() {
    for (event, target) in [
        ("event: endpoint\ndata: /messages?sessionId=ID\n\n", "/messages?sessionId="),
        ("event: endpoint\r\ndata: /messages/?session_id=ID\r\n\r\n", "/messages/?session_id="),
    ] {
        let backends = NAMES.map(|name| session_server_sending(name, event));
        assert_sessions_last(&example("mcp-sse", &backends), async |client, id| {
            client.send("POST", &format!("{target}{id}"), &[], "{}").await
        })
        .await;
    }
}

#[tokio::test]
async fn tus_uploads_reach_the_server_that_created_them() {
    let backends = NAMES.map(session_server);
    assert_sessions_last(&example("tus", &backends), async |client, id| {
        client.send("PATCH", &format!("/files/{id}"), &[], "a chunk").await
    })
    .await;
}

#[tokio::test]
async fn a_hocuspocus_document_has_one_server_however_its_name_is_escaped() {
    let backends = Backend::several(NAMES);
    let ringway = Ringway::start(&example("hocuspocus", &backends)).await;
    let (mut client, mut used) = (ringway.connect().await, BTreeSet::new());
    for number in 0..30 {
        let server = client.get(&format!("/?document=team%2F{number}"), &[]).await.body;
        assert_eq!(client.get(&format!("/?document=team/{number}"), &[]).await.body, server);
        used.insert(server);
    }
    assert_eq!(used.len(), 3);
    assert_eq!(client.get("/", &[]).await.status, 400);
}

#[tokio::test]
async fn socket_io_polls_reach_the_server_of_their_handshake() {
    let backends = NAMES.map(session_server);
    assert_sessions_last(&example("socket-io", &backends), async |client, id| {
        client.get(&format!("/socket.io/?EIO=4&transport=polling&sid={id}"), &[]).await
    })
    .await;
}

#[tokio::test]
async fn servlet_sessions_reach_the_server_that_made_them() {
    let backends = NAMES.map(session_server);
    assert_sessions_last(&example("servlet-sessions", &backends), async |client, id| {
        client.get("/cart", &[("cookie", &format!("theme=dark; JSESSIONID={id}"))]).await
    })
    .await;
    assert_sessions_last(&example("servlet-sessions", &backends), async |client, id| {
        client.get(&format!("/cart;jsessionid={id}?page=2"), &[]).await
    })
    .await;
}

#[tokio::test]
async fn a_gradio_or_streamlit_visitor_stays_on_its_first_server() {
    let (backends, fourth) = (Backend::several(NAMES), Backend::start("d"));
    let config = example("gradio-streamlit", &backends);
    let ringway = Ringway::start(&config).await;
    let (mut client, mut visits) = (ringway.connect().await, Vec::new());
    for _ in NAMES {
        visits.push(client.get("/", &[]).await);
    }
    assert_eq!(BTreeSet::from_iter(visits.iter().map(Reply::text)), NAMES.into());
    ringway.reload(&changed(&config, &fourth)).await;
    for first in visits {
        let cookie = cookie_of(&first).unwrap();
        assert_eq!(client.get("/", &[("cookie", &cookie)]).await.text(), first.text());
    }
}

#[tokio::test]
async fn busy_python_servers_are_passed_over_and_a_chunked_body_gets_a_length() {
    let (backends, mut calls) = Calls::to(NAMES);
    let ringway = Ringway::start(&example("python-servers", &backends)).await;
    let (address, mut clients, mut busy) = (ringway.address(), JoinSet::new(), Vec::new());
    for _ in 0..6 {
        clients.spawn(get(address, "/slow", &[]));
        busy.push(calls.next().await);
    }
    assert_eq!(NAMES.map(|name| busy.iter().filter(|call| call.backend == name).count()), [2; 3]);

    busy.retain(|call| call.backend != "b");
    for _ in 0..2 {
        clients.join_next().await;
    }
    let mut client = ringway.connect().await;
    for _ in 0..4 {
        let sent = client.send("POST", "/", &[("transfer-encoding", "chunked")], "hello");
        let seen = async { calls.next().await.head.headers };
        let (reply, headers) = tokio::join!(sent, seen);
        assert_eq!(reply.text(), "b");
        assert_eq!(headers["content-length"], "5");
    }
}

#[tokio::test]
async fn an_llm_conversation_stays_when_cache_control_moves_to_its_latest_message() {
    let backends = Backend::several(NAMES);
    let ringway = Ringway::start(&example("llm-serving", &backends)).await;
    let server = async |messages: &[Value]| {
        let body = json!({ "messages": messages }).to_string();
        ringway.connect().await.send("POST", "/", &[], body).await.body
    };
    let user = |content| json!({ "role": "user", "content": content });
    let marked = |text: &str| {
        user(json!([{ "type": "text", "text": text, "cache_control": { "type": "ephemeral" } }]))
    };
    for text in (0..20).map(|n| format!("\"conversation\"\n{n}")) {
        let first = server(&[marked(&text)]).await;
        for opening in [json!(text), json!([{ "type": "text", "text": text }])] {
            let answer = json!({ "role": "assistant", "content": "Yes." });
            assert_eq!(server(&[user(opening), answer, marked("Why?")]).await, first, "{text}");
        }
    }
}

#[tokio::test]
async fn every_turn_of_an_llm_conversation_reaches_one_server() {
    let backends = Backend::several(NAMES);
    let ringway = Ringway::start(&example("llm-serving", &backends)).await;
    let mut client = ringway.connect().await;
    for field in ["prompt_cache_key", "user", "no key"] {
        let mut used = BTreeSet::new();
        for id in (0..30).map(|n| format!("conversation {n}")) {
            let mut servers = BTreeSet::new();
            for turn in 0..3 {
                let opening = if field == "no key" { id.clone() } else { format!("cut {turn}") };
                let body = json!({ field: id, "messages": [
                    { "role": "system", "content": "Be brief." },
                    { "role": "user", "content": opening },
                    { "role": "user", "content": format!("turn {turn}") },
                ]});
                let reply = client.send("POST", "/v1/chat/completions", &[], body.to_string());
                servers.insert(reply.await.body);
            }
            assert_eq!(servers.len(), 1, "{field}: {id}");
            used.append(&mut servers);
        }
        assert_eq!(used.len(), 3, "{field}");
    }
}
