//! Lists of hosts and paths, and `replace_prefix`.

use super::*;

#[tokio::test]
async fn each_entry_of_a_list_matches_with_its_own_precedence() {
    let routes = "{ host = ['a.test', '*.b.test', 'A.test'], path_prefix = ['/x', '/y/z'], strip_prefix = true, pool = 'web' },
                  { host = 'a.test', path_prefix = ['/y', '/x/gone'], respond = 410 }";
    let (ringway, backend) = start("pool = false", "", routes).await;
    for (host, target, status) in [
        ("a.test", "/x/1", 200),
        ("a.test", "/y/z/1", 200),
        ("c.b.test", "/y/z/1", 200),
        ("a.test", "/y/1", 410),
        ("a.test", "/x/gone", 410),
        ("b.test", "/x/1", 404),
    ] {
        assert_eq!(ringway.get(target, &[("host", host)]).await.status, status, "{host}{target}");
    }
    assert!(backend.seen().iter().all(|seen| seen.head.uri == "/1"));
}

#[tokio::test]
async fn a_prefix_is_replaced_with_exactly_one_slash_before_the_rest() {
    let routes = "{ path_prefix = '/a', replace_prefix = '/app', pool = 'web' },
                  { path_prefix = '/b/', replace_prefix = '/app/', pool = 'web' },
                  { path_prefix = '/c', replace_prefix = '/', pool = 'web' },
                  { path_prefix = '/', replace_prefix = '/root', pool = 'web' }";
    let (ringway, backend) = start("", "", routes).await;
    for mut client in both_versions(&ringway).await {
        for (target, forwarded) in [
            ("/a", "/app"),
            ("/a?q", "/app?q"),
            ("/a/", "/app/"),
            ("/a/x%20y?q", "/app/x%20y?q"),
            ("/b", "/app/"),
            ("/b/x", "/app/x"),
            ("/c", "/"),
            ("/c/x", "/x"),
            ("/ab", "/root/ab"),
        ] {
            client.get(target, &[]).await;
            assert_eq!(last_seen(&backend).head.uri, forwarded, "{target}");
        }
    }
}

#[tokio::test]
async fn guards_apply_to_where_a_replaced_prefix_leads() {
    let routes = "{ path_prefix = '/api/v1', replace_prefix = '/app', pool = 'web' },
                  { path_prefix = ['/api/v1/inner', '/admin'], respond = 403 }";
    let (ringway, _backend) = start("", "", routes).await;
    for (target, status) in
        [("/api/v1/../app/inner", 403), ("/api/v1/../admin", 403), ("/api/v1/x/../admin", 200)]
    {
        assert_eq!(ringway.get(target, &[]).await.status, status, "{target}");
    }
}
