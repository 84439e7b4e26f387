//! `[pool.NAME.health]`, and the values of `retry_on` and `eject_on`.

use std::time::Duration;

use http::uri::{Authority, PathAndQuery};
use http::{Method, StatusCode};

use super::value::{Section, Value};

const KEYS: &[&str] =
    &["path", "grpc", "port", "host", "method", "expect", "interval", "timeout", "fall", "rise"];

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct HealthCheck {
    pub probe: Probe,
    /// `None` means the port that the upstream serves on.
    pub port: Option<u16>,
    pub host: Option<Authority>,
    pub interval: Duration,
    pub timeout: Duration,
    pub fall: u32,
    pub rise: u32,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Probe {
    Connect,
    Request {
        method: Method,
        path: PathAndQuery,
        expect: Expect,
    },
    /// The service to ask `grpc.health.v1` about.
    Grpc(String),
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Expect {
    /// An empty list accepts any 2xx or 3xx.
    pub statuses: Vec<StatusCode>,
    pub body: Option<String>,
}

/// The value of `retry_on` or `eject_on`.
#[derive(Debug, Default)]
pub(crate) struct ErrorSet {
    pub timeout: bool,
    pub statuses: Vec<StatusCode>,
}

impl Default for HealthCheck {
    fn default() -> Self {
        let interval = Duration::from_secs(2);
        let timeout = Duration::from_secs(1);
        Self { probe: Probe::Connect, port: None, host: None, interval, timeout, fall: 2, rise: 2 }
    }
}

impl HealthCheck {
    pub(super) fn read(value: Value) -> Option<Self> {
        if value.raw().is_str() {
            let path = value.parse(parse_path)?;
            let probe = Probe::Request { method: Method::GET, path, expect: Expect::default() };
            return Some(Self { probe, ..Self::default() });
        }
        let default = Self::default();
        let table = value.table(KEYS)?;
        let host = |text: &str| {
            let hint = |_| format!("{text:?} is not a host; write it like \"app.internal\"");
            text.parse().map_err(hint)
        };
        Some(Self {
            probe: read_probe(&table).unwrap_or(Probe::Connect),
            port: table.optional("port", |value| value.integer(1..=65_535)).map(|port| port as u16),
            host: table.optional("host", |value| value.parse(host)),
            interval: table.or("interval", default.interval, Value::timeout),
            timeout: table.or("timeout", default.timeout, Value::timeout),
            fall: table.or("fall", default.fall, |value| value.integer(1..=1000)),
            rise: table.or("rise", default.rise, |value| value.integer(1..=1000)),
        })
    }
}

fn parse_path(text: &str) -> Result<PathAndQuery, String> {
    let path = text.parse().ok().filter(|_| text.starts_with('/'));
    path.ok_or_else(|| format!("{text:?} is not a path; write it like \"/healthz\""))
}

fn read_probe(table: &Section) -> Option<Probe> {
    let Some(path) = table.get("path") else {
        for needless in ["method", "expect"].into_iter().filter_map(|name| table.get(name)) {
            needless.error("this is for a check with a `path`; add one, or delete this");
        }
        if let (Some(host), None) = (table.get("host"), table.get("grpc")) {
            host.warn(
                "this does nothing until `path` is set, since a check is then only a connect",
            );
        }
        let service = |value: Value| match value.raw().as_bool() {
            Some(true) => Some(String::new()),
            _ => value.text().map(str::to_owned),
        };
        return table.optional("grpc", service).map(Probe::Grpc);
    };
    if let Some(grpc) = table.get("grpc") {
        grpc.error("a check has either `path` or `grpc`; keep one");
    }
    let path = path.parse(parse_path);
    let methods = [Method::GET, Method::HEAD, Method::OPTIONS, Method::POST];
    let methods: Vec<_> = methods.iter().map(|method| (method.as_str(), method)).collect();
    let method = table.or("method", &Method::GET, |value| value.choice(&methods)).clone();
    let expect = table.or("expect", Expect::default(), |value| {
        let table = value.table(&["status", "body"])?;
        if let (Some(body), &Method::HEAD) = (table.get("body"), &method) {
            body.error("the answer to HEAD has no body; use method = \"GET\"");
        }
        Some(Expect {
            statuses: table.or("status", Vec::new(), |list| list.list(|it| read_status(it, 200))),
            body: table.optional("body", Value::text).map(str::to_owned),
        })
    });
    Some(Probe::Request { method, path: path?, expect })
}

impl ErrorSet {
    pub(crate) fn is_empty(&self) -> bool {
        !self.timeout && self.statuses.is_empty()
    }

    pub(super) fn read(value: Value) -> Option<Self> {
        let mut errors = Self::default();
        value.list(|item| {
            match item.raw().as_str().map(str::trim) {
                Some(word) if word.eq_ignore_ascii_case("timeout") => errors.timeout = true,
                Some(word) if word.parse::<u16>().is_err() => {
                    return item
                        .refuse(format!("{word:?} is not \"timeout\" or a status, such as 503"));
                }
                _ => errors.statuses.push(read_status(item, 400)?),
            }
            Some(())
        })?;
        Some(errors)
    }
}

fn read_status(value: Value, least: u32) -> Option<StatusCode> {
    StatusCode::from_u16(value.integer(least..=599)? as u16).ok()
}
