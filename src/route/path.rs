//! A request's path as routes see it, and the replacement of its prefix.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use percent_encoding::percent_decode;

use super::normalize;
use crate::config::{PathPattern, Route};

pub(crate) struct RoutedPath<'a> {
    pub sent: &'a [u8],
    /// What routes are matched against. It differs from `sent` only with `decode_paths`.
    pub matched: Cow<'a, [u8]>,
    is_decoded: bool,
}

/// The effect of `strip_prefix` or `replace_prefix` on one request.
pub(crate) struct PrefixChange {
    /// How many bytes of the path as it was sent are removed.
    pub removed: usize,
    pub inserted: Arc<str>,
}

impl<'a> RoutedPath<'a> {
    pub(crate) fn new(sent: &'a [u8], is_decoded: bool) -> Self {
        let matched = match is_decoded && sent.contains(&b'%') {
            true => normalize::decoded_but_for_slashes(sent).into(),
            false => sent.into(),
        };
        Self { sent, matched, is_decoded }
    }

    /// Returns the bytes that were sent for a range of `matched`. Templates get these, because a
    /// decoded `?` or line end would change the meaning of a URL or a header.
    pub(crate) fn sent_for(&self, range: Range<usize>) -> &'a [u8] {
        &self.sent[self.sent_offset(range.start)..self.sent_offset(range.end)]
    }

    fn sent_offset(&self, matched_offset: usize) -> usize {
        if self.matched.len() == self.sent.len() {
            return matched_offset;
        }
        let was_decoded = |escape: &[u8]| {
            let mut bytes = percent_decode(escape);
            bytes.next() != Some(b'/') && bytes.next().is_none()
        };
        let step =
            |at: usize| if self.sent.get(at..at + 3).is_some_and(was_decoded) { 3 } else { 1 };
        (0..matched_offset).fold(0, |at, _| at + step(at))
    }

    /// `route` has matched this path.
    pub(crate) fn prefix_change(&self, route: &Route) -> Option<PrefixChange> {
        let (PathPattern::Prefix(prefix), Some(inserted)) = (&route.path, &route.new_prefix) else {
            return None;
        };
        let length = match self.is_decoded {
            true => normalize::decoded_but_for_slashes(prefix.as_bytes()).len(),
            false => prefix.len(),
        };
        Some(PrefixChange { removed: self.sent_offset(length), inserted: inserted.clone() })
    }
}

impl PrefixChange {
    /// `target` is a path, with or without its query.
    pub(crate) fn apply(&self, target: &[u8]) -> Vec<u8> {
        let rest = target.get(self.removed..).unwrap_or_default();
        let start = match &*self.inserted {
            inserted if rest.starts_with(b"/") => inserted.trim_end_matches('/'),
            _ if target == b"*" => "",
            "" => "/",
            inserted => inserted,
        };
        [start.as_bytes(), rest].concat()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_start_of_a_decoded_path_maps_to_the_bytes_that_were_sent_for_it(
            sent in "/(/|a|2|%|%4|%41|%2f|%25){0,8}",
        ) {
            let path = RoutedPath::new(sent.as_bytes(), true);
            prop_assert_eq!(path.sent_for(0..path.matched.len()), sent.as_bytes());
            for end in 0..path.matched.len() {
                let again = normalize::decoded_but_for_slashes(path.sent_for(0..end));
                prop_assert!(again.eq_ignore_ascii_case(&path.matched[..end]), "{}", end);
            }
        }
    }
}
