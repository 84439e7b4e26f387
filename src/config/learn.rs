//! A pool's `learn`: where in a response an upstream hands out a key.

use std::fmt;

use http::HeaderName;

use super::key::{self, BodyPath, KeyExpression, KeyPart, KeySpec};
use super::key_options::KeyOptions;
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

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Learn {
    pub source: LearnSource,
    pub options: KeyOptions,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum LearnSource {
    Header(HeaderName),
    Cookie(String),
    Json(BodyPath),
    Body,
}

impl Learn {
    pub(super) fn read(value: Value) -> Option<Self> {
        let (source, options) = KeyOptions::read(value, "\"header:Location\"")?;
        match source.parse(parse_source)? {
            LearnSource::Body if value.raw().get("regex").is_none() => source.refuse(
                r#"a pattern has to pick the id; write { source = "body", regex = 'id=([\w-]+)' }"#,
            ),
            source => Some(Self { source, options }),
        }
    }

    /// Where clients send the id back, if that follows from where they get it.
    pub(super) fn returned_in(&self) -> Option<KeyExpression> {
        let part = match &self.source {
            LearnSource::Cookie(name) => KeyPart::Cookie(name.clone()),
            LearnSource::Header(name) if self.options.regex.is_none() => {
                KeyPart::Header(name.clone())
            }
            _ => return None,
        };
        Some(KeyExpression { parts: vec![part], options: self.options.clone() })
    }
}

fn parse_source(text: &str) -> Result<LearnSource, String> {
    let (kind, name) = text.split_once(':').unwrap_or(("", text));
    match (kind.trim().to_ascii_lowercase().as_str(), name.trim()) {
        ("header", name) => match key::header_name(name)? {
            http::header::SET_COOKIE => Err("write \"cookie:NAME\" to learn a cookie".to_owned()),
            name => Ok(LearnSource::Header(name)),
        },
        ("cookie", name) => key::cookie_name(name).map(LearnSource::Cookie),
        ("json", path) => BodyPath::parse(path, "$.sid").map(LearnSource::Json),
        ("", word) if word.eq_ignore_ascii_case("body") => Ok(LearnSource::Body),
        _ => Err(format!(
            "{text:?} is not a place in a response; write \"header:NAME\", \"cookie:NAME\", \"json:$.NAME\" or \"body\""
        )),
    }
}

/// Warns of a `key` and a `learn` that cannot work together, or of a key that needs `learn`.
pub(super) fn check(pool: &Section, learn: &[Learn], key: &KeySpec) {
    let warn = |name, message: &str| pool.get(name).into_iter().for_each(|it| it.warn(message));
    if learn.is_empty() {
        let is_key = |name: &str| key.0.iter().any(|source| source.to_string() == name);
        for (source, learn) in MADE_BY_SERVERS {
            if is_key(source) && pool.get("pin").is_none() {
                warn(
                    "key",
                    &format!(
                        "servers make up {source}, so its hash leads to another server than the one that knows it; add learn = \"{learn}\""
                    ),
                );
            }
        }
        return;
    }
    if pool.get("missing_key").and_then(|it| it.raw().as_str()) == Some("reject") {
        warn(
            "missing_key",
            "a session's first request has no key yet, so none could begin; use \"round_robin\"",
        );
    }
    // A pool that does not hash takes its key from `learn`, unless it is given one.
    let balance = pool.get("balance").and_then(|it| it.raw().as_str());
    if pool.get("key").is_none()
        && balance.is_some_and(|it| !it.trim().eq_ignore_ascii_case("hash"))
    {
        return;
    }
    if let Some(mismatch) = mismatch(learn, key) {
        warn("learn", &mismatch);
    }
}

fn mismatch(learn: &[Learn], key: &KeySpec) -> Option<String> {
    let can_be_id = |source: &&KeyExpression| match source.parts[..] {
        [KeyPart::ClientIp | KeyPart::Host] | [_, _, ..] => source.options.regex.is_some(),
        _ => true,
    };
    let sources: Vec<&KeyExpression> = key.0.iter().filter(can_be_id).collect();
    if sources.is_empty() {
        return Some("what is learned can never be a request's `key`; set `key` to where clients send it back, such as \"cookie:NAME\"".into());
    }
    let sent: Vec<&String> = sources
        .iter()
        .filter_map(|source| match &source.parts[..] {
            [KeyPart::Cookie(name)] => Some(name),
            _ => None,
        })
        .collect();
    for rule in learn {
        let LearnSource::Cookie(name) = &rule.source else { continue };
        let has_only_other_cookies = learn.len() == 1 && sent.len() == sources.len();
        let differs_in_case = sent.iter().any(|sent| sent.eq_ignore_ascii_case(name));
        if !sent.contains(&name) && (differs_in_case || has_only_other_cookies) {
            return Some(format!(
                "`key` does not read this cookie, whose name is case-sensitive; write key = \"cookie:{name}\""
            ));
        }
    }
    let is_url = |rule: &&Learn| rule.source == LearnSource::Header(http::header::LOCATION);
    let decodes_alike =
        |rule: &Learn| sources.iter().any(|it| it.options.decode == rule.options.decode);
    if !learn.iter().filter(is_url).all(decodes_alike) {
        return Some("an id with a percent-encoded character would never be found; set `decode` in both `key` and `learn`".into());
    }
    let agrees =
        |rule: &Learn| sources.iter().any(|it| it.options.lowercase == rule.options.lowercase);
    (!learn.iter().all(agrees)).then(|| {
        "an id with capital letters would never be found; set `lowercase` in both `key` and `learn`".into()
    })
}

impl fmt::Display for Learn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.source {
            LearnSource::Header(name) => write!(f, "header:{name}")?,
            LearnSource::Cookie(name) => write!(f, "cookie:{name}")?,
            LearnSource::Json(path) => write!(f, "json:{}", path.written)?,
            LearnSource::Body => f.write_str("body")?,
        }
        self.options.fmt(f)
    }
}
