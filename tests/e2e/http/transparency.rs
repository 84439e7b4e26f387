//! What one side sends is what the other gets.

use http::{HeaderMap, Response};
use testkit::rig::*;
use testkit::wire::*;
use testkit::*;

fn values<'a>(headers: &'a HeaderMap, name: &str) -> Vec<&'a [u8]> {
    headers.get_all(name).iter().map(|value| value.as_bytes()).collect()
}

#[tokio::test]
async fn the_target_and_the_host_arrive_as_sent() {
    for pair in PAIRS {
        let mut rig = Rig::start(pair, "", "").await;
        for target in ["/a/../b//c/./", "//x", "/%2f%2F%zz;p?a=%20+&a=&&", "/?", "/é|[]{}?^`\\"] {
            let mut sent = request("PURGE", &[("host", "MiXed.Test:81")], full(""));
            *sent.uri_mut() = target.parse().unwrap();
            let head = rig.begin(sent).await.1.head;
            assert_eq!(head.method, "PURGE");
            assert_eq!(head.uri.path_and_query().unwrap().as_str(), target);
            let host = head.headers.get("host").map(|host| host.to_str().unwrap());
            assert_eq!(head.uri.authority().map(|a| a.as_str()).or(host), Some("MiXed.Test:81"));
        }
    }
}

#[tokio::test]
async fn hundreds_of_fields_keep_their_values_and_repeats_in_both_directions() {
    let mut fields = HeaderMap::new();
    for n in 0..400 {
        fields.append(http::HeaderName::try_from(format!("x-{n}")).unwrap(), n.into());
    }
    for value in [&b"b=2"[..], b"a=1,  \"c\"", b"", b"caf\xe9"] {
        fields.append("set-cookie", value.try_into().unwrap());
        fields.append("with_underscore", value.try_into().unwrap());
    }
    for pair in PAIRS {
        let mut rig = Rig::start(pair, "", "").await;
        let (mut sent, mut answer) = (empty_get(), Response::new(full("")));
        (*sent.headers_mut(), *answer.headers_mut()) = (fields.clone(), fields.clone());
        let (pending, call) = rig.begin(sent).await;
        call.responder.0.send(answer).unwrap();
        for arrived in [&call.head.headers, pending.response().await.headers()] {
            for name in fields.keys().map(|name| name.as_str()) {
                assert_eq!(values(arrived, name), values(&fields, name), "{name}");
            }
        }
    }
}

#[tokio::test]
async fn hop_by_hop_fields_and_those_that_connection_names_go_in_both_directions() {
    let hop_by_hop = [
        ("connection", "X-One, keep-alive"),
        ("connection", "x-two"),
        ("x-one", "1"),
        ("x-two", "2"),
        ("keep-alive", "timeout=5"),
        ("proxy-connection", "keep-alive"),
        ("proxy-authorization", "Basic eDp5"),
        ("te", "gzip"),
        ("upgrade", "other"),
    ];
    let mut rig = Rig::start((H1, H1), "", "").await;
    let (pending, call) = rig.begin(request("GET", &hop_by_hop, full(""))).await;
    let mut answer = Response::new(full(""));
    *answer.headers_mut() = request("GET", &hop_by_hop, full("")).into_parts().0.headers;
    call.responder.0.send(answer).unwrap();
    for arrived in [&call.head.headers, pending.response().await.headers()] {
        assert!(hop_by_hop.iter().all(|(name, _)| !arrived.contains_key(*name)), "{arrived:?}");
    }
}

#[tokio::test]
async fn connection_cannot_remove_what_ringway_adds_or_what_frames_the_request() {
    let backend = Backend::start("a");
    let ringway = in_front_of(&backend, "", "").await;
    let named = "x-forwarded-for, x-forwarded-proto, x-forwarded-host, host, content-length";
    ringway.connect().await.send("POST", "/", &[("connection", named)], "data").await;
    let Seen { head, body } = &backend.seen()[0];
    assert!(named.split(", ").all(|name| head.headers.contains_key(name)), "{head:?}");
    assert_eq!(body, "data");
}

#[tokio::test]
async fn head_204_and_304_have_no_body_and_leave_the_connections_usable() {
    for pair in PAIRS {
        let mut rig = Rig::start(pair, "", "").await;
        let (mut client, mut ports) = (rig.connect().await, Vec::new());
        for (method, status) in [("HEAD", 200), ("GET", 204), ("GET", 304), ("GET", 200)] {
            let answer = async {
                let (call, mut response) = (rig.call().await, Response::builder().status(status));
                if method == "HEAD" {
                    response = response.header("content-length", 1234);
                }
                call.responder.0.send(response.body(full("")).unwrap()).unwrap();
                ports.push(call.port);
            };
            let (reply, ()) = tokio::join!(client.send(method, "/", &[], ""), answer);
            assert_eq!((reply.status, reply.text()), (status, ""));
            assert_eq!(reply.header("content-length") == Some("1234"), method == "HEAD");
        }
        assert_eq!(ports, [ports[0]; 4]);
    }
}

#[tokio::test]
async fn interim_responses_reach_http_1_1_clients_and_the_final_one_reaches_all() {
    let backend = canned(
        "HTTP/1.1 102 Processing\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n\
         HTTP/1.1 200 Fine\r\nConnection: close\r\nContent-Length: 2\r\n\r\nok",
    );
    let ringway = in_front_of(&backend, "", "").await;
    let response = raw(ringway.address(), LAST_GET).await;
    assert_eq!(statuses(&response), [102, 103, 200]);
    assert!(response.contains("link: </a>\r\n\r\nHTTP/1.1 200 Fine\r\n"), "{response}");
    assert_eq!(statuses(&raw(ringway.address(), "GET / HTTP/1.0\r\n\r\n").await), [200]);
    assert_eq!(Connection::http2(ringway.address()).await.get("/", &[]).await.text(), "ok");
}

#[tokio::test]
async fn http_1_0_needs_no_host_and_may_keep_its_connection() {
    let backend = Backend::start("a");
    let ringway = in_front_of(&backend, "", "").await;
    let requests = "GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\nGET / HTTP/1.0\r\n\r\n";
    assert_eq!(statuses(&raw(ringway.address(), requests).await), [200, 200]);
    assert_eq!(backend.seen()[0].head.headers["host"], backend.address.to_string());
}

#[tokio::test]
async fn absolute_form_and_asterisk_targets_are_served() {
    let backend = Backend::start("a");
    let ringway = in_front_of(&backend, "", "").await;
    for (line, target, host) in [
        ("GET http://site.test/p?q", "/p?q", "site.test"),
        ("GET http://site.test", "/", "site.test"),
        ("GET http://site.test?q", "/?q", "site.test"),
        ("OPTIONS *", "*", "x"),
    ] {
        let sent = format!("{line} HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n");
        assert_eq!(statuses(&raw(ringway.address(), sent).await), [200], "{line}");
        let head = backend.seen().pop().unwrap().head;
        assert_eq!(head.uri.to_string(), target);
        assert_eq!(head.headers["host"], host);
    }
}

#[tokio::test]
async fn pipelined_requests_are_served_in_order_however_they_are_split() {
    let backend = Backend::start("a");
    let ringway = in_front_of(&backend, "", "").await;
    let sent = format!(
        "POST /1 HTTP/1.1\r\nHost: x\r\nContent-Length: 3\r\n\r\none\r\n\
         GET /2 HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n3;e\r\ntwo\r\n0\r\n\r\n\
         {LAST_GET}"
    );
    for size in [1, 7, 60, sent.len()] {
        let mut socket = Connection::socket(ringway.address()).await;
        for piece in sent.as_bytes().chunks(size) {
            write(&mut socket, piece).await;
            tokio::task::yield_now().await;
        }
        let responses = String::from_utf8(read_to_close(&mut socket).await.unwrap()).unwrap();
        assert_eq!(statuses(&responses), [200; 3]);
    }
    let seen = backend.seen().into_iter().map(|seen| format!("{} {:?}", seen.head.uri, seen.body));
    assert_eq!(seen.collect::<Vec<_>>(), ["/1 b\"one\"", "/2 b\"two\"", "/last b\"\""].repeat(4));
}

#[tokio::test]
async fn a_close_delimited_body_reaches_every_client() {
    let backend = canned("HTTP/1.0 200 OK\r\n\r\nall of it");
    let ringway = in_front_of(&backend, "", "").await;
    for mut client in [ringway.connect().await, Connection::http2(ringway.address()).await] {
        for _ in 0..2 {
            assert_eq!(client.get("/", &[]).await.text(), "all of it");
        }
    }
    let old = raw(ringway.address(), "GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n").await;
    assert!(old.ends_with("\r\n\r\nall of it") && !old.contains("keep-alive"), "{old}");
}

#[tokio::test]
async fn connect_is_refused() {
    let backend = Backend::start("a");
    let ringway = in_front_of(&backend, "", "").await;
    let target = backend.address.to_string();
    let sent = format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n\r\n{GET}");
    assert_eq!(statuses(&raw(ringway.address(), sent).await), [405]);
    let mut client = Connection::http2(ringway.address()).await;
    assert_eq!(client.send("CONNECT", &target, &[], "").await.status, 405);
    assert!(backend.seen().is_empty());
}
