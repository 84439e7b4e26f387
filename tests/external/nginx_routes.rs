//! One site, written for nginx and for Ringway, treats a table of requests alike.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use serde_json::Value;
use tempfile::TempDir;
use testkit::*;

use crate::nginx::start_nginx;

const NGINX: &str = include_str!("../data/site/nginx.conf");
const RINGWAY: &str = include_str!("../data/site/ringway.toml");
/// The addresses as they are written in both configuration files.
const LISTENERS: [&str; 2] = ["127.0.0.1:8080", "127.0.0.1:8081"];
const UPSTREAMS: [&str; 5] =
    ["127.0.0.1:9001", "127.0.0.1:9002", "127.0.0.1:9003", "127.0.0.1:9004", "127.0.0.1:9005"];

/// The listener's number, the method, the target, the headers and the body.
type Case = (usize, &'static str, String, Vec<(&'static str, String)>, String);

/// What the client and the upstream saw.
#[derive(Debug, PartialEq)]
struct Outcome {
    status: u16,
    location: Option<String>,
    forwarded: Option<Forwarded>,
}

/// The upstream's name, the target and the headers.
type Forwarded = (String, String, BTreeSet<(String, String)>);

fn cases() -> Vec<Case> {
    let plain =
        |listener, method, target: &str| (listener, method, target.into(), vec![], "".into());
    let mut cases: Vec<Case> = vec![
        plain(1, "GET", "/a?b=c"),
        plain(1, "GET", "/.well-known/acme-challenge/t"),
        plain(0, "GET", "/gone"),
        plain(0, "GET", "/g%6fne"),
        plain(0, "GET", "/gone/not"),
        plain(0, "GET", "/old/a/b"),
        plain(0, "GET", "/admin/"),
        plain(0, "GET", "/x/../admin/a"),
        plain(0, "GET", "//%61dmin/a"),
        plain(0, "GET", "/local/a"),
        plain(0, "GET", "/static/a.css?v=1"),
        plain(0, "GET", "/sync"),
        plain(0, "GET", "/sync?since=1"),
        plain(0, "POST", "/upload"),
        plain(0, "GET", "/upload"),
    ];
    for n in 0..20 {
        let forged = vec![("x-real-ip", "192.0.2.1".into()), ("x-debug", "1".into())];
        let user = vec![("cookie", format!("user=u{n}")), ("x-user", "root".into())];
        cases.extend([
            (0, "GET", format!("/rooms/r{n}/messages"), forged, String::new()),
            (0, "GET", format!("/?access_token=syt_u{n}_secret"), user, String::new()),
            (0, "POST", "/chat".into(), vec![], format!(r#"{{"user": "u{n}"}}"#)),
            (0, "GET", format!("/{n}"), vec![("x-canary", "1".into())], String::new()),
        ]);
    }
    cases
}

async fn observe(address: SocketAddr, case: &Case, backends: &[Backend]) -> (Outcome, Reply) {
    let (_, method, target, headers, body) = case;
    let headers: Vec<_> = headers.iter().map(|(name, value)| (*name, value.as_str())).collect();
    let reply = Connection::http1(address).await.send(method, target, &headers, body.clone()).await;
    let forwarded = backends.iter().find(|backend| backend.name == reply.text()).map(|backend| {
        let seen = backend.seen().pop().unwrap();
        assert_eq!(seen.body, body);
        let fields = seen.head.headers.iter();
        let fields = fields.map(|(name, value)| (name.to_string(), value.to_str().unwrap().into()));
        (backend.name.clone(), seen.head.uri.to_string(), fields.collect())
    });
    let location = reply.header("location").map(str::to_owned);
    (Outcome { status: reply.status, location, forwarded }, reply)
}

async fn explained(ringway: &Ringway, (listener, method, target, headers, body): &Case) -> Outcome {
    let (url, listener) = (format!("http://example.test{target}"), ["main", "plain"][*listener]);
    let headers: Vec<_> = headers.iter().map(|(name, value)| format!("{name}: {value}")).collect();
    let mut args = vec!["explain", "--config", ".", "--json", "--listener", listener, "-X", method];
    args.extend(headers.iter().flat_map(|header| ["-H", header]).chain([url.as_str()]));
    args.extend(["-d", body].into_iter().filter(|_| !body.is_empty()));
    let output = run(ringway.directory.path(), &args, b"").await;
    let told: Value = serde_json::from_slice(&output.stdout).unwrap();
    let text = |value: &Value| value.as_str().map(str::to_owned);
    let fields = |of: &str| {
        let fields = serde_json::from_value(told[of]["headers"].clone());
        fields.unwrap_or_else(|_| BTreeSet::<(String, String)>::new())
    };
    // A pool without a key names no upstream, and this one has a single candidate.
    let upstream = text(&told["upstream"]).or(text(&told["fallbacks"][0]));
    Outcome {
        status: told["answer"]["status"].as_u64().unwrap_or(200) as u16,
        location: fields("answer").into_iter().find(|it| it.0 == "location").map(|it| it.1),
        forwarded: upstream
            .zip(text(&told["request"]["target"]))
            .map(|(a, b)| (a, b, fields("request"))),
    }
}

#[tokio::test]
async fn nginx_ringway_and_explain_agree_on_a_whole_site() {
    let backends = Backend::several(["a", "b", "c", "d", "e"]);
    let (directory, fronts) = (TempDir::new().unwrap(), [Port::reserve(), Port::reserve()]);
    let placed = |text: &str, listeners: [String; 2]| {
        let upstreams = UPSTREAMS.into_iter().zip(backends.iter().map(|it| it.address.to_string()));
        let all = upstreams.chain(LISTENERS.into_iter().zip(listeners));
        all.fold(text.to_owned(), |text, (written, real)| text.replace(written, &real))
    };
    let theirs = placed(NGINX, fronts.each_ref().map(|port| port.address.to_string()));
    let _nginx = start_nginx(&directory, &theirs, fronts[0].address, "/gone").await;
    let ringway = Ringway::start(&placed(RINGWAY, ["127.0.0.1:0"; 2].map(String::from))).await;

    let mut used = BTreeSet::new();
    for case in cases() {
        let (theirs, their_reply) = observe(fronts[case.0].address, &case, &backends).await;
        let (mut ours, our_reply) = observe(ringway.listeners()[case.0], &case, &backends).await;
        assert_eq!(ours, theirs, "{case:?}");
        assert_eq!(
            our_reply.header("x-frame-options"),
            their_reply.header("x-frame-options"),
            "{case:?}"
        );
        if let Some((name, ..)) = &mut ours.forwarded {
            used.insert(name.clone());
            *name = backends.iter().find(|it| it.name == *name).unwrap().address.to_string();
        }
        assert_eq!(explained(&ringway, &case).await, ours, "{case:?}");
    }
    assert_eq!(used.len(), backends.len());
}
