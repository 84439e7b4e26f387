//! `[pool.NAME]`.

use std::time::Duration;

use http::{HeaderName, header};

use super::address;
use super::balance::{Balance, Keyless, MissingKey};
use super::health::{ErrorSet, HealthCheck};
use super::hold::{Holding, OnMove};
use super::key::{self, KeySpec};
use super::learn::Learn;
use super::protocol::Protocol;
use super::rules::HeaderRules;
use super::tls::UpstreamTls;
use super::upstreams::{self, UpstreamEntry};
use super::value::{Section, Value};
use crate::ring::Placement;

const KEYS: &[&str] = &[
    "key",
    "missing_key",
    "balance",
    "on_move",
    "hold_for",
    "learn",
    "max_held_keys",
    "move_after",
    "wait_for_restart",
    "hold_group",
    "forget_on",
    "placement",
    "points_per_weight",
    "max_load",
    "spill_above",
    "max_in_flight",
    "queue_timeout",
    "slow_start",
    "protocol",
    "attempts",
    "retry_on",
    "eject_on",
    "connect_timeout",
    "response_timeout",
    "stream_idle_timeout",
    "upstream_idle_timeout",
    "max_body_size",
    "request_buffer",
    "upstream_header",
    "request_headers",
    "response_headers",
    "tls",
    "pin",
    "upstreams",
    "health",
];
const PROTOCOLS: &[(&str, Protocol)] = &[("http1", Protocol::Http1), ("http2", Protocol::Http2)];

pub(crate) struct Pool {
    pub name: String,
    pub key: KeySpec,
    /// In a pool that does not hash, this repeats `balance`.
    pub missing_key: MissingKey,
    pub balance: Balance,
    pub holding: Holding,
    pub placement: Placement,
    pub points_per_weight: u32,
    pub max_load: Option<MaxLoad>,
    pub max_in_flight: Option<u32>,
    pub queue_timeout: Duration,
    pub slow_start: Option<Duration>,
    pub protocol: Protocol,
    pub attempts: u32,
    pub retry_on: ErrorSet,
    pub eject_on: ErrorSet,
    pub connect_timeout: Duration,
    pub response_timeout: Duration,
    pub stream_idle_timeout: Duration,
    pub upstream_idle_timeout: Duration,
    pub max_body_size: Option<u64>,
    pub request_buffer: u64,
    pub upstream_header: Option<HeaderName>,
    pub rules: HeaderRules,
    pub tls: Option<UpstreamTls>,
    pub pin: Option<PinSettings>,
    pub upstreams: Vec<UpstreamEntry>,
    pub health: HealthCheck,
}

impl Pool {
    /// Whether it holds keys or pins clients, so that a failure must not move a request elsewhere.
    pub(crate) fn keeps_sessions(&self) -> bool {
        self.holding.on_move == OnMove::Hold || self.pin.is_some()
    }

    pub(crate) fn hold_group(&self) -> &str {
        self.holding.group.as_ref().unwrap_or(&self.name)
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct MaxLoad {
    pub factor: f64,
    pub spill_above: u64,
}

#[derive(Debug)]
pub(crate) struct PinSettings {
    pub cookie: String,
    pub ttl: Option<Duration>,
    pub same_site: SameSite,
    pub domain: Option<String>,
    pub partitioned: bool,
}

/// The variants' names are written into the cookie as they are.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SameSite {
    Lax,
    Strict,
    None,
}

pub(super) fn read(value: Value) -> Option<Pool> {
    let name = value.decoded(value.name).and_then(|name| value.accept(upstreams::name(name)));
    let table = value.table(KEYS)?;
    let points_per_weight = table.or("points_per_weight", 160, |value| value.integer(1..=10_000));
    let seconds = Duration::from_secs;
    let balance =
        table.or("balance", Balance::Hash, |value| value.one_of(&Balance::ALL, Balance::name));
    let mut key = table.or("key", KeySpec::default(), KeySpec::read);
    let holding = Holding::read(&table, &key);
    if balance != Balance::Hash {
        key = key_to_hold(&table, key, &holding, balance);
    }
    Some(Pool {
        request_buffer: read_request_buffer(&table, &key),
        holding,
        key,
        missing_key: match balance {
            Balance::Hash => table.or("missing_key", MissingKey::ClientIp, |value| {
                value.one_of(&MissingKey::ALL, MissingKey::name)
            }),
            Balance::Keyless(keyless) => MissingKey::Keyless(keyless),
        },
        balance,
        rules: HeaderRules::read(&table, &[]),
        placement: table.or("placement", Placement::Ring, |value| {
            value.one_of(&Placement::ALL, Placement::name)
        }),
        points_per_weight,
        max_load: read_max_load(&table),
        max_in_flight: table.optional("max_in_flight", |value| value.integer(1..=1_000_000)),
        queue_timeout: table.or("queue_timeout", seconds(10), |value| {
            if table.get("max_in_flight").is_none() {
                value.warn("this does nothing until `max_in_flight` is set");
            }
            value.timeout()
        }),
        slow_start: table.optional("slow_start", Value::duration).filter(|ramp| !ramp.is_zero()),
        protocol: table.or("protocol", Protocol::Http1, |value| value.choice(PROTOCOLS)),
        attempts: table.or("attempts", 3, |value| value.integer(1..=100)),
        retry_on: table.or("retry_on", ErrorSet::default(), ErrorSet::read),
        eject_on: table.or("eject_on", ErrorSet::default(), ErrorSet::read),
        connect_timeout: table.or("connect_timeout", seconds(2), Value::timeout),
        response_timeout: table.or("response_timeout", seconds(60), Value::timeout),
        stream_idle_timeout: table.or("stream_idle_timeout", seconds(3600), Value::timeout),
        upstream_idle_timeout: table.or("upstream_idle_timeout", seconds(60), Value::duration),
        max_body_size: table.optional("max_body_size", |value| value.size(1..=1 << 50)),
        upstream_header: table.optional("upstream_header", read_upstream_header),
        tls: table.optional("tls", UpstreamTls::read),
        pin: table.optional("pin", read_pin),
        health: table.or("health", HealthCheck::default(), HealthCheck::read),
        upstreams: upstreams::read(&table, points_per_weight)?,
        name: name?,
    })
}

/// Returns the key of a pool that does not hash. Such a pool uses a key only to send later requests
/// to the upstream that got the first.
fn key_to_hold(table: &Section, given: KeySpec, holding: &Holding, balance: Balance) -> KeySpec {
    let setting = format!("balance = \"{}\"", balance.name());
    let bound = table.get("max_load").filter(|_| balance == Balance::Keyless(Keyless::LeastLoad));
    for unused in [table.get("missing_key"), table.get("placement"), bound].into_iter().flatten() {
        unused.warn(format!("this does nothing with {setting}"));
    }
    let key = match table.get("key") {
        Some(_) if holding.on_move == OnMove::Hold => given,
        Some(key) => {
            key.error(format!(
                "a pool with {setting} has no key; delete one, or use `missing_key` or on_move = \"hold\""
            ));
            given
        }
        None => KeySpec(holding.learn.iter().filter_map(Learn::returned_in).collect()),
    };
    if let Some(holds) = table.get("learn").or(table.get("on_move"))
        && holding.on_move != OnMove::Follow
        && key.0.is_empty()
    {
        holds.error(format!("a pool with {setting} has no key; add `key`, or delete this"));
    }
    key
}

fn read_request_buffer(table: &Section, key: &KeySpec) -> u64 {
    let reads_body = key.body_parts().next().is_some();
    let size = |value: Value| match value.size(0..=64 << 20)? {
        0 if reads_body => {
            value.refuse("a `json:` or `form:` key needs the body; use a size such as \"1MiB\"")
        }
        size => Some(size),
    };
    table.or("request_buffer", if reads_body { 1 << 20 } else { 0 }, size)
}

fn read_max_load(table: &Section) -> Option<MaxLoad> {
    let spill_above = table.or("spill_above", 8, |value| value.integer(0..=1_000_000)).into();
    let Some(value) = table.get("max_load") else {
        table.get("spill_above")?.warn("this does nothing until `max_load` is set");
        return None;
    };
    match value.number()? {
        factor if factor > 1.0 => Some(MaxLoad { factor, spill_above }),
        factor => value.refuse(format!("use a number above 1, such as 1.25, not {factor}")),
    }
}

fn read_upstream_header(value: Value) -> Option<HeaderName> {
    match value.parse(key::header_name)? {
        header::CONTENT_LENGTH
        | header::TRANSFER_ENCODING
        | header::CONNECTION
        | header::UPGRADE
        | header::SET_COOKIE => value.refuse("HTTP needs this header; use one like \"X-Upstream\""),
        name => Some(name),
    }
}

fn read_pin(value: Value) -> Option<PinSettings> {
    let usual = PinSettings {
        cookie: "ringway".to_owned(),
        ttl: None,
        same_site: SameSite::Lax,
        domain: None,
        partitioned: false,
    };
    if let Some(is_on) = value.raw().as_bool() {
        return is_on.then_some(usual);
    }
    if let Some(name) = value.raw().as_str() {
        return value.refuse(format!("write pin = true, or pin = {{ cookie = {name:?} }}"));
    }
    let table = value.table(&["cookie", "ttl", "same_site", "domain", "partitioned"])?;
    let partitioned = table.or("partitioned", false, Value::boolean);
    // A partitioned cookie is for pages inside other sites, which get only `SameSite=None` cookies.
    let same_site = if partitioned { SameSite::None } else { usual.same_site };
    let sites = [("lax", SameSite::Lax), ("strict", SameSite::Strict), ("none", SameSite::None)];
    // Browsers ignore a dot before a domain, and refuse one after it.
    let domain = |text: &str| address::dns_name(text.trim_matches('.'));
    let ttl = |value: Value| match value.duration()? {
        short if short.as_secs() == 0 => value.refuse("use at least \"1s\", or leave it out"),
        ttl => Some(ttl),
    };
    Some(PinSettings {
        cookie: table.or("cookie", usual.cookie, |value| value.parse(key::cookie_name)),
        ttl: table.optional("ttl", ttl),
        same_site: table.or("same_site", same_site, |value| value.choice(&sites)),
        domain: table.optional("domain", |value| value.parse(domain)),
        partitioned,
    })
}
