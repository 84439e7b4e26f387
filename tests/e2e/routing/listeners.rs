//! A listener's settings that apply to every request, whatever its route.

use super::*;

#[tokio::test]
async fn with_pool_false_only_routed_requests_reach_the_only_pool() {
    let (ringway, backend) = start("pool = false", "", "{ path = '/a', pool = 'web' }").await;
    assert_eq!(ringway.get("/a", &[]).await.status, 200);
    assert_eq!(ringway.get("/b", &[]).await.status, 404);
    assert_eq!(backend.seen().len(), 1);
}

#[tokio::test]
async fn deny_wins_over_allow_and_no_route_lifts_a_listeners() {
    let listener = "trusted_proxies = '127.0.0.1'\nallow = '192.0.2.0/24'\ndeny = '192.0.2.9'";
    let routes = "{ path = '/open', allow = '0.0.0.0/0', pool = 'web' },
                  { path = '/fixed', respond = 204 },
                  { path = '/most', deny = '192.0.2.1', pool = 'web' }";
    let (ringway, _backend) = start(listener, "", routes).await;
    let (without_routes, _backend) = start(listener, "", "").await;
    for (client, statuses) in [
        ("192.0.2.1", [200, 200, 204, 403, 403]),
        ("192.0.2.2", [200, 200, 204, 200, 200]),
        ("192.0.2.9", [403; 5]),
        ("198.51.100.1", [403; 5]),
    ] {
        let headers = [("x-forwarded-for", client)];
        for (target, status) in
            ["/", "/open", "/fixed", "/most", "//m%6fst"].into_iter().zip(statuses)
        {
            assert_eq!(ringway.get(target, &headers).await.status, status, "{client} {target}");
        }
        assert_eq!(without_routes.get("/", &headers).await.status, statuses[0], "{client}");
    }
}

#[tokio::test]
async fn a_listeners_rules_run_first_and_cover_ringways_own_responses() {
    let adding =
        |name| format!("request_headers.add.X-By = '{name}'\nresponse_headers.add.X-By = '{name}'");
    let routes =
        format!("{{ path = '/a', pool = 'web', {} }}", adding("route").replace('\n', ", "));
    let listener = format!("pool = false\n{}", adding("listener"));
    let (ringway, backend) = start(&listener, &adding("pool"), &routes).await;
    assert_eq!(lines(&ringway.get("/a", &[]).await.headers, "x-by"), ["listener", "pool", "route"]);
    assert_eq!(lines(&last_seen(&backend).head.headers, "x-by"), ["listener", "pool", "route"]);
    assert_eq!(lines(&ringway.get("/unrouted", &[]).await.headers, "x-by"), ["listener"]);
    for (access, status) in [("", 200), ("deny = '127.0.0.1'", 403)] {
        let (ringway, _backend) = start(&format!("{access}\n{}", adding("listener")), "", "").await;
        let reply = ringway.get("/", &[]).await;
        assert_eq!((reply.status, reply.header("x-by")), (status, Some("listener")));
    }
}

#[tokio::test]
async fn client_ip_header_is_believed_and_forwarded_only_from_a_trusted_proxy() {
    let pool = "response_headers.set.X-Client = '{client_ip}'";
    for (trusted, sent, client, is_forwarded) in [
        ("127.0.0.1", "2001:DB8::7", "2001:db8::7", true),
        ("127.0.0.1", "nonsense", "127.0.0.1", true),
        ("127.0.0.2", "192.0.2.7", "127.0.0.1", false),
    ] {
        let listener =
            format!("client_ip_header = 'CF-Connecting-IP'\ntrusted_proxies = '{trusted}'");
        let (ringway, backend) = start(&listener, pool, "").await;
        let headers = [("cf-connecting-ip", sent), ("x-forwarded-for", "192.0.2.1")];
        assert_eq!(ringway.get("/", &headers).await.header("x-client"), Some(client));
        assert_eq!(last_seen(&backend).head.headers.contains_key("cf-connecting-ip"), is_forwarded);
        assert_eq!(ringway.get("/", &headers[1..]).await.header("x-client"), Some("127.0.0.1"));
    }
}

#[tokio::test]
async fn decode_paths_changes_what_matches_and_not_what_is_forwarded() {
    let routes = "{ path = ['/~ann', '/caf%C3%A9'], pool = 'web' },
                  { path_prefix = '/a%20b', replace_prefix = '/c', pool = 'web' },
                  { path_regex = '^/old/(.*)', redirect = '/new/{1}' }";
    let (decoding, backend) = start("pool = false\ndecode_paths = true", "", routes).await;
    let (plain, _backend) = start("pool = false", "", routes).await;
    for (target, forwarded) in
        [("/%7Eann", "/%7Eann"), ("/caf%c3%a9", "/caf%c3%a9"), ("/%61%20%62/%78?%79", "/c/%78?%79")]
    {
        assert_eq!(plain.get(target, &[]).await.status, 404, "{target}");
        assert_eq!(decoding.get(target, &[]).await.status, 200, "{target}");
        assert_eq!(last_seen(&backend).head.uri, forwarded);
    }
    for target in ["/a%20b%2Fx", "/%257Eann"] {
        assert_eq!(decoding.get(target, &[]).await.status, 404, "{target}");
    }
    let moved = decoding.get("/%6Fld/a%3F%2f%0Ab", &[]).await;
    assert_eq!(moved.header("location"), Some("/new/a%3F%2f%0Ab"));
}

#[tokio::test]
async fn a_partitioned_pin_is_one_that_browsers_send_from_another_sites_frame() {
    for (more, ending) in [("", "None"), (", same_site = 'lax'", "Lax")] {
        let (ringway, _backend) =
            start("", &format!("pin = {{ partitioned = true{more} }}"), "").await;
        let reply = ringway.get("/", &[]).await;
        let cookie = reply.header("set-cookie").unwrap();
        assert!(cookie.ends_with(&format!("SameSite={ending}; Secure; Partitioned")), "{cookie}");
    }
}

#[tokio::test]
async fn plan_names_each_of_these_settings() {
    let text = |listener: &str, pool: &str, route: &str| {
        let pool = format!("upstreams = '127.0.0.1:1'\n{pool}");
        format!(
            "route = {{ path = ['/a', '/b'], pool = 'web'{route} }}\n{}",
            config(listener, &pool)
        )
    };
    let directory = tempfile::tempdir().unwrap();
    let learn = "learn = { source = 'body', regex = 'a(.)' }";
    std::fs::write(directory.path().join("old.toml"), text("", learn, "")).unwrap();
    for (new, note) in [
        (text("pool = false", learn, ""), "pool changes from web to none"),
        (text("allow = '::1'", learn, ""), "allow changes"),
        (text("deny = '::1'", learn, ""), "deny changes"),
        (text("decode_paths = true", learn, ""), "decode_paths changes"),
        (text("client_ip_header = 'X-Real-IP'", learn, ""), "client_ip_header changes"),
        (text("", learn, ", deny = '::1'"), "deny changes"),
        (text("", &learn.replace("a(.)", "b(.)"), ""), "learn changes"),
        (
            text("", &format!("{learn}\nkey = {{ source = 'client_ip', lowercase = true }}"), ""),
            "to client_ip (lowercase)",
        ),
    ] {
        std::fs::write(directory.path().join("new.toml"), new).unwrap();
        let said = stdout(run(directory.path(), &["plan", "old.toml", "new.toml"], b"").await);
        assert_eq!(said.matches(note).count(), 1, "{said}");
    }
}
