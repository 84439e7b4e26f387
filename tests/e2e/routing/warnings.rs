//! `check` warns of routes that do not do what was meant, and of no others.

use super::*;

const GUARD: &str = "allow = '192.0.2.0/24', pool = 'web'";

async fn warnings(listener: &str, routes: &str) -> String {
    let text = format!("route = [{routes}]\n{}", config(listener, "upstreams = '127.0.0.1:1'"));
    failure_message(run_on(&text, &["check"]).await, 0)
}

#[tokio::test]
async fn a_route_that_lifts_a_guard_is_named_with_a_path_that_really_gets_through() {
    let php = r"path_regex = '\.php$'";
    for (guard, route, path, method) in [
        ("path_prefix = '/admin'", php, "/admin/.php", "GET"),
        ("path_prefix = '/'", "path = '/a'", "/a", "GET"),
        ("path_prefix = '/admin'", "path_prefix = '/admin/x'", "/admin/x", "GET"),
        ("path = '/admin'", "host = '*.test'", "/admin", "GET"),
        ("host = '*.test'", "host = 'a.test', path_prefix = '/a'", "/a", "GET"),
        ("methods = 'DELETE'", "path_prefix = '/api'", "/api", "DELETE"),
        ("headers.X-Debug = '*'", php, "/.php", "GET"),
        ("query.do = 'drop'", "path = '/rpc'", "/rpc", "GET"),
        (r"path_regex = '^/\.git/'", php, "/.git/.php", "GET"),
        (r"path_regex = '^/a\d'", "path = '/a1'", "/a1", "GET"),
    ] {
        for (action, setting) in [(GUARD, "allow"), ("deny = '127.0.0.1', pool = 'web'", "deny")] {
            let routes = format!("{{ {route}, pool = 'web' }}, {{ {guard}, {action} }}");
            let said = warnings("pool = false", &routes).await;
            assert!(
                said.contains(&format!("lifts its `{setting}`, for example for {path},")),
                "{routes}: {said}"
            );
            let (ringway, _backend) = start("pool = false", "", &routes).await;
            let headers = [("host", "a.test"), ("x-debug", "1")];
            let reply = ringway
                .connect()
                .await
                .send(method, &format!("{path}?do=drop"), &headers, "")
                .await;
            assert_eq!(reply.status, 200, "{routes}");
        }
    }
}

#[tokio::test]
async fn other_likely_mistakes_name_the_setting_that_was_meant() {
    for (routes, warning) in [
        (
            r"{ path_prefix = '/a', respond = 403 }, { path_regex = 'php$', pool = 'web' }",
            "lifts its `respond`",
        ),
        (
            &format!(
                "{{ path_prefix = '/a', {GUARD} }}, {{ path_regex = 'php$', allow = '192.0.0.0/8', pool = 'web' }}"
            ),
            "lifts its `allow`",
        ),
        ("{ path = '/a', pool = 'web' }, { path = '/b', redirect = '/a' }", "set pool = false"),
        (r"{ path_regex = '~* \.php$', respond = 200 }", "write (?i)"),
        (r"{ path_regex = '^/a\?b=1', respond = 200 }", "use `query`"),
        ("{ path_regex = '^admin', respond = 200 }", "matches no path"),
        (
            &format!(
                "{{ path_prefix = '/app/admin', {GUARD} }}, {{ path_prefix = '/v1', replace_prefix = '/app', pool = 'web' }}"
            ),
            "forward a request as /app/admin,",
        ),
        (
            "{ path_prefix = '/a', deny = '10.1.0.0/16', pool = 'web' }, { path = '/a/b', allow = '10.0.0.0/8', pool = 'web' }",
            "lifts its `deny`",
        ),
        ("{ host = '_', respond = 200 }", "leave `host` out"),
        ("{ pool = 'web', request_headers.set.A = '%[src]' }", "write {client_ip}"),
        ("{ redirect = '/%[req.hdr(x-a)]' }", "write {header:x-a}"),
        ("{ redirect = '/${host}' }", "write {host}"),
    ] {
        let said = warnings("", routes).await;
        assert!(said.contains(warning), "{routes}: {said}");
    }
    for (routes, warning) in [
        (
            &*format!(
                "{{ path_prefix = '/%7Eann', {GUARD} }}, {{ path_regex = '^/~.*php$', pool = 'web' }}"
            ),
            "lifts its `allow`",
        ),
        (r"{ path_regex = '^/a\?b=1', respond = 200 }", "use `query`"),
        ("{ path_regex = '^/a%20b', respond = 200 }", "sees the decoded path"),
    ] {
        let said = warnings("decode_paths = true", routes).await;
        assert!(said.contains(warning), "{routes}: {said}");
    }
    for (pool, warning) in [
        ("key = { source = 'path', regex = '^/(edit|view)/([^/]+)(/.*)?' }", "group = 2"),
        ("key = { source = 'path', regex = '^/(v1/)?docs/([^/]+)' }", "group = 2"),
        ("key = { source = 'path', regex = '^/(?<verb>a|b)/(?<doc>.+)' }", "group = \"doc\""),
        (
            "key = { source = 'path:2', decode = true }\nlearn = { source = 'header:Location', regex = '[^/]+$' }",
            "set `decode` in both",
        ),
    ] {
        let text = config("", &format!("{pool}\nupstreams = '127.0.0.1:1'"));
        let said = failure_message(run_on(&text, &["check"]).await, 0);
        assert!(said.contains(warning), "{pool}: {said}");
    }
    assert!(warnings("client_ip_header = 'X-Real-IP'", "").await.contains("`trusted_proxies`"));
    assert!(warnings("pool = false", "").await.contains("every request gets 404"));
}

#[tokio::test]
async fn routes_that_leave_guards_whole_or_open_them_on_purpose_get_no_warning() {
    let admin = format!("{{ path_prefix = '/admin', {GUARD} }}");
    let php = r"{ path_regex = '\.php$', pool = 'web' }";
    for routes in [
        format!(
            "{admin}, {{ path_regex = '^/rooms/', pool = 'web' }}, {{ path_prefix = '/administer', pool = 'web' }}"
        ),
        format!(
            "{admin}, {{ path = '/admin/login', allow = ['0.0.0.0/0', '::/0'], pool = 'web' }}"
        ),
        format!("{admin}, {{ path_regex = 'php$', allow = '192.0.2.7', pool = 'web' }}"),
        format!("{admin}, {{ path_regex = '^/admin/', {GUARD} }}, {php}"),
        format!(
            "{admin}, {{ path_prefix = '/v1', strip_prefix = true, pool = 'web' }}, {{ path_prefix = '/v1/admin', {GUARD} }}"
        ),
        format!("{admin}, {{ path = '/admin/old', redirect = '/admin' }}"),
        format!(
            "{{ host = ['*', 'a.test'], path_prefix = '/admin', {GUARD} }}, {{ host = 'a.test', pool = 'web' }}"
        ),
        format!(
            "{{ methods = 'DELETE', {GUARD} }}, {{ path = '/a', methods = 'GET', pool = 'web' }}"
        ),
        format!("{{ host = 'a.test', {GUARD} }}, {{ host = 'b.test', path = '/a', pool = 'web' }}"),
        format!(r"{php}, {{ path_regex = '\.env$', respond = 403 }}, {{ respond = 404 }}"),
        format!("{php}, {{ path_prefix = '/ping', respond = 200 }}"),
        r"{ path_regex = '^/a(\?|$)', pool = 'web' }".to_owned(),
    ] {
        assert_eq!(warnings("pool = false", &routes).await, "", "{routes}");
    }
    let exception = "{ path_prefix = '/a', redirect = '/' }, { path = '/a/b', pool = 'web' }";
    assert_eq!(warnings("", exception).await, "");
}

#[tokio::test]
async fn no_shipped_configuration_gets_a_warning() {
    let examples = std::fs::read_dir("conf/examples").unwrap().map(|file| file.unwrap().path());
    for file in
        examples.chain(["conf/ringway.toml", "tests/data/site/ringway.toml"].map(Into::into))
    {
        let output = run_on(&std::fs::read_to_string(&file).unwrap(), &["check"]).await;
        assert_eq!(failure_message(output, 0), "", "{}", file.display());
    }
}
