//! `regex`, `group` and `lowercase`. The result is hashed, so it may never change.

use std::borrow::Cow;

use regex::bytes::Match;

use crate::config::KeyOptions;

/// Returns the key in `bytes`, which are already decoded if `decode` is set.
#[inline]
pub(crate) fn apply<'a>(options: &KeyOptions, mut bytes: Cow<'a, [u8]>) -> Option<Cow<'a, [u8]>> {
    if options.regex.is_some() {
        bytes = find(options, &bytes)?.as_bytes().to_vec().into();
    }
    if options.lowercase {
        bytes.to_mut().make_ascii_lowercase();
    }
    Some(bytes).filter(|bytes| !bytes.is_empty())
}

/// Finds the part of the pattern's first match that is the key: the chosen group, or else the first
/// group that took part, or the whole match if the pattern has no group.
pub(crate) fn find<'a>(options: &KeyOptions, bytes: &'a [u8]) -> Option<Match<'a>> {
    let regex = options.regex.as_ref()?;
    match (options.group, regex.captures_len()) {
        (_, 1) => regex.find(bytes),
        (Some(group), _) => regex.captures(bytes)?.get(group),
        (None, _) => regex.captures(bytes)?.iter().skip(1).flatten().next(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Pattern;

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
            let options = KeyOptions { regex: Pattern::parse(regex).ok(), ..Default::default() };
            assert_eq!(
                apply(&options, text.as_bytes().into()).as_deref(),
                key.map(str::as_bytes),
                "{regex:?}"
            );
        }
    }
}
