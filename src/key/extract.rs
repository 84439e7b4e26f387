//! Takes a request's key.

use std::borrow::Cow;
use std::cmp::Reverse;

use percent_encoding::percent_decode;

use super::body::BodyKeys;
use super::options;
use crate::config::{KeyExpression, KeyPart, KeySpec};
use crate::request::{Received, query};

/// Each cookie that is considered costs a look-up in the table of held keys.
const MAX_NAMESAKES: usize = 8;

impl<'a> Received<'a> {
    /// The first source that is present and not empty, and its bytes.
    #[inline]
    pub(crate) fn key<'s>(
        &self,
        spec: &'s KeySpec,
        body: &'a BodyKeys,
    ) -> Option<(&'s KeyExpression, Cow<'a, [u8]>)> {
        spec.0.iter().find_map(|source| Some((source, self.source(source, Some(body))?)))
    }

    /// Of several cookies with the key's name, returns the one that `rank` rates highest. Browsers
    /// send a stale cookie of another path or domain along with the live one, often before it.
    pub(crate) fn best_namesake<R: Ord>(
        &self,
        spec: &KeySpec,
        body: &'a BodyKeys,
        rank: impl Fn(&[u8]) -> Option<R>,
    ) -> Option<Cow<'a, [u8]>> {
        for source in &spec.0 {
            let cookie = source.parts.iter().find(|part| matches!(part, KeyPart::Cookie(_)));
            if let Some(cookie @ KeyPart::Cookie(name)) = cookie
                && self.cookies(name).nth(1).is_some()
            {
                let key_with = |value: &'a [u8]| {
                    key_of(source, |part| match part == cookie {
                        true => Some(value.into()),
                        false => self.part_or_body(part, Some(body)),
                    })
                };
                let keys = self.cookies(name).take(MAX_NAMESAKES).filter_map(key_with);
                let ranked = keys.filter_map(|key| Some((Reverse(rank(&key)?), key)));
                if let Some((_, key)) = ranked.min_by(|a, b| a.0.cmp(&b.0)) {
                    return Some(key);
                }
            }
            if self.source(source, Some(body)).is_some() {
                break;
            }
        }
        None
    }

    /// Whether the key depends on the body, and not on a source that comes before it.
    pub(crate) fn needs_body(&self, spec: &KeySpec) -> bool {
        let reads_body = |source: &KeyExpression| source.body_parts().next().is_some();
        let decides =
            |source: &&KeyExpression| reads_body(source) || self.source(source, None).is_some();
        spec.0.iter().find(decides).is_some_and(reads_body)
    }

    fn source(&self, source: &KeyExpression, body: Option<&'a BodyKeys>) -> Option<Cow<'a, [u8]>> {
        key_of(source, |part| self.part_or_body(part, body))
    }

    fn part_or_body(&self, part: &KeyPart, body: Option<&'a BodyKeys>) -> Option<Cow<'a, [u8]>> {
        self.part(part).or_else(|| body?.get(part).map(Cow::from))
    }
}

/// Joins the parts of `source`, whose bytes `read` gives, and applies its options.
#[inline]
fn key_of<'a>(
    source: &KeyExpression,
    read: impl Fn(&KeyPart) -> Option<Cow<'a, [u8]>>,
) -> Option<Cow<'a, [u8]>> {
    let read = |part| match source.options.decode {
        true => Some(decoded(part, &read(part)?).into()),
        false => read(part),
    };
    let (first, rest) = source.parts.split_first()?;
    let mut key = read(first)?;
    for part in rest {
        key.to_mut().extend_from_slice(&read(part)?);
    }
    options::apply(&source.options, key)
}

/// Percent-decodes a part once. A `+` is a space only in a query.
fn decoded(part: &KeyPart, bytes: &[u8]) -> Vec<u8> {
    let query_start = match part {
        KeyPart::Form(_) => return bytes.to_vec(),
        KeyPart::Query(_) => Some(0),
        KeyPart::Uri => memchr::memchr(b'?', bytes),
        _ => None,
    };
    let (before, query) = bytes.split_at(query_start.unwrap_or(bytes.len()));
    percent_decode(before).chain(query::decoded(query).iter().copied()).collect()
}
