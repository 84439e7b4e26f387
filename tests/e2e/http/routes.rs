//! Routes by host and path prefix.

use std::fmt::Write;

use testkit::*;

#[tokio::test]
async fn the_most_specific_host_wins_and_then_the_longest_prefix() {
    let routes = [
        ("web", "path_prefix = \"/v1\""),
        ("deep", "path_prefix = \"/v1/deep/\""),
        ("wild", "host = \"*.site.test\""),
        ("exact", "host = \"api.site.test\"\npath_prefix = \"/v1\""),
    ];
    let backends = routes.map(|(pool, _)| Backend::start(pool));
    let mut text = config("", &Backend::upstreams(&backends[..1]));
    for backend in &backends[1..] {
        writeln!(text, "[pool.{}]\n{}", backend.name, Backend::upstreams([backend])).unwrap();
    }
    for (pool, rule) in routes {
        writeln!(text, "[[route]]\npool = \"{pool}\"\n{rule}").unwrap();
    }
    let ringway = Ringway::start(&text).await;
    for mut client in [ringway.connect().await, Connection::http2(ringway.address()).await] {
        for (host, target, pool) in [
            ("x", "/v1", Some("web")),
            ("x", "/v1?q", Some("web")),
            ("x", "/v1/deeper", Some("web")),
            ("x", "/v1/deep", Some("deep")),
            ("x", "/v10", None),
            ("x", "/V1", None),
            ("site.test", "/", None),
            ("a.b.site.test", "/v1/deep", Some("wild")),
            ("API.Site.Test.:8443", "/v1/deep", Some("exact")),
            ("api.site.test", "/other", Some("wild")),
        ] {
            let reply = client.get(target, &[("host", host)]).await;
            assert_eq!((reply.status != 404).then(|| reply.text()), pool, "{host}{target}");
            assert_eq!(reply.header("proxy-status").is_some(), pool.is_none());
        }
    }
}

#[tokio::test]
async fn pools_that_share_an_address_keep_separate_health() {
    let backend = Backend::start("a");
    let upstreams = Backend::upstreams([&backend]);
    let pools = format!(
        "{upstreams}\n[pool.strict]\n{upstreams}\nhealth = {{ path = \"/healthz\" }}\n\
         [[route]]\npath_prefix = \"/strict\"\npool = \"strict\""
    );
    backend.set_healthy(false);
    let ringway = Ringway::start(&config("pool = \"web\"", &pools)).await;
    ringway.wait_for_metric("ringway_upstream_healthy", &[("pool", "strict")], 0.0).await;
    ringway.wait_for_metric("ringway_upstream_healthy", &[("pool", "web")], 1.0).await;
    assert_eq!(ringway.get("/unrouted", &[]).await.text(), "a");
}
