//! `ringway explain` agrees with the running proxy on generated configurations and requests.
//! `RINGWAY_SEED` repeats one configuration with its requests.

use std::sync::{Arc, Mutex};

use fastrand::Rng;
use http::request::Parts;
use http_body_util::BodyExt;
use serde_json::{Value, json};

use super::*;

const REQUESTS: usize = 25;
/// These belong to one connection, so `explain` leaves them out.
const CONNECTION_FIELDS: [&str; 3] = ["date", "connection", "transfer-encoding"];

const KEYS: &[&str] = &[
    "key = 'header:x-key'",
    "key = ['query:k', 'cookie:k']\nmissing_key = 'reject'",
    "key = 'json:$.user'\nrequest_buffer = 24\nmissing_key = 'round_robin'",
    "key = { source = 'path', regex = '^/rooms/([^/]+)' }\nplacement = 'balanced'",
    "key = 'client_ip'\nplacement = 'nginx'",
    "balance = 'least_load'",
];
const POOL_SETTINGS: &[&str] = &[
    "pin = true",
    "max_body_size = 20",
    "request_headers.set.x-to = '{upstream}'",
    "response_headers.set.x-pool = 'yes'",
];
const ROLES: &[&str] = &["", "", "weight = 3", "weight = 0", "drain = true", "backup = true"];
const LISTENER_SETTINGS: &[&str] =
    &["trusted_proxies = ['127.0.0.0/8']", "max_header_size = '4KiB'"];
const ROUTES: &[&str] = &[
    "path_prefix = '/api'\nstrip_prefix = true\npool = 'other'",
    "path_regex = '^/rooms/([^/]+)'\npool = 'web'\nrequest_headers.set.x-room = '{1}'",
    "path = '/old'\nredirect = '/new?{query}'\nresponse_headers.set.x-why = 'moved'",
    "path_prefix = '/admin'\nallow = '192.0.2.0/24'\npool = 'web'",
    "host = '*.example.test'\nmethods = ['PUT', 'POST']\npool = 'other'",
    "path = '/ping'\nrespond = { status = 200, body = 'pong' }",
];
const METHODS: &[&str] = &["GET", "GET", "GET", "HEAD", "PUT", "POST", "OPTIONS"];
const PATHS: &[&str] =
    &["/", "/api/x", "/rooms/1", "/rooms/a%20b", "/old", "/admin", "/x/../admin", "/ping", "/{a}"];
const HOSTS: &[&str] = &["example.test", "a.example.test", "A.Example.test:80"];
const HEADERS: &[&str] = &[
    "Cookie: a=1; k=c",
    "X-Forwarded-For: 192.0.2.7",
    "X-Forwarded-Proto: https",
    "Max-Forwards: 0",
    "Max-Forwards: 3",
    "Content-Type: application/grpc-web",
    "Keep-Alive: timeout=5",
    "Host: twice.test",
];
const BODIES: &[&str] = &[
    r#"{"user":"ann"}"#,
    r#"{"user":"bob","x":12}"#,
    r#"{"user":"a name that is too long"}"#,
    "x",
];

type Arrivals = Arc<Mutex<Vec<(&'static str, Parts)>>>;

/// It answers 503 to every request, so that retries show the whole fallback order.
fn backend(name: &'static str, arrivals: Arrivals) -> Backend {
    Backend::with(name, move |request| {
        let (head, body) = request.into_parts();
        arrivals.lock().unwrap().push((name, head));
        async move {
            let _ = body.collect().await;
            http::Response::builder().status(503).header("x-from", name).body(full("")).unwrap()
        }
    })
}

fn one<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}

fn some<'a>(rng: &mut Rng, choices: &[&'a str], one_in: u8) -> Vec<&'a str> {
    choices.iter().copied().filter(|_| rng.u8(..one_in) == 0).collect()
}

fn configuration(rng: &mut Rng, backends: &[Backend]) -> String {
    let mut pool = || {
        let entries = upstreams(backends.iter().map(|backend| backend.entry(one(rng, ROLES))));
        let (key, settings) = (one(rng, KEYS), some(rng, POOL_SETTINGS, 2).join("\n"));
        format!(
            "{key}\n{settings}\n{entries}\nretry_on = [503]\nattempts = 9\nhealth.timeout = '60s'\n"
        )
    };
    let mut text = format!("{}[pool.other]\n{}", pool(), pool());
    text += "[[route]]\npath = '/other'\npool = 'other'\n";
    text.extend(some(rng, ROUTES, 2).iter().map(|route| format!("[[route]]\n{route}\n")));
    let default_pool = one(rng, &["pool = 'web'", "pool = 'web'", "pool = 'other'", ""]);
    config(&format!("{default_pool}\n{}", some(rng, LISTENER_SETTINGS, 2).join("\n")), &text)
}

#[derive(Debug)]
struct Sent {
    method: &'static str,
    target: String,
    headers: Vec<String>,
    body: &'static str,
}

impl Sent {
    fn generate(rng: &mut Rng, pin: Option<&str>) -> Self {
        let method = one(rng, METHODS);
        let target = format!("{}{}", one(rng, PATHS), one(rng, &["", "?k=1", "?a&k=2"]));
        let mut headers =
            vec![format!("Host: {}", one(rng, HOSTS)), "Connection: close".to_owned()];
        headers.extend(some(rng, HEADERS, 10).into_iter().map(str::to_owned));
        headers.extend(rng.bool().then(|| format!("X-Key: {}", rng.u8(..))));
        headers.extend(pin.filter(|_| rng.u8(..4) == 0).map(|pin| format!("Cookie: {pin}")));
        match rng.u8(..40) {
            0 => headers.push(format!("X-Long: {}", "a".repeat(5000))),
            1 => headers.extend((0..1100).map(|number| format!("X-{number}: 1"))),
            _ => {}
        }
        let body = if method.starts_with('P') { one(rng, BODIES) } else { "" };
        headers.extend((!body.is_empty()).then(|| match rng.u8(..10) {
            0 => "Content-Length: many".to_owned(),
            1 => "Transfer-Encoding: gzip, chunked".to_owned(),
            2 => "Transfer-Encoding: gzip".to_owned(),
            3 | 4 => "Transfer-Encoding: chunked".to_owned(),
            _ => format!("Content-Length: {}", body.len()),
        }));
        Self { method, target, headers, body }
    }

    fn bytes(&self) -> String {
        let Self { method, target, headers, body } = self;
        let body = match headers.iter().any(|header| header.ends_with("chunked")) {
            true => format!("{:x}\r\n{body}\r\n0\r\n\r\n", body.len()),
            false => body.to_string(),
        };
        format!("{method} {target} HTTP/1.1\r\n{}\r\n\r\n{body}", headers.join("\r\n"))
    }

    async fn explained(&self, ringway: &Ringway) -> Value {
        let mut args = vec!["explain", "--config", "ringway.toml", "--json", "-X", self.method];
        args.extend(self.headers.iter().flat_map(|header| ["-H", header]));
        args.extend(["-d", self.body].into_iter().filter(|_| !self.body.is_empty()));
        args.push(&self.target);
        printed(run(ringway.directory.path(), &args, b"").await).parse().unwrap()
    }
}

/// Sorted lines, since the order of different fields means nothing.
fn comparable<'a>(fields: impl Iterator<Item = (&'a str, &'a str)>) -> Vec<String> {
    let fields = fields.map(|(name, value)| (name.to_ascii_lowercase(), value));
    let kept = fields.filter(|(name, _)| !CONNECTION_FIELDS.contains(&name.as_str()));
    let mut lines: Vec<String> = kept.map(|(name, value)| format!("{name}: {value}")).collect();
    lines.sort();
    lines
}

fn listed(fields: &Value) -> Vec<String> {
    let fields = fields.as_array().unwrap().iter();
    comparable(fields.map(|field| (field[0].as_str().unwrap(), field[1].as_str().unwrap())))
}

fn compare(sent: &Sent, said: &Value, response: &str, arrivals: &[(&str, Parts)], context: &str) {
    let (head, body) = response.split_once("\r\n\r\n").expect(context);
    if !head.to_ascii_lowercase().contains("\nx-from:") {
        let answer = &said["answer"];
        assert_eq!(
            (answer["status"].to_string().as_str(), &answer["body"]),
            (&head[9..12], &json!(body)),
            "{context}"
        );
        let fields = comparable(head.lines().filter_map(|line| line.split_once(": ")));
        return assert_eq!(listed(&answer["headers"]), fields, "{context}");
    }
    let order = [&said["upstream"]].into_iter().chain(said["fallbacks"].as_array().unwrap());
    let mut order: Vec<&str> = order.filter_map(Value::as_str).collect();
    let mut tried: Vec<&str> = arrivals.iter().map(|(name, _)| *name).collect();
    let (first, seen) = &arrivals[0];
    assert!(
        said["upstream"] == *first || said["upstream"].is_null() && order.contains(first),
        "{context}"
    );
    if sent.body.is_empty() {
        // Without a key, the order depends on the traffic.
        if said["key"].is_null() {
            order.sort_unstable();
            tried.sort_unstable();
        }
        assert_eq!(order, tried, "{context}");
    }
    let request = &said["request"];
    assert_eq!(
        (&request["method"], &request["target"]),
        (&json!(seen.method.as_str()), &json!(seen.uri.to_string())),
        "{context}"
    );
    let mut fields = comparable(
        seen.headers.iter().map(|(name, value)| (name.as_str(), value.to_str().unwrap())),
    );
    let mut expected = listed(&request["headers"]);
    if said["upstream"].is_null() {
        [&mut fields, &mut expected]
            .into_iter()
            .for_each(|all| all.retain(|it| !it.starts_with("x-to")));
    }
    assert_eq!(expected, fields, "{context}");
}

#[tokio::test]
async fn explain_says_what_the_proxy_then_does() {
    let count = if std::env::var_os("RINGWAY_LONG_TESTS").is_some() { 300 } else { 8 };
    let only = std::env::var("RINGWAY_SEED").ok().map(|seed| seed.parse::<u64>().unwrap());
    for seed in only.map_or(0..count, |seed| seed..seed + 1) {
        let mut rng = Rng::with_seed(seed);
        let arrivals = Arrivals::default();
        let backends = ["a", "b", "c", "d"].map(|name| backend(name, arrivals.clone()));
        let text = configuration(&mut rng, &backends);
        let ringway = Ringway::start(&text).await;
        let mut pin = None;
        for number in 0..REQUESTS {
            let mut sent = Sent::generate(&mut rng, pin.as_deref());
            sent.headers.push(format!("X-Number: {number}"));
            let response = raw(ringway.address(), sent.bytes()).await;
            let said = sent.explained(&ringway).await;
            // A request that Ringway gave up on may reach its backend late.
            let mut arrived = std::mem::take(&mut *arrivals.lock().unwrap());
            arrived.retain(|(_, head)| head.headers["x-number"] == number.to_string());
            let context =
                format!("RINGWAY_SEED={seed}\n{text}\n{:.600}\n{response}\n{said}", sent.bytes());
            compare(&sent, &said, &response, &arrived, &context);
            let cookie = response.split_once("ringway=").and_then(|(_, rest)| rest.split_once(';'));
            pin = cookie.map(|(value, _)| format!("ringway={value}")).or(pin);
        }
    }
}
