//! Regular expressions over bytes, which match in time linear in their input.

use std::hash::{Hash, Hasher};
use std::ops::Deref;

use regex::bytes::{Regex, RegexBuilder};

use super::value::Value;

/// The size limit of a compiled pattern, and of the cache that each worker keeps for it.
const MAX_BYTES: usize = 256 << 10;

#[derive(Debug, Clone)]
pub(crate) struct Pattern(Regex);

impl Pattern {
    pub(super) fn read(value: Value) -> Option<Self> {
        // A space at either end is part of a pattern.
        value.accept(Self::parse(value.text().and(value.raw().as_str())?))
    }

    pub(super) fn group_named(&self, name: &str) -> Option<usize> {
        self.capture_names().position(|group| group == Some(name))
    }

    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let mut builder = RegexBuilder::new(text);
        // A decoded path may contain a line feed. If `.` did not match it, the path could evade a
        // guard.
        builder.unicode(false).dot_matches_new_line(true);
        let built = builder.size_limit(MAX_BYTES).dfa_size_limit(MAX_BYTES).build();
        built.map(Self).map_err(|error| match error {
            regex::Error::CompiledTooBig(_) => {
                "this pattern is over 256 KiB when compiled; use smaller counts in {…}".to_owned()
            }
            other => {
                // The lines before the last repeat the pattern.
                let whole = other.to_string();
                let cause = whole.lines().last().unwrap_or_default().trim_start_matches("error: ");
                format!(
                    "this is not a regular expression: {cause}; write it like '^/rooms/([^/]+)'"
                )
            }
        })
    }
}

impl Deref for Pattern {
    type Target = Regex;

    fn deref(&self) -> &Regex {
        &self.0
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

impl Eq for Pattern {}

impl Hash for Pattern {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_str().hash(state);
    }
}
