//! `[[route]]`.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::hash::Hash;
use std::net::Ipv6Addr;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use http::uri::PathAndQuery;

use super::access::Access;
use super::address;
use super::conditions::{Conditions, any_of};
use super::names::DefinedNames;
use super::pattern::Pattern;
use super::redirect::Redirect;
use super::rules::HeaderRules;
use super::template::CaptureNames;
use super::value::{Section, Value};

/// This bounds the memory that a short file can take by multiplying lists.
pub(super) const MAX_COMBINATIONS: usize = 100_000;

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
    "deny",
    "strip_prefix",
    "replace_prefix",
    "request_headers",
    "response_headers",
];

/// A `[[route]]` with lists of hosts or paths becomes one of these for each combination.
#[derive(Clone)]
pub(crate) struct Route {
    pub file: PathBuf,
    pub line: usize,
    pub host: HostPattern,
    pub path: PathPattern,
    pub conditions: Conditions,
    pub action: Action,
    pub access: Access,
    /// What replaces `path_prefix` in the path that is forwarded. It is empty for `strip_prefix`.
    pub new_prefix: Option<Arc<str>>,
    pub rules: Arc<HeaderRules>,
}

#[derive(Clone)]
pub(crate) enum Action {
    Pool(String),
    Redirect(Redirect),
    Respond { status: StatusCode, body: Bytes },
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum PathPattern {
    Exact(String),
    Regex(Pattern),
    /// The prefix has no final slash, so the one that matches every path is empty.
    Prefix(String),
}

impl PathPattern {
    pub(crate) fn regex(&self) -> Option<&Pattern> {
        match self {
            Self::Regex(regex) => Some(regex),
            _ => None,
        }
    }
}

impl Route {
    /// Whether the route keeps some requests away from upstreams. See `route/guard.rs`.
    pub(crate) fn is_guard(&self) -> bool {
        !self.access.is_open() || matches!(self.action, Action::Respond { .. })
    }

    /// The sort key of a route: the least is tried first. Routes with equal keys keep the order of
    /// the files.
    pub(crate) fn precedence(&self) -> impl Ord + use<> {
        let host = match &self.host {
            HostPattern::Exact(_) => usize::MAX,
            HostPattern::Suffix(suffix) => suffix.len(),
            HostPattern::Any => 0,
        };
        let path = match &self.path {
            PathPattern::Exact(_) => (2, 0, self.conditions.count()),
            PathPattern::Regex(_) => (1, 0, 0),
            PathPattern::Prefix(prefix) => (0, prefix.len(), self.conditions.count()),
        };
        Reverse((host, path))
    }

    pub(super) fn only_names_a_pool(&self) -> bool {
        matches!(self.action, Action::Pool(_))
            && self.access.is_open()
            && self.new_prefix.is_none()
            && self.rules.is_empty()
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum HostPattern {
    Any,
    Exact(String),
    /// `*.example.com`, held as `.example.com`.
    Suffix(String),
}

/// `room` is how many more routes the lists of hosts and paths may add.
pub(super) fn read(
    value: Value,
    pools: &DefinedNames,
    listeners: &DefinedNames,
    room: &mut usize,
) -> Option<Vec<Route>> {
    let table = value.table(KEYS)?;
    let hosts =
        table.get("host").map_or(Some(vec![HostPattern::Any]), |host| distinct(host, read_host));
    let paths = read_paths(&table);
    let groups: Vec<Option<&str>> = match paths.as_deref() {
        Some([PathPattern::Regex(regex)]) => regex.capture_names().skip(1).collect(),
        Some(_) => Vec::new(),
        // The path's error is recorded. Accept any usual group, so that templates add no errors of
        // their own.
        None => vec![None; 99],
    };
    let conditions = Conditions::read(&table, listeners);
    let action = read_action(&table, pools, &groups);
    let new_prefix = read_new_prefix(&table);
    if matches!(action, Some(Action::Redirect(_) | Action::Respond { .. })) {
        let stripping = table.get("strip_prefix").filter(|_| new_prefix.is_some());
        for unused in [stripping, table.get("replace_prefix"), table.get("request_headers")]
            .into_iter()
            .flatten()
        {
            unused.error("this route sends nothing upstream; delete the setting, or use `pool`");
        }
    }
    let (file, line) = value.file_and_line();
    let route = Route {
        file: file.to_owned(),
        line,
        access: Access::read(&table),
        new_prefix,
        rules: HeaderRules::read(&table, &groups).into(),
        host: HostPattern::Any,
        path: PathPattern::Prefix(String::new()),
        conditions: conditions?,
        action: action?,
    };
    let (hosts, paths) = hosts.zip(paths)?;
    match room.checked_sub(hosts.len() * paths.len() - 1) {
        Some(left) => *room = left,
        None => return value.refuse(format!(
            "the routes' lists give over {MAX_COMBINATIONS} combinations of a host and a path; use a wildcard or a pattern"
        )),
    }
    let with = |host: &HostPattern, path: &PathPattern| Route {
        host: host.clone(),
        path: path.clone(),
        ..route.clone()
    };
    Some(hosts.iter().flat_map(|host| paths.iter().map(|path| with(host, path))).collect())
}

/// Reads one item or a list, without repetitions.
fn distinct<T: Clone + Eq + Hash>(
    list: Value,
    read: impl Fn(Value) -> Option<T>,
) -> Option<Vec<T>> {
    let mut items = any_of(Some(list), read)?;
    let mut seen = HashSet::new();
    items.retain(|item| seen.insert(item.clone()));
    Some(items)
}

fn read_host(value: Value) -> Option<HostPattern> {
    if value.text()? == "_" {
        value.warn("this matches only a host named _; for nginx's catch-all, leave `host` out");
    }
    value.parse(parse_host)
}

fn read_paths(table: &Section) -> Option<Vec<PathPattern>> {
    let exact = |path: Value| Some(PathPattern::Exact(path.parse(parse_path)?.to_owned()));
    let prefix = |path: Value| {
        Some(PathPattern::Prefix(path.parse(parse_path)?.trim_end_matches('/').to_owned()))
    };
    match (table.get("path"), table.get("path_prefix"), table.get("path_regex")) {
        (None, None, None) => Some(vec![PathPattern::Prefix(String::new())]),
        (Some(paths), None, None) => distinct(paths, exact),
        (None, Some(prefixes), None) => distinct(prefixes, prefix),
        (None, None, Some(regex)) => Some(vec![PathPattern::Regex(Pattern::read(regex)?)]),
        _ => table.at.refuse("give only one of `path`, `path_prefix` and `path_regex`"),
    }
}

fn read_new_prefix(table: &Section) -> Option<Arc<str>> {
    let stripping = table.get("strip_prefix").filter(|value| value.boolean() == Some(true));
    let replacing = table.get("replace_prefix");
    let setting = stripping.or(replacing)?;
    if table.get("path_prefix").is_none() {
        return setting.refuse("there is no prefix to strip; add `path_prefix`");
    }
    let is_valid = |text: &str| text.parse::<PathAndQuery>().is_ok() && !text.contains(['{', '}']);
    match (stripping, replacing) {
        (Some(stripping), Some(_)) => stripping.refuse("`replace_prefix` strips it too; keep one"),
        (_, Some(prefix)) => match prefix.parse(parse_path)? {
            text if is_valid(text) => Some(text.into()),
            text => prefix
                .refuse(format!("{text:?} is not a path; percent-encode it, and use no variables")),
        },
        (_, None) => Some("".into()),
    }
}

fn read_action(table: &Section, pools: &DefinedNames, groups: CaptureNames) -> Option<Action> {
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
