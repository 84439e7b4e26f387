//! Takes a request's key.

use std::borrow::Cow;

use super::json::BodyKeys;
use crate::config::{KeyPart, KeySource, KeySpec, Pattern};
use crate::request::Received;

impl<'a> Received<'a> {
    /// The first source that is present and not empty, and its bytes.
    #[inline]
    pub fn key<'s>(
        &self,
        spec: &'s KeySpec,
        body: &'a BodyKeys,
    ) -> Option<(&'s KeySource, Cow<'a, [u8]>)> {
        spec.0.iter().find_map(|source| Some((source, self.source(source, Some(body))?)))
    }

    /// Whether the key depends on the body, and not on a source that comes before it.
    pub fn needs_body(&self, spec: &KeySpec) -> bool {
        let reads_body = |source: &KeySource| source.body_paths().next().is_some();
        let decides =
            |source: &&KeySource| reads_body(source) || self.source(source, None).is_some();
        spec.0.iter().find(decides).is_some_and(reads_body)
    }

    fn source(&self, source: &KeySource, body: Option<&'a BodyKeys>) -> Option<Cow<'a, [u8]>> {
        let read = |part: &KeyPart| match part {
            KeyPart::Json(path) => body?.get(path).map(Cow::from),
            _ => self.part(part),
        };
        let (first, rest) = source.parts.split_first()?;
        let mut key = read(first)?;
        for part in rest {
            key.to_mut().extend_from_slice(&read(part)?);
        }
        match &source.regex {
            Some(regex) => picked(regex, &key).map(|picked| picked.to_vec().into()),
            None => Some(key),
        }
    }
}

/// The first match's first group that took part, or all of it if the pattern has no group.
fn picked<'a>(regex: &Pattern, bytes: &'a [u8]) -> Option<&'a [u8]> {
    let found = match regex.captures_len() {
        1 => regex.find(bytes),
        _ => regex.captures(bytes)?.iter().skip(1).flatten().next(),
    };
    Some(found?.as_bytes()).filter(|bytes| !bytes.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// These bytes are hashed, so they may never change.
    #[test]
    fn a_pattern_picks_its_first_group_that_took_part() {
        for (regex, text, key) in [
            ("[0-9]+", "a12b34", Some("12")),
            ("a([0-9])([0-9])", "a12a34", Some("1")),
            ("x(.)|b(.)", "a12b34", Some("3")),
            ("a(x)?", "a12ax", None),
            ("a(x*)(1)", "a12", None),
            ("c", "a12", None),
        ] {
            let regex = Pattern::parse(regex).unwrap();
            assert_eq!(picked(&regex, text.as_bytes()), key.map(str::as_bytes), "{regex:?}");
        }
    }
}
