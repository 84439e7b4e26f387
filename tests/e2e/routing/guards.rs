//! `allow` and `respond` hold however a request is spelt.

use super::*;

const OUTSIDE: &str = "allow = '192.0.2.0/24', pool = 'web'";

#[tokio::test]
async fn no_spelling_of_a_path_passes_a_guard() {
    for (guard, status) in [(OUTSIDE, 403), ("respond = 410", 410)] {
        let routes = format!(
            "{{ path_prefix = '/admin', {guard} }}, {{ path = '/a/secret', {guard} }},
             {{ path_prefix = '/caf%C3%A9', {guard} }}, {{ path = '/a%2Cb', {guard} }},
             {{ path_regex = '^/x/.*[.]env$', {guard} }}, {{ path_regex = '^/a%20b', {guard} }},
             {{ path_prefix = '/admin/open', pool = 'web' }},
             {{ path_prefix = '/api', strip_prefix = true, pool = 'web' }},
             {{ path_prefix = '/api/inner', {guard} }}"
        );
        let (ringway, backend) = start("", "", &routes).await;
        for mut client in both_versions(&ringway).await {
            for target in [
                "/admin",
                "/%61dmin/x",
                "/%2561dmin",
                "//admin",
                "/./admin",
                "/../admin",
                "/x/../admin",
                "/x/%2e%2E/admin",
                "/x//../admin",
                "/x%2f..%2fadmin",
                "/x%2fy/../admin",
                "/x/..;/admin",
                "/x%5c..%5cadmin",
                "/admin;v=1/x",
                "/admin%2Fx",
                "/admin/../x",
                "//admin/../x",
                "/admin/open/../x",
                "/%61dmin/open%2Fx",
                "/a//secret",
                "/a/secret/x/..",
                "/caf%c3%a9/x",
                "/a,b",
                "/x/%0a%2eenv",
                "/%61%20b",
                "/api/../inner",
            ] {
                assert_eq!(client.get(target, &[]).await.status, status, "{target}");
            }
            assert_eq!(backend.seen().len() % 5, 0);
            for target in ["/adminx", "/admin/open/a%20b", "/x/admin", "/a%2Fb//c;d", "/?/../admin"]
            {
                assert_eq!(client.get(target, &[]).await.status, 200, "{target}");
                assert_eq!(last_seen(&backend).head.uri, target);
            }
            let layers = format!("/%{}61dmin", "25".repeat(100));
            let refusal = client.get(&layers, &[]).await;
            assert!(refusal.header("proxy-status").unwrap().contains("ambiguous_path"));
        }
    }
}

#[tokio::test]
async fn no_spelling_of_a_host_a_method_or_a_condition_passes_a_guard() {
    let routes = format!(
        "{{ host = 'inner.test', {OUTSIDE} }}, {{ host = '*.corp.test', {OUTSIDE} }},
         {{ host = '[::1]', {OUTSIDE} }}, {{ methods = 'DELETE', {OUTSIDE} }},
         {{ query.do = 'drop', {OUTSIDE} }}, {{ headers.X-Debug = 'on', {OUTSIDE} }},
         {{ path = '/rpc', {OUTSIDE} }}, {{ path = '/rpc', query.call = 'ping', pool = 'web' }}"
    );
    let (ringway, backend) = start("", "", &routes).await;
    let mut client = ringway.connect().await;
    for host in ["INNER.test:81", "inner.test.", "inner.test..", "a.corp.test..", "[0::0:1]:1"] {
        assert_eq!(client.get("/", &[("host", host)]).await.status, 403, "{host}");
    }
    for host in ["%69nner.test", "%", "[:::::::::]"] {
        assert_eq!(ringway.get("/", &[("host", host)]).await.status, 400, "{host}");
    }
    assert_eq!(client.get("http://inner.test/", &[("host", "other.test")]).await.status, 403);
    assert_eq!(client.send("deLete", "/", &[], "").await.status, 403);
    for target in
        ["/?%64o=dr%6fp", "/?do=x&do=drop", "/?a;do=drop", "/?DO=drop", "/rpc?call=ping&call=x"]
    {
        assert_eq!(client.get(target, &[]).await.status, 403, "{target}");
    }
    for header in [("x_debug", "on"), ("x-debug", "off, ON")] {
        assert_eq!(client.get("/", &[header]).await.status, 403, "{header:?}");
    }
    assert!(backend.seen().is_empty());
    for target in ["/?do=keep", "/rpc?call=ping"] {
        assert_eq!(client.get(target, &[("x-debug", "off")]).await.status, 200, "{target}");
    }
}

#[tokio::test]
async fn a_last_resort_answer_leaves_encoded_paths_to_their_routes() {
    let routes = "{ respond = 404 }, { path_prefix = '/a%20b', pool = 'web' },
                  { path = '/c%2Fd', pool = 'web' }, { path = '/e', respond = 410 }";
    let (ringway, _backend) = start("", "", routes).await;
    for (target, status) in
        [("/a%20b/c%2Fd//e", 200), ("/c%2Fd", 200), ("/a%20b/../x", 404), ("/%65", 410)]
    {
        assert_eq!(ringway.get(target, &[]).await.status, status, "{target}");
    }
}

#[tokio::test]
async fn allow_goes_by_the_clients_address_as_far_as_it_is_believed() {
    let routes = format!(
        "{{ path = '/far', {OUTSIDE} }}, {{ path = '/near', allow = ['::1', '127.0.0.0/8'], pool = 'web' }}"
    );
    for (listener, far, near) in [("", 403, 200), ("trusted_proxies = '127.0.0.1'", 200, 403)] {
        let (ringway, _backend) = start(listener, "", &routes).await;
        for (target, status) in [("/far", far), ("/f%61r", far), ("/near", near), ("//near", near)]
        {
            let reply = ringway.get(target, &[("x-forwarded-for", "192.0.2.7")]).await;
            assert_eq!(reply.status, status, "{listener} {target}");
        }
        ringway
            .wait_for_metric("ringway_local_responses_total", &[("cause", "forbidden")], 2.0)
            .await;
    }
}

#[tokio::test]
async fn a_request_without_a_host_meets_the_guard_of_the_host_that_it_would_be_given() {
    for (host, status) in [("127.0.0.1", 403), ("other.test", 200)] {
        let (ringway, _backend) = start("", "", &format!("{{ host = '{host}', {OUTSIDE} }}")).await;
        let response = raw(ringway.address(), "GET / HTTP/1.0\r\n\r\n").await;
        assert_eq!(testkit::wire::statuses(&response), [status], "{host}");
    }
}
