//! What happens to a key in use when the ring gives it to another upstream.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderName;
use serde_json_path::JsonPath;

use super::key::{self, KeySpec};
use super::value::{Section, Value};

/// Well-known keys whose values a server generates, each with the `learn` setting that it needs.
const MADE_BY_SERVERS: [(&str, &str); 6] = [
    ("header:mcp-session-id", "header:Mcp-Session-Id"),
    ("query:sid", "json:$.sid"),
    ("cookie:JSESSIONID", "cookie:JSESSIONID"),
    ("cookie:PHPSESSID", "cookie:PHPSESSID"),
    ("cookie:ASP.NET_SessionId", "cookie:ASP.NET_SessionId"),
    ("cookie:connect.sid", "cookie:connect.sid"),
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OnMove {
    Follow,
    Close,
    Hold,
}

impl OnMove {
    pub fn name(self) -> &'static str {
        match self {
            Self::Follow => "follow",
            Self::Close => "close",
            Self::Hold => "hold",
        }
    }
}

pub struct Holding {
    pub on_move: OnMove,
    pub hold_for: Duration,
    pub max_keys: usize,
    pub learn: Arc<[Learn]>,
}

/// Where in a response an upstream hands out a key.
pub enum Learn {
    Header(HeaderName),
    Cookie(String),
    Json(JsonPath),
}

impl Holding {
    pub(super) fn read(table: &Section, key: &KeySpec) -> Self {
        let learn = table.or("learn", Vec::new(), |value| value.list(|it| it.parse(parse_learn)));
        let choices = [OnMove::Follow, OnMove::Close, OnMove::Hold];
        let implied = if learn.is_empty() { OnMove::Follow } else { OnMove::Hold };
        let count = |value: Value| value.integer(1..=1_000_000_000);
        let holding = Self {
            on_move: table.or("on_move", implied, |value| value.one_of(&choices, OnMove::name)),
            hold_for: table.or("hold_for", Duration::from_secs(600), Value::timeout),
            max_keys: table.or("max_held_keys", 1_000_000, count) as usize,
            learn: learn.into(),
        };
        holding.check_against(table, key);
        holding
    }

    fn check_against(&self, table: &Section, key: &KeySpec) {
        let warn =
            |name, message: &str| table.get(name).into_iter().for_each(|it| it.warn(message));
        if self.on_move != OnMove::Hold {
            for name in ["hold_for", "max_held_keys"] {
                warn(name, "this does nothing until on_move = \"hold\" or `learn` is set");
            }
            if let Some(on_move) = table.get("on_move").filter(|_| !self.learn.is_empty()) {
                on_move.error("`learn` holds keys; write \"hold\", or delete this");
            }
        }
        if self.on_move == OnMove::Close {
            warn(
                "max_load",
                "this splits a busy key over upstreams, which on_move = \"close\" is set to prevent; use \"hold\", or delete this",
            );
        }
        let key = key.to_string();
        let sources: Vec<&str> = key.split(", ").collect();
        if self.learn.is_empty() && table.get("pin").is_none() {
            for (source, learn) in MADE_BY_SERVERS.iter().filter(|it| sources.contains(&it.0)) {
                warn(
                    "key",
                    &format!(
                        "servers make up {source}, so its hash leads to another server than the one that knows it; add learn = \"{learn}\""
                    ),
                );
            }
        }
        if self.learn.is_empty() {
            return;
        }
        if table.get("missing_key").and_then(|it| it.raw().as_str()) == Some("reject") {
            warn(
                "missing_key",
                "a session's first request has no key yet, so none could begin; use \"round_robin\"",
            );
        }
        // A pool that does not hash takes its key from `learn`, unless it is given one.
        let balance = table.get("balance").and_then(|it| it.raw().as_str());
        let has_own_key = table.get("key").is_some()
            || balance.is_none_or(|it| it.trim().eq_ignore_ascii_case("hash"));
        let is_never_learned =
            |source: &&str| ["client_ip", "host"].contains(source) || source.contains(" + ");
        if has_own_key && sources.iter().all(is_never_learned) {
            warn(
                "learn",
                "what is learned can never be a request's `key`; set `key` to where clients send it back, such as \"cookie:NAME\"",
            );
        }
    }
}

fn parse_learn(text: &str) -> Result<Learn, String> {
    let (kind, name) = text.split_once(':').unwrap_or(("", text));
    match (kind.trim().to_ascii_lowercase().as_str(), name.trim()) {
        ("header", name) => match key::header_name(name)? {
            http::header::SET_COOKIE => Err("write \"cookie:NAME\" to learn a cookie".to_owned()),
            name => Ok(Learn::Header(name)),
        },
        ("cookie", name) => key::cookie_name(name).map(Learn::Cookie),
        ("json", path) => JsonPath::parse(path).map(Learn::Json).map_err(|error| {
            format!("{path:?} is not a JSON path ({error}); write it like \"json:$.sid\"")
        }),
        _ => Err(format!(
            "{text:?} is not a place in a response; write \"header:NAME\", \"cookie:NAME\" or \"json:$.NAME\""
        )),
    }
}
