//! What is wrong in a route or a rule is refused with its location and how to fix it.

use super::*;
use tempfile::TempDir;

/// The exit status and all output of a command, beside a file `a.toml`.
async fn outcome(text: &str, args: &[&str]) -> (i32, String) {
    let directory = TempDir::new().unwrap();
    std::fs::write(directory.path().join("a.toml"), text).unwrap();
    let output = run(directory.path(), args, b"").await;
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), said)
}

fn with_pool(settings: &str) -> String {
    config("", &format!("upstreams = '127.0.0.1:1'\n{settings}"))
}

#[tokio::test]
async fn a_bad_route_is_refused() {
    let cases = [
        ("path = '/a', path_prefix = '/a', pool = 'web'", "only one of `path`"),
        ("pool = 'web', respond = 200", "only one of `pool`"),
        ("path = '/a'", "`pool` is missing"),
        ("path_regex = '(', pool = 'web'", "unclosed group"),
        ("path_regex = '(a{999}){999}', pool = 'web'", "over 256 KiB"),
        ("listeners = 'public', pool = 'web'", "there is no listener named \"public\""),
        ("methods = [], pool = 'web'", "matches nothing"),
        ("methods = 'GET, PUT', pool = 'web'", "not a method"),
        ("allow = 'all', pool = 'web'", "not a network"),
        ("strip_prefix = true, pool = 'web'", "add `path_prefix`"),
        ("respond = 200, request_headers.remove = 'A'", "sends nothing upstream"),
        ("host = [], pool = 'web'", "matches nothing"),
        ("path = ['/a', 'b'], pool = 'web'", "does not start with a slash"),
        ("path = '/a', replace_prefix = '/b', pool = 'web'", "add `path_prefix`"),
        ("path_prefix = '/a', replace_prefix = '/{1}', pool = 'web'", "use no variables"),
        (
            "path_prefix = '/a', replace_prefix = '/b', strip_prefix = true, pool = 'web'",
            "keep one",
        ),
        ("path_prefix = '/a', replace_prefix = '/b', respond = 200", "sends nothing upstream"),
        ("path_regex = '^/(a)/(?<rest>.*)', redirect = '/{rest}'", "for {rest} write {2}"),
        ("respond = 101", "from 200 to 599"),
        ("respond = { status = 204, body = 'x' }", "has no body"),
        ("redirect = { to = '/', status = 200 }", "use 301"),
        ("redirect = 'example.test/a'", "start it with"),
        ("redirect = '/{1}'", "there is no group {1}"),
        ("redirect = '/{upstream}'", "has no {upstream}"),
        ("redirect = 'https://{query:to}/'", "a client could choose it"),
        ("redirect = 'https://example.test:{path:1}'", "a client could choose it"),
        ("redirect = '{path:1}://example.test'", "choose the scheme"),
        ("redirect = '/{uri'", "not closed"),
        ("redirect = '/{shceme}'", "did you mean `scheme`?"),
        ("redirect = '/{request_uri}'", "write {uri}"),
        ("pool = 'web', response_timeout = '1s'", "it belongs in a [pool.NAME]"),
        ("proxy_pass = 'web'", "Ringway has pool = "),
    ];
    for (route, mend) in cases {
        let text = format!("\nroute = [{{ {route} }}]\n{}", with_pool(""));
        let (status, said) = outcome(&text, &["check", "a.toml"]).await;
        assert!(
            status == 1 && said.contains("a.toml:2:") && said.contains(mend),
            "{route}: {said}"
        );
    }
}

#[tokio::test]
async fn a_bad_rule_key_or_listener_is_refused() {
    let listener = "[[listener]]\naddress = '127.0.0.1:0'\nname = 'a'\n";
    let route = "[[route]]\npool = 'web'\nmethods = ";
    let cases = [
        ("request_headers.set.Content-Length = '1'", "frames the message"),
        ("request_headers.add.Transfer_Encoding = 'chunked'", "frames the message"),
        ("response_headers.remove = 'Connection'", "hop-by-hop"),
        ("request_headers.remove = 'Host'", "use `set`"),
        ("request_headers.remove = 'X-*'", "wildcard"),
        ("request_headers.set = { A = '1', a = '2' }", "set twice"),
        ("request_headers.set.A = \"1\\r\\nB: 2\"", "line end"),
        ("request_headers.set.A = '{json:$.a}'", "cannot read the body"),
        ("key = 'json:user'", "write it like \"json:$.user\""),
        ("key = \"json:$[?match(@.a, 'b')]\"", "not a JSON path"),
        ("key = 'json:$.a'\nrequest_buffer = 0", "needs the body"),
        ("key = { regex = 'a' }", "`source` is missing"),
        ("key = 'X-User-Id'", "write \"header:X-User-Id\""),
        ("key = '$cookie_sid'", "write \"cookie:sid\""),
        ("balance = 'least_load'\nkey = 'uri'", "has no key"),
        ("balance = 'leastconn'", "did you mean `least_load`?"),
        ("store = 'redis://127.0.0.1'", "it belongs in [server]"),
        ("weight = 2", "it belongs in an entry of"),
        ("maxconn = 10", "a pool's `max_in_flight`"),
        ("least_conn = true", "balance = \"least_load\""),
        ("pin.domain = 'a.test; Secure'", "not a host name"),
        ("pin.same_site = 'always'", "use one of"),
        (&listener.repeat(2), "a listener of this name is already given"),
        (&format!("{listener}pool = 'web'\nredirect = '/'"), "keep one"),
        (&format!("{route}['GET', 'PUT']\n{route}['put', 'get']"), "already given"),
    ];
    for (settings, mend) in cases {
        let (status, said) = outcome(&with_pool(settings), &["check", "a.toml"]).await;
        assert!(
            status == 1 && said.contains("a.toml:") && said.contains(mend),
            "{settings}: {said}"
        );
    }
}

#[tokio::test]
async fn a_newcomers_guesses_work_or_are_answered() {
    let text = with_pool("pin = true\nhealth = '/healthz'\nrequest_headers.set.A = '$remote_addr'");
    for (args, expected, phrase) in [
        (&["check", "--config", "a.toml"][..], 0, "write {client_ip}"),
        (&["run", "--config", "absent.toml"], 1, "absent.toml"),
        (&["plan", "--config", "a.toml", "a.toml"], 0, "no key moves"),
        (&["check", "--config", "a.toml", "a.toml"], 2, "cannot be used with"),
        (&["locate", "a.toml", "alice"], 2, "ringway locate --config a.toml alice"),
        (&["locate", "--config", "a.toml", "a.toml"], 0, "a.toml\t127.0.0.1:1"),
    ] {
        let (status, said) = outcome(&text, args).await;
        assert!(status == expected && said.contains(phrase), "{args:?}: {said}");
    }
}
