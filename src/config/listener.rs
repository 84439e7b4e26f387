//! `[[listener]]`.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;

use super::names::Names;
use super::redirect::Redirect;
use super::value::Value;
use super::{address, tls, upstreams};
use crate::tls::ServerTls;

const KEYS: &[&str] = &[
    "address",
    "name",
    "pool",
    "redirect",
    "trusted_proxies",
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

pub struct Listener {
    pub address: SocketAddr,
    /// The pool for requests that match no route.
    pub pool: Option<String>,
    /// The name by which routes refer to this listener.
    pub name: Option<String>,
    /// This redirects every request that no route naming this listener matches.
    pub redirect: Option<Redirect>,
    pub trusted_proxies: Vec<IpNet>,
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
    pub fn trusts(&self, peer: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.contains(&peer))
    }
}

pub(super) fn read(value: Value, pools: &Names, has_routes: bool) -> Option<Listener> {
    let table = value.table(KEYS)?;
    let certificates = table.get("certificates").filter(|list| !list.items().is_empty());
    let address = table
        .required("address", "\"127.0.0.1:8080\"")
        .and_then(|value| value.parse(|text| address::listening(text, certificates.is_some())));
    let pool = match (table.get("pool"), table.get("redirect")) {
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
    let client_ca = table.get("client_ca");
    if let (Some(client_ca), None) = (client_ca, certificates) {
        client_ca.error("clients can show a certificate only over TLS; add `certificates`");
    }
    let count = |value: Value| value.integer(1..=10_000_000);
    let header_size = |value: Value| value.size(256..=1 << 20);
    Some(Listener {
        pool,
        name: table.optional("name", |value| value.parse(upstreams::name)),
        redirect: table.optional("redirect", |value| Redirect::read(value, 0)),
        trusted_proxies,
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
