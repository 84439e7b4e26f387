//! `[[listener]]`.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use http::HeaderName;
use ipnet::IpNet;

use super::access::Access;
use super::names::DefinedNames;
use super::redirect::Redirect;
use super::rules::HeaderRules;
use super::value::Value;
use super::{address, key, tls, upstreams};
use crate::tls::ServerTls;

const KEYS: &[&str] = &[
    "address",
    "name",
    "pool",
    "redirect",
    "allow",
    "deny",
    "request_headers",
    "response_headers",
    "decode_paths",
    "trusted_proxies",
    "client_ip_header",
    "proxy_protocol",
    "certificates",
    "client_ca",
    "max_connections",
    "max_header_size",
    "header_timeout",
    "idle_timeout",
    "max_streams",
    "keep_header_case",
    "half_close",
];

pub(crate) struct Listener {
    pub address: SocketAddr,
    /// The pool for requests that match no route.
    pub pool: Option<String>,
    /// Whether `pool` was not written, and is the only pool that there is.
    pub has_implied_pool: bool,
    /// The name by which routes refer to this listener.
    pub name: Option<String>,
    /// This redirects every request that no route naming this listener matches.
    pub redirect: Option<Redirect>,
    pub access: Access,
    pub rules: HeaderRules,
    pub decode_paths: bool,
    pub trusted_proxies: Vec<IpNet>,
    /// Where trusted proxies name the client, if not in `X-Forwarded-For`.
    pub client_ip_header: Option<HeaderName>,
    /// Removes `client_ip_header` from the requests of other peers, since upstreams may believe it.
    pub rules_for_untrusted: Option<HeaderRules>,
    pub proxy_protocol: bool,
    pub tls: Option<ServerTls>,
    pub max_connections: usize,
    pub max_header_size: usize,
    pub header_timeout: Duration,
    pub idle_timeout: Duration,
    /// The most concurrent streams on one HTTP/2 connection.
    pub max_streams: u32,
    pub keep_header_case: bool,
    pub half_close: bool,
}

impl Listener {
    /// Whether it passes every request to the routes and pools as it came.
    pub(crate) fn is_transparent(&self) -> bool {
        self.access.is_open() && self.rules.is_empty() && self.rules_for_untrusted.is_none()
    }

    pub(crate) fn trusts(&self, peer: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.contains(&peer))
    }
}

pub(super) fn read(value: Value, pools: &DefinedNames, has_routes: bool) -> Option<Listener> {
    let table = value.table(KEYS)?;
    let certificates = table.get("certificates").filter(|list| !list.items().is_empty());
    let address = table
        .required("address", "\"127.0.0.1:8080\"")
        .and_then(|value| value.parse(|text| address::listening(text, certificates.is_some())));
    let pool = match (table.get("pool"), table.get("redirect")) {
        (Some(name), _) if pools.is_false(name) => None,
        (Some(name), None) => pools.read(name),
        (Some(name), Some(_)) => name.refuse("`redirect` leaves no request for it; keep one"),
        (None, None) => pools.default_for(value, has_routes),
        (None, Some(_)) => None,
    };
    let trusted_proxies = table.or("trusted_proxies", Vec::new(), Value::networks);
    let proxy_protocol = table.or("proxy_protocol", false, Value::boolean);
    if proxy_protocol && trusted_proxies.is_empty() {
        value.warn("no PROXY header is believed until `trusted_proxies` lists its sender");
    }
    let client_ip_header = table.optional("client_ip_header", read_client_ip_header);
    if client_ip_header.is_some() && trusted_proxies.is_empty() {
        value.warn("`client_ip_header` is not believed until `trusted_proxies` lists its sender");
    }
    if table.get("pool").is_some_and(|name| pools.is_false(name))
        && !has_routes
        && table.get("redirect").is_none()
    {
        value.warn("with pool = false and no [[route]], every request gets 404");
    }
    let client_ca = table.get("client_ca");
    if let (Some(client_ca), None) = (client_ca, certificates) {
        client_ca.error("clients can show a certificate only over TLS; add `certificates`");
    }
    let count = |value: Value| value.integer(1..=10_000_000);
    let header_size = |value: Value| value.size(256..=1 << 20);
    Some(Listener {
        has_implied_pool: pool.is_some() && table.get("pool").is_none(),
        pool,
        name: table.optional("name", |value| value.parse(upstreams::name)),
        redirect: table.optional("redirect", |value| Redirect::read(value, &[])),
        access: Access::read(&table),
        rules: HeaderRules::read(&table, &[]),
        decode_paths: table.or("decode_paths", false, Value::boolean),
        trusted_proxies,
        rules_for_untrusted: client_ip_header.clone().map(HeaderRules::removing_from_request),
        client_ip_header,
        proxy_protocol,
        tls: certificates.and_then(|value| tls::read_server(value, client_ca)),
        max_connections: table.or("max_connections", 100_000, count) as usize,
        max_header_size: table.or("max_header_size", 64 << 10, header_size) as usize,
        header_timeout: table.or("header_timeout", Duration::from_secs(10), Value::timeout),
        idle_timeout: table.or("idle_timeout", Duration::from_secs(75), Value::timeout),
        max_streams: table.or("max_streams", 256, |value| value.integer(1..=10_000)),
        keep_header_case: table.or("keep_header_case", false, Value::boolean),
        half_close: table.or("half_close", false, Value::boolean),
        address: address?,
    })
}

fn read_client_ip_header(value: Value) -> Option<HeaderName> {
    let name = value.parse(key::header_name)?;
    match name.as_str() {
        "x-forwarded-for" => None,
        "forwarded" => {
            value.refuse("use a header whose value is an address, such as \"X-Real-IP\"")
        }
        _ => Some(name),
    }
}
