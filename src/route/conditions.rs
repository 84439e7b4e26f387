//! Whether a request meets a route's conditions.

use http::{HeaderName, HeaderValue, header};

use crate::config::{Conditions, FieldMatch, Listener};
use crate::protocol::fields::{are_twins, has_item};
use crate::request::Received;
use crate::request::query::{self, decoded};

/// Whether conditions are met under none, some or all of the ways in which servers parse a request.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Match {
    Never,
    Sometimes,
    Always,
}

pub(crate) fn are_met(conditions: &Conditions, request: &Received, listener: &Listener) -> bool {
    let Conditions { methods, query, headers, .. } = conditions;
    let has_parameter = |wanted: &FieldMatch<String>| {
        let first = query::parameters(request.query()).find(|it| equals(it.name, &wanted.name));
        first.is_some_and(|first| parameter_has(first.value, wanted))
    };
    let has_header = |wanted: &FieldMatch<HeaderName>| {
        request.head.headers.get_all(&wanted.name).iter().any(|line| line_has(line, wanted))
    };
    conditions.apply_on(listener)
        && (methods.is_empty() || methods.contains(&request.head.method))
        && query.iter().all(has_parameter)
        && headers.iter().all(has_header)
}

/// Matches as any server might. Servers differ on whether a method's case matters, on which of two
/// parameters or header lines counts, on `;` between parameters, and on `_` in a header's name.
pub(crate) fn match_loosely(
    conditions: &Conditions,
    request: &Received,
    listener: &Listener,
) -> Match {
    let Conditions { methods, query, headers, .. } = conditions;
    if !conditions.apply_on(listener) {
        return Match::Never;
    }
    let sent = &request.head.method;
    let method = Match::of(
        methods.is_empty() || methods.contains(sent),
        methods.iter().any(|method| method.as_str().eq_ignore_ascii_case(sent.as_str())),
    );
    let query = query.iter().map(|wanted| parameter_match(request.query(), wanted));
    let headers = headers.iter().map(|wanted| header_match(request, wanted));
    query.chain(headers).fold(method, Match::min)
}

impl Match {
    fn of(always: bool, sometimes: bool) -> Self {
        match (always, sometimes) {
            (true, _) => Self::Always,
            (false, true) => Self::Sometimes,
            (false, false) => Self::Never,
        }
    }
}

fn parameter_match(query: &[u8], wanted: &FieldMatch<String>) -> Match {
    let name = wanted.name.as_bytes();
    let with_semicolons = query.split(|&byte| byte == b';').flat_map(query::parameters);
    let mut any = false;
    let mut all = query::parameters(query).any(|it| equals(it.name, &wanted.name));
    for given in query::parameters(query).chain(with_semicolons) {
        if decoded(given.name).eq_ignore_ascii_case(name) || given.name == name {
            any |= parameter_has(given.value, wanted);
            all &= parameter_has(given.value, wanted);
        }
    }
    Match::of(all, any)
}

fn header_match(request: &Received, wanted: &FieldMatch<HeaderName>) -> Match {
    let FieldMatch { name, value } = wanted;
    let headers = &request.head.headers;
    let lines = || headers.iter().filter(|(given, _)| are_twins(given, name)).map(|(_, line)| line);
    Match::of(
        headers.contains_key(name) && lines().all(|line| line_has(line, wanted)),
        lines()
            .any(|line| value.as_ref().is_none_or(|it| line == it.as_str() || has_item(line, it))),
    )
}

fn line_has(line: &HeaderValue, wanted: &FieldMatch<HeaderName>) -> bool {
    match (&wanted.name, &wanted.value) {
        (_, None) => true,
        // These two headers are lists of tokens, whose case does not matter.
        (&header::UPGRADE | &header::CONNECTION, Some(value)) => has_item(line, value),
        (_, Some(value)) => line == value.as_str(),
    }
}

fn parameter_has(sent: &[u8], wanted: &FieldMatch<String>) -> bool {
    wanted.value.as_ref().is_none_or(|value| equals(sent, value))
}

/// Compares what was sent with `text`, both as it is and decoded.
fn equals(sent: &[u8], text: &str) -> bool {
    sent == text.as_bytes() || decoded(sent) == text.as_bytes()
}
