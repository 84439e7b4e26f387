//! `[[route]]`.

use std::net::{IpAddr, Ipv6Addr};
use std::path::PathBuf;

use bytes::Bytes;
use http::StatusCode;
use ipnet::IpNet;

use super::address;
use super::conditions::Conditions;
use super::names::Names;
use super::pattern::Pattern;
use super::redirect::Redirect;
use super::rules::HeaderRules;
use super::value::{Section, Value};

const KEYS: &[&str] = &[
    "listeners",
    "host",
    "path",
    "path_prefix",
    "path_regex",
    "methods",
    "query",
    "headers",
    "pool",
    "redirect",
    "respond",
    "allow",
    "strip_prefix",
    "request_headers",
    "response_headers",
];

pub struct Route {
    pub file: PathBuf,
    pub line: usize,
    pub host: HostPattern,
    pub path: PathPattern,
    pub conditions: Conditions,
    pub action: Action,
    /// `None` allows every client.
    pub allow: Option<Vec<IpNet>>,
    pub strip_prefix: bool,
    pub rules: HeaderRules,
}

pub enum Action {
    Pool(String),
    Redirect(Redirect),
    Respond { status: StatusCode, body: Bytes },
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum PathPattern {
    Exact(String),
    Regex(Pattern),
    /// The prefix has no final slash, so the one that matches every path is empty.
    Prefix(String),
}

impl Route {
    /// Whether the route keeps some requests away from upstreams. See `route/guard.rs`.
    pub fn is_guard(&self) -> bool {
        self.allow.is_some() || matches!(self.action, Action::Respond { .. })
    }

    pub fn allows(&self, client: IpAddr) -> bool {
        self.allow.as_ref().is_none_or(|all| all.iter().any(|network| network.contains(&client)))
    }

    /// The prefix that is removed from the path before the request is forwarded.
    pub fn stripped_prefix(&self) -> Option<&str> {
        match &self.path {
            PathPattern::Prefix(prefix) if self.strip_prefix => Some(prefix),
            _ => None,
        }
    }

    pub(super) fn only_names_a_pool(&self) -> bool {
        matches!(self.action, Action::Pool(_))
            && self.allow.is_none()
            && !self.strip_prefix
            && self.rules.is_empty()
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum HostPattern {
    Any,
    Exact(String),
    /// `*.example.com`, held as `.example.com`.
    Suffix(String),
}

pub(super) fn read(value: Value, pools: &Names, listeners: &Names) -> Option<Route> {
    let table = value.table(KEYS)?;
    let host = table.get("host").map_or(Some(HostPattern::Any), |host| host.parse(parse_host));
    let path = read_path(&table);
    let groups = match &path {
        Some(PathPattern::Regex(regex)) => regex.captures_len() - 1,
        Some(_) => 0,
        // The path's error is recorded. Accept any group, so that templates add no errors of their
        // own.
        None => usize::MAX,
    };
    let conditions = Conditions::read(&table, listeners);
    let action = read_action(&table, pools, groups);
    let strip_prefix = table.or("strip_prefix", false, Value::boolean);
    let stripping = table.get("strip_prefix").filter(|_| strip_prefix);
    if let (Some(stripping), None) = (stripping, table.get("path_prefix")) {
        stripping.error("there is no prefix to strip; add `path_prefix`");
    }
    if matches!(action, Some(Action::Redirect(_) | Action::Respond { .. })) {
        for unused in stripping.into_iter().chain(table.get("request_headers")) {
            unused.error("this route sends nothing upstream; delete the setting, or use `pool`");
        }
    }
    let (file, line) = value.file_and_line();
    Some(Route {
        file: file.to_owned(),
        line,
        allow: table.optional("allow", Value::networks),
        strip_prefix,
        rules: HeaderRules::read(&table, groups),
        host: host?,
        path: path?,
        conditions: conditions?,
        action: action?,
    })
}

fn read_path(table: &Section) -> Option<PathPattern> {
    match (table.get("path"), table.get("path_prefix"), table.get("path_regex")) {
        (None, None, None) => Some(PathPattern::Prefix(String::new())),
        (Some(path), None, None) => Some(PathPattern::Exact(path.parse(parse_path)?.to_owned())),
        (None, Some(prefix), None) => {
            Some(PathPattern::Prefix(prefix.parse(parse_path)?.trim_end_matches('/').to_owned()))
        }
        (None, None, Some(regex)) => Pattern::read(regex).map(PathPattern::Regex),
        _ => table.at.refuse("give only one of `path`, `path_prefix` and `path_regex`"),
    }
}

fn read_action(table: &Section, pools: &Names, groups: usize) -> Option<Action> {
    match (table.get("pool"), table.get("redirect"), table.get("respond")) {
        (Some(pool), None, None) => pools.read(pool).map(Action::Pool),
        (None, Some(to), None) => Redirect::read(to, groups).map(Action::Redirect),
        (None, None, Some(answer)) => read_respond(answer),
        (None, None, None) => {
            table.at.refuse("`pool` is missing; add pool = \"NAME\", or `redirect` or `respond`")
        }
        _ => table.at.refuse("give only one of `pool`, `redirect` and `respond`"),
    }
}

fn read_respond(value: Value) -> Option<Action> {
    let status = |value: Value| StatusCode::from_u16(value.integer(200..=599)? as u16).ok();
    let is_number = |text: &str| text.trim().parse::<u16>().is_ok();
    if value.raw().is_integer() || value.raw().as_str().is_some_and(is_number) {
        return Some(Action::Respond { status: status(value)?, body: Bytes::new() });
    }
    if !value.raw().is_table() {
        return value.refuse("write it like { status = 410, body = \"gone\" }");
    }
    let table = value.table(&["status", "body"])?;
    let status = table.or("status", StatusCode::OK, status);
    // The spaces and line ends around a body are part of it.
    let body = table.or("body", "", |body| body.text().and(body.raw().as_str()));
    if !body.is_empty() && matches!(status.as_u16(), 204 | 205 | 304) {
        return value.refuse(format!("a {} has no body; delete `body`", status.as_u16()));
    }
    Some(Action::Respond { status, body: body.to_owned().into() })
}

fn parse_host(text: &str) -> Result<HostPattern, String> {
    let name = |text: &str| address::dns_name(text.strip_suffix('.').unwrap_or(text));
    let bracketed = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    match text.strip_prefix("*.") {
        Some(parent) => Ok(HostPattern::Suffix(format!(".{}", name(parent)?))),
        None if text == "*" => Ok(HostPattern::Any),
        None if bracketed.is_some_and(|ip| ip.parse::<Ipv6Addr>().is_ok()) => {
            Ok(HostPattern::Exact(text.to_ascii_lowercase()))
        }
        None if text.contains([':', '/', '*']) => Err(format!(
            "{text:?} is not a host; write \"example.com\" or \"*.example.com\", without a port"
        )),
        None => name(text).map(HostPattern::Exact),
    }
}

fn parse_path(text: &str) -> Result<&str, String> {
    if !text.starts_with('/') {
        return Err(format!("{text:?} does not start with a slash; write \"/{text}\""));
    }
    if text.contains(|c: char| !c.is_ascii_graphic() || "?#*".contains(c)) {
        return Err(format!(
            "{text:?} is not a path; write it as clients send it (percent-encoded), \
             without a query or a wildcard"
        ));
    }
    Ok(text)
}
