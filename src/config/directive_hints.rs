//! Hints for an unknown key that is a setting of another section, or a directive of nginx or
//! HAProxy.

use std::sync::LazyLock;

/// A test keeps the schema's keys equal to those that each section reads.
static SCHEMA: LazyLock<serde_json::Value> = LazyLock::new(|| {
    serde_json::from_str(include_str!("../../conf/ringway.schema.json")).unwrap_or_default()
});

/// Where the schema lists each section's keys, and what a hint calls that section.
const SECTIONS: [(&str, &str); 6] = [
    ("/definitions/server", "[server]"),
    ("/definitions/listener", "a [[listener]]"),
    ("/definitions/route", "a [[route]]"),
    ("/definitions/pool", "a [pool.NAME]"),
    ("/definitions/upstream/anyOf/1", "an entry of a pool's `upstreams`"),
    ("/definitions/health", "a pool's `health`"),
];

/// Each entry has directives, written with underscores for hyphens, and Ringway's equivalent.
const SETTINGS: &[(&[&str], &str)] = &[
    (&["listen", "bind", "frontend"], "[[listener]] with `address`"),
    (&["upstream", "backend"], "[pool.NAME] with `upstreams`"),
    (&["server", "servers"], "a pool's `upstreams`"),
    (&["proxy_pass", "grpc_pass", "use_backend", "default_backend"], "pool = \"NAME\""),
    (&["location", "acl", "path_beg", "path_reg"], "[[route]] with `path_prefix` or `path_regex`"),
    (&["server_name"], "a route's `host`, or `server_name` in a pool's `tls`"),
    (&["hash", "map", "hash_type"], "a pool's `key` and `placement`"),
    (&["ip_hash"], "a pool's key = \"client_ip\""),
    (&["least_conn", "leastconn"], "a pool's balance = \"least_load\""),
    (&["roundrobin"], "a pool's balance = \"round_robin\""),
    (&["hash_balance_factor"], "a pool's `max_load`, with 1.25 for 125"),
    (&["sticky", "stick", "stick_table", "cookie"], "a pool's `pin` or `learn`"),
    (&["slowstart"], "a pool's `slow_start`"),
    (&["down", "disabled"], "an upstream's drain = true"),
    (&["proxy_set_header", "http_request", "set_header"], "`request_headers`"),
    (&["add_header", "proxy_hide_header", "http_response"], "`response_headers`"),
    (&["return"], "a route's `redirect` or `respond`"),
    (&["rewrite", "replace_path"], "a route's `strip_prefix`, `replace_prefix` or `redirect`"),
    (&["deny"], "`allow` and `deny`, in a listener or a route"),
    (&["proxy_connect_timeout", "timeout_connect"], "a pool's `connect_timeout`"),
    (&["proxy_read_timeout", "timeout_server"], "a pool's `response_timeout`"),
    (&["proxy_send_timeout", "send_timeout", "timeout_tunnel"], "a pool's `stream_idle_timeout`"),
    (&["keepalive_timeout", "timeout_client"], "a listener's `idle_timeout`"),
    (&["client_header_timeout", "timeout_http_request"], "a listener's `header_timeout`"),
    (&["keepalive"], "nothing, as connections are always kept for `upstream_idle_timeout`"),
    (&["proxy_next_upstream", "redispatch"], "a pool's `retry_on`"),
    (&["proxy_next_upstream_tries", "retries"], "a pool's `attempts`"),
    (&["max_fails", "fail_timeout", "observe"], "a pool's `eject_on` and `health`"),
    (&["health_check", "httpchk", "http_check", "check"], "a pool's health = \"/healthz\""),
    (&["inter"], "`interval` in a pool's `health`"),
    (&["client_max_body_size"], "a pool's `max_body_size`"),
    (&["proxy_request_buffering", "http_buffer_request"], "a pool's `request_buffer`"),
    (&["large_client_header_buffers"], "a listener's `max_header_size`"),
    (&["worker_connections"], "a listener's `max_connections`"),
    (&["max_conns"], "a pool's `max_in_flight`"),
    (&["maxconn"], "a pool's `max_in_flight` for each upstream, or a listener's `max_connections`"),
    (&["timeout_queue", "queue"], "a pool's `queue_timeout`"),
    (&["worker_processes", "nbthread"], "`workers` in [server]"),
    (&["resolver", "resolvers"], "`nameservers` in [server]"),
    (&["server_template"], "an upstream's `discover` or `discover_srv`"),
    (&["ssl_certificate", "ssl_certificate_key", "crt"], "a listener's `certificates`"),
    (&["ssl_client_certificate", "ssl_verify_client"], "a listener's `client_ca`"),
    (&["ssl", "ca_file"], "a listener's `certificates`, or a pool's `tls`"),
    (&["set_real_ip_from", "forwardfor"], "a listener's `trusted_proxies`"),
    (&["real_ip_header"], "a listener's `client_ip_header` and `trusted_proxies`"),
    (&["accept_proxy"], "a listener's `proxy_protocol`"),
    (&["proxy_http_version", "proto"], "a pool's `protocol`"),
];

pub(super) fn for_unknown_key(key: &str) -> Option<String> {
    let has_key = |path| SCHEMA.pointer(path).is_some_and(|it| it["properties"].get(key).is_some());
    let sections: Vec<&str> =
        SECTIONS.iter().filter(|(path, _)| has_key(path)).map(|(_, name)| *name).collect();
    translate(key).or_else(|| {
        (!sections.is_empty()).then(|| format!("it belongs in {}", sections.join(" or ")))
    })
}

fn translate(key: &str) -> Option<String> {
    let word = key.to_ascii_lowercase().replace(['-', ' '], "_");
    let word = word.strip_prefix("option_").unwrap_or(&word);
    let (_, setting) = SETTINGS.iter().find(|(directives, _)| directives.contains(&word))?;
    Some(format!("for nginx's or HAProxy's `{key}`, Ringway has {setting}"))
}
