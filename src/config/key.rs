//! Key expressions: which part of a request is hashed.

use std::fmt;

use http::HeaderName;
use serde_json_path::JsonPath;

use super::key_options::KeyOptions;
use super::problem::suggest;
use super::value::Value;

pub(super) const KINDS: &[&str] =
    &["client_ip", "header", "cookie", "query", "path", "uri", "host", "json", "form"];
pub(super) const BODY_KINDS: [&str; 2] = ["json", "form"];

/// The sources of a key, of which the first that a request has is used. A pool without a key has
/// none.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct KeySpec(pub Vec<KeyExpression>);

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct KeyExpression {
    /// The bytes of these parts are concatenated. There is at least one.
    pub parts: Vec<KeyPart>,
    pub options: KeyOptions,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum KeyPart {
    ClientIp,
    Header(HeaderName),
    Cookie(String),
    Query(String),
    Path,
    /// A segment of the path, counted from 1.
    Segment(usize),
    Uri,
    Host,
    Json(BodyPath),
    Form(String),
}

/// An RFC 9535 path into a JSON body.
#[derive(Debug, Clone)]
pub(crate) struct BodyPath {
    pub path: JsonPath,
    pub(super) written: String,
}

/// Two ways of writing the same path select the same keys, and so are equal.
impl PartialEq for BodyPath {
    fn eq(&self, other: &Self) -> bool {
        self.path == other.path
    }
}

impl Eq for BodyPath {}

impl Default for KeySpec {
    fn default() -> Self {
        Self(vec![KeyPart::ClientIp.into()])
    }
}

impl From<KeyPart> for KeyExpression {
    fn from(part: KeyPart) -> Self {
        Self { parts: vec![part], options: KeyOptions::default() }
    }
}

impl KeySpec {
    /// Whether changing to `next` gives most requests another key. A change in a later source
    /// affects only the requests that lack the first.
    pub(crate) fn is_reshuffled_by(&self, next: &Self) -> bool {
        self.0.first() != next.0.first()
    }

    pub(crate) fn body_parts(&self) -> impl Iterator<Item = &KeyPart> {
        self.0.iter().flat_map(KeyExpression::body_parts)
    }

    pub(super) fn read(value: Value) -> Option<Self> {
        match value.list(read_source)? {
            none if none.is_empty() => value.refuse("the list is empty; name a source"),
            sources => Some(Self(sources)),
        }
    }
}

impl KeyExpression {
    pub(crate) fn body_parts(&self) -> impl Iterator<Item = &KeyPart> {
        self.parts.iter().filter(|part| matches!(part, KeyPart::Json(_) | KeyPart::Form(_)))
    }
}

fn read_source(value: Value) -> Option<KeyExpression> {
    let (source, options) = KeyOptions::read(value, "\"uri\"")?;
    let parts = source.parse(parse_source)?;
    if options.decode && matches!(parts[..], [KeyPart::Form(_)]) {
        source.warn("a form's field is always decoded, so `decode` does nothing");
    }
    Some(KeyExpression { parts, options })
}

fn parse_source(mut text: &str) -> Result<Vec<KeyPart>, String> {
    let mut parts = Vec::new();
    loop {
        let (part, rest) = text.split_at(end_of_part(text));
        parts.push(parse_part(part)?);
        let Some(rest) = rest.strip_prefix('+') else { return Ok(parts) };
        text = rest;
    }
}

/// Finds the `+` that ends the first part. A `+` inside a JSON path's brackets does not count.
fn end_of_part(text: &str) -> usize {
    let is_json = text.split(':').next().is_some_and(|it| it.trim().eq_ignore_ascii_case("json"));
    let (mut depth, mut quote, mut is_escaped) = (0, None, false);
    let is_end = |byte: u8| {
        match (byte, quote) {
            _ if !is_json => return byte == b'+',
            _ if is_escaped => is_escaped = false,
            (b'\\', Some(_)) => is_escaped = true,
            (b'"' | b'\'', None) => quote = Some(byte),
            (_, Some(open)) => quote = (byte != open).then_some(open),
            (b'[', None) => depth += 1,
            (b']', None) => depth -= 1,
            (_, None) => return byte == b'+' && depth == 0,
        }
        false
    };
    text.bytes().position(is_end).unwrap_or(text.len())
}

pub(super) fn parse_part(text: &str) -> Result<KeyPart, String> {
    let (kind, name) = match text.split_once(':') {
        Some((kind, name)) => (kind, Some(name.trim())),
        None => (text, None),
    };
    let kind = kind.trim().to_ascii_lowercase().replace('-', "_");
    match (kind.as_str(), name) {
        ("client_ip", None) => Ok(KeyPart::ClientIp),
        ("path", None) => Ok(KeyPart::Path),
        ("uri", None) => Ok(KeyPart::Uri),
        ("host", None) => Ok(KeyPart::Host),
        ("header" | "cookie" | "query" | "form", None | Some("")) => {
            Err(format!("`{kind}` needs a name; write \"{kind}:NAME\""))
        }
        ("json", path) => BodyPath::parse(path.unwrap_or_default(), "$.user").map(KeyPart::Json),
        ("header", Some(name)) => header_name(name).map(KeyPart::Header),
        ("cookie", Some(name)) => cookie_name(name).map(KeyPart::Cookie),
        ("query", Some(name)) => name_without(name, "&=#", "query parameter").map(KeyPart::Query),
        ("form", Some(name)) => Ok(KeyPart::Form(name.to_owned())),
        ("path", Some(number)) => match number.parse() {
            Ok(number @ 1..) => Ok(KeyPart::Segment(number)),
            _ => Err(format!("{number:?} is not a segment's number; they start at \"path:1\"")),
        },
        ("client_ip" | "uri" | "host", Some(_)) => {
            Err(format!("`{kind}` takes no name; write \"{kind}\""))
        }
        _ => {
            let text = text.trim();
            let hint = meant_source(text).map(|meant| format!("write \"{meant}\""));
            let hint = hint.unwrap_or_else(|| suggest(&kind, KINDS.iter().copied()));
            Err(format!("{text:?} is not a key source; {hint}"))
        }
    }
}

/// Guesses the source that was meant by a bare header name, a bare JSON path or an nginx variable.
pub(super) fn meant_source(text: &str) -> Option<String> {
    let Some(variable) = text.strip_prefix('$') else {
        let is_usual = ["authorization", "origin", "referer"].contains(&&*text.to_lowercase());
        let is_header = (is_usual || text.contains('-')) && header_name(text).is_ok();
        return is_header.then(|| format!("header:{text}"));
    };
    Some(match (variable, variable.split_once('_')) {
        ("remote_addr" | "binary_remote_addr", _) => "client_ip".to_owned(),
        ("request_uri", _) => "uri".to_owned(),
        ("uri", _) => "path".to_owned(),
        ("host", _) => "host".to_owned(),
        (_, Some(("http", name))) => format!("header:{}", name.replace('_', "-")),
        (_, Some(("cookie", name))) => format!("cookie:{name}"),
        (_, Some(("arg", name))) => format!("query:{name}"),
        _ if variable.starts_with(['.', '[']) => format!("json:{text}"),
        _ => return None,
    })
}

impl BodyPath {
    pub(super) fn parse(text: &str, example: &str) -> Result<Self, String> {
        // The parser backtracks, so its time grows exponentially with nested filters.
        if text.matches(['(', '?']).count() > 8 {
            return Err(
                "this JSON path has over 8 filters and parentheses; use a simpler one".into()
            );
        }
        let path = JsonPath::parse(text).map_err(|error| {
            format!("{text:?} is not a JSON path ({error}); write it like \"json:{example}\"")
        })?;
        Ok(Self { path, written: text.to_owned() })
    }
}

pub(super) fn header_name(name: &str) -> Result<HeaderName, String> {
    name.parse().map_err(|_| format!("{name:?} is not a header name; write it like \"X-User-Id\""))
}

pub(super) fn cookie_name(name: &str) -> Result<String, String> {
    name_without(name, ";=,\"", "cookie")
}

fn name_without(name: &str, separators: &str, what: &str) -> Result<String, String> {
    if name.is_empty() || name.chars().any(|c| !c.is_ascii_graphic() || separators.contains(c)) {
        return Err(format!(
            "{name:?} is not a {what} name; use ASCII without spaces or {separators}"
        ));
    }
    Ok(name.to_owned())
}

impl fmt::Display for KeySpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0[..] {
            [] => f.write_str("none"),
            all => f.write_str(
                &all.iter().map(KeyExpression::to_string).collect::<Vec<_>>().join(", "),
            ),
        }
    }
}

impl fmt::Display for KeyExpression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.parts.iter().map(KeyPart::to_string).collect::<Vec<_>>().join(" + "))?;
        self.options.fmt(f)
    }
}

impl fmt::Display for KeyPart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::ClientIp => f.write_str("client_ip"),
            Self::Header(name) => write!(f, "header:{name}"),
            Self::Cookie(name) => write!(f, "cookie:{name}"),
            Self::Query(name) => write!(f, "query:{name}"),
            Self::Path => f.write_str("path"),
            Self::Segment(number) => write!(f, "path:{number}"),
            Self::Uri => f.write_str("uri"),
            Self::Host => f.write_str("host"),
            Self::Json(path) => write!(f, "json:{}", path.written),
            Self::Form(name) => write!(f, "form:{name}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_plus_inside_a_json_path_joins_nothing() {
        let parts = parse_source(r#"json:$['a+]\'+'][?@.n < 1e+3] + header:a+json:$.b"#).unwrap();
        let parts: Vec<String> = parts.iter().map(KeyPart::to_string).collect();
        assert_eq!(parts, [r#"json:$['a+]\'+'][?@.n < 1e+3]"#, "header:a", "json:$.b"]);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_expression_is_refused_or_prints_as_it_parses(
            text in "((?i:header|cookie|query|path|uri|host|client_ip)( ?: ?\\PC{0,3})?( ?\\+ ?)?){0,3}"
        ) {
            match parse_source(&text) {
                Ok(parts) => {
                    let printed = KeyExpression { parts: parts.clone(), options: KeyOptions::default() }.to_string();
                    prop_assert_eq!(parse_source(&printed), Ok(parts));
                }
                Err(message) => prop_assert!(message.contains(';'), "no hint in {message}"),
            }
        }
    }
}
