//! `ringway explain` says what the running proxy does.

use serde_json::{Value, json};

use super::*;

const ROUTES: &str = r#"
[[route]]
path_regex = '^/rooms/([^/]+)'
pool = "web"
request_headers = { set.X-Room = "{1}@{upstream}:{port}", remove = "X-Debug" }
[[route]]
path_prefix = "/api"
strip_prefix = true
pool = "web"
[[route]]
path = "/old"
redirect = "/new?{query}"
response_headers.set.X-Why = "moved"
[[route]]
path_prefix = "/admin"
allow = "192.0.2.0/24"
pool = "web"
"#;

async fn explain(ringway: &Ringway, args: &[&str]) -> String {
    let args = [&["explain", "--config", "ringway.toml"], args].concat();
    stdout(run(ringway.directory.path(), &args, b"").await)
}

fn fields(headers: &HeaderMap) -> Value {
    let all = headers.iter().filter(|(name, _)| *name != "date");
    all.map(|(name, value)| json!([name.as_str(), value.to_str().unwrap()])).collect()
}

async fn site() -> (Ringway, [Backend; 3]) {
    let backends = Backend::several(["a", "b", "c"]);
    let pool = format!(
        "key = ['query:k', 'json:$.user']\nmissing_key = 'reject'\npin = true\nmax_body_size = 20\n\
         {}{ROUTES}",
        Backend::upstreams(&backends)
    );
    (Ringway::start(&config("", &pool)).await, backends)
}

#[tokio::test]
async fn it_agrees_with_the_proxy() {
    let (ringway, backends) = site().await;
    let first = ringway.get("/?k=1", &[]).await;
    let pin = first.header("set-cookie").unwrap().split(';').next().unwrap();
    for (method, target, header, body) in [
        ("GET", "/?k=1", ("connection", "accept"), ""),
        ("GET", "/rooms/r1?k=2", ("x_debug", "1"), ""),
        ("GET", "/api/x?k=3", ("x-forwarded-for", "192.0.2.1"), ""),
        ("PUT", "/", ("accept", "*/*"), r#"{"user": "alice"}"#),
        ("PUT", "/", ("accept", "*/*"), r#"{"user": "a name too long"}"#),
        ("GET", "/", ("cookie", pin), ""),
        ("GET", "/?k=4", ("cookie", pin), ""),
        ("GET", "/", ("accept", "*/*"), ""),
        ("GET", "/old?a", ("accept", "*/*"), ""),
        ("GET", "/x/../admin?k=1", ("accept", "*/*"), ""),
        ("OPTIONS", "/", ("max-forwards", "0"), ""),
    ] {
        let host = ringway.address().to_string();
        let headers = [("host", host.as_str()), header];
        let reply = ringway.connect().await.send(method, target, &headers, body).await;
        let (url, line) = (format!("http://{host}{target}"), format!("{}: {}", header.0, header.1));
        let mut args = vec!["--json", "-X", method, "-H", &line, &url];
        args.extend(["-d", body].into_iter().filter(|_| !body.is_empty()));
        let told: Value = serde_json::from_str(&explain(&ringway, &args).await).unwrap();
        match backends.iter().find(|backend| backend.name == reply.text()) {
            Some(backend) => {
                let seen = last_seen(backend).head;
                let target = seen.uri.to_string();
                let got =
                    json!({ "method": method, "target": target, "headers": fields(&seen.headers) });
                assert_eq!((&told["upstream"], &told["request"]), (&json!(backend.name), &got));
            }
            None => {
                let answer = &told["answer"];
                assert_eq!(
                    (&answer["status"], &answer["body"]),
                    (&json!(reply.status), &json!(reply.text()))
                );
                reply
                    .headers
                    .iter()
                    .filter(|(name, _)| !["date", "connection"].contains(&name.as_str()))
                    .for_each(|(name, value)| {
                        let field = json!([name.as_str(), value.to_str().unwrap()]);
                        assert!(
                            answer["headers"].as_array().unwrap().contains(&field),
                            "{field} {told}"
                        );
                    });
            }
        }
    }
}

#[tokio::test]
async fn it_names_the_routes_line_the_key_and_the_fallbacks() {
    let (ringway, _backends) = site().await;
    let text = std::fs::read_to_string(ringway.path("ringway.toml")).unwrap();
    // `position` counts from 0, so this is the line number of the `[[route]]` just above.
    let line = text.lines().position(|line| line.contains("/admin")).unwrap();
    let place = get(ringway.admin(), "/api/locate?key=a%3Cb", &[]).await.json();
    let name = |name: &Value| name.as_str().unwrap().to_owned();
    let fallbacks: Vec<String> = place["fallbacks"].as_array().unwrap().iter().map(name).collect();
    let said = explain(&ringway, &["--client", "192.0.2.1", "example.test/admin?k=a<b"]).await;
    for phrase in [
        format!("route      ringway.toml:{line}\n"),
        "key        \"a<b\" from query:k\n".to_owned(),
        format!("upstream   {}, by hash\n", name(&place["upstream"])),
        format!("fallbacks  {}\n", fallbacks.join(", ")),
        "  GET /admin?k=a%3Cb\n  host: example.test\n  x-forwarded-for: 192.0.2.1\n".to_owned(),
    ] {
        assert!(said.contains(&phrase), "no {phrase:?} in:\n{said}");
    }
}
