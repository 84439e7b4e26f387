//! Whether a request meets a route's conditions.

use std::borrow::Cow;

use http::{HeaderName, HeaderValue, header};
use percent_encoding::percent_decode;

use crate::config::{Conditions, Listener, Wanted};
use crate::protocol::fields::{are_twins, has_item};
use crate::request::Received;

/// Under how many of the ways in which upstreams read a request.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Holds {
    Never,
    Maybe,
    Always,
}

pub fn hold(conditions: &Conditions, request: &Received, listener: &Listener) -> bool {
    let Conditions { methods, query, headers, .. } = conditions;
    let has_parameter = |(name, wanted): &(String, Wanted)| {
        let mut all = parameters(request.query(), b"&");
        let first = all.find(|(given, _)| spells(given, name));
        first.is_some_and(|(_, value)| wanted.as_ref().is_none_or(|wanted| spells(value, wanted)))
    };
    let has_header = |(name, wanted): &(HeaderName, Wanted)| {
        request.head.headers.get_all(name).iter().any(|line| line_has(name, line, wanted))
    };
    is_for(conditions, listener)
        && (methods.is_empty() || methods.contains(&request.head.method))
        && query.iter().all(has_parameter)
        && headers.iter().all(has_header)
}

/// Upstreams differ on a method's case, on which of two parameters or lines counts, on `;` between
/// parameters, and on `_` in a header's name.
pub fn hold_when_read_otherwise(
    conditions: &Conditions,
    request: &Received,
    listener: &Listener,
) -> Holds {
    let Conditions { methods, query, headers, .. } = conditions;
    if !is_for(conditions, listener) {
        return Holds::Never;
    }
    let sent = &request.head.method;
    let method = Holds::of(
        methods.is_empty() || methods.contains(sent),
        methods.iter().any(|method| method.as_str().eq_ignore_ascii_case(sent.as_str())),
    );
    let query = query.iter().map(|(name, wanted)| parameter_holds(request.query(), name, wanted));
    let headers = headers.iter().map(|(name, wanted)| header_holds(request, name, wanted));
    query.chain(headers).fold(method, Holds::min)
}

impl Holds {
    fn of(always: bool, sometimes: bool) -> Self {
        match (always, sometimes) {
            (true, _) => Self::Always,
            (false, true) => Self::Maybe,
            (false, false) => Self::Never,
        }
    }
}

fn is_for(conditions: &Conditions, listener: &Listener) -> bool {
    match &conditions.listeners[..] {
        [] => listener.redirect.is_none(),
        names => listener.name.as_ref().is_some_and(|name| names.contains(name)),
    }
}

fn parameter_holds(query: &[u8], name: &str, wanted: &Wanted) -> Holds {
    let (mut is_given, mut any, mut all) = (false, false, true);
    for separators in [&b"&"[..], b"&;"] {
        for (given, value) in parameters(query, separators) {
            if decoded(given).eq_ignore_ascii_case(name.as_bytes()) || given == name.as_bytes() {
                let is_wanted = wanted.as_ref().is_none_or(|wanted| spells(value, wanted));
                is_given |= separators == b"&" && spells(given, name);
                (any, all) = (any || is_wanted, all && is_wanted);
            }
        }
    }
    Holds::of(is_given && all, any)
}

fn header_holds(request: &Received, name: &HeaderName, wanted: &Wanted) -> Holds {
    let headers = &request.head.headers;
    let lines = || headers.iter().filter(|(given, _)| are_twins(given, name)).map(|(_, line)| line);
    Holds::of(
        headers.contains_key(name) && lines().all(|line| line_has(name, line, wanted)),
        lines()
            .any(|line| wanted.as_ref().is_none_or(|it| line == it.as_str() || has_item(line, it))),
    )
}

fn line_has(name: &HeaderName, line: &HeaderValue, wanted: &Wanted) -> bool {
    match (name, wanted) {
        (_, None) => true,
        // These are lists of words in any case.
        (&header::UPGRADE | &header::CONNECTION, Some(wanted)) => has_item(line, wanted),
        (_, Some(wanted)) => line == wanted.as_str(),
    }
}

fn parameters<'a>(
    query: &'a [u8],
    separators: &'a [u8],
) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
    query.split(|byte| separators.contains(byte)).map(|pair| match memchr::memchr(b'=', pair) {
        Some(at) => (&pair[..at], &pair[at + 1..]),
        None => (pair, &[][..]),
    })
}

fn spells(sent: &[u8], text: &str) -> bool {
    sent == text.as_bytes() || decoded(sent) == text.as_bytes()
}

/// As a form's field is.
fn decoded(text: &[u8]) -> Cow<'_, [u8]> {
    if !text.contains(&b'+') {
        return percent_decode(text).into();
    }
    let spaced: Vec<u8> = text.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
    percent_decode(&spaced).collect()
}
