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
        ("{ host = '_', respond = 200 }", "leave `host` out"),
        ("{ pool = 'web', request_headers.set.A = '%[src]' }", "write {client_ip}"),
        ("{ redirect = '/%[req.hdr(x-a)]' }", "write {header:x-a}"),
        ("{ redirect = '/${host}' }", "write {host}"),
    ] {
        let said = warnings("", routes).await;
        assert!(said.contains(warning), "{routes}: {said}");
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
