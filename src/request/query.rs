//! Reads query strings and form bodies, which share one syntax.

use std::borrow::Cow;

use percent_encoding::percent_decode;

/// A name and a value, neither of them decoded. A parameter without `=` has an empty value.
pub(crate) struct Parameter<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
}

pub(crate) fn parameters(query: &[u8]) -> impl Iterator<Item = Parameter<'_>> {
    query.split(|&byte| byte == b'&').map(|pair| match memchr::memchr(b'=', pair) {
        Some(at) => Parameter { name: &pair[..at], value: &pair[at + 1..] },
        None => Parameter { name: pair, value: &[] },
    })
}

/// Returns the value of the first parameter called `name`, not decoded.
pub(crate) fn value<'a>(query: &'a [u8], name: &str) -> Option<&'a [u8]> {
    parameters(query).find(|it| it.name == name.as_bytes()).map(|it| it.value)
}

/// Percent-decodes `text`, and reads `+` as a space.
pub(crate) fn decoded(text: &[u8]) -> Cow<'_, [u8]> {
    if !text.contains(&b'+') {
        return percent_decode(text).into();
    }
    let spaced: Vec<u8> = text.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
    percent_decode(&spaced).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_parameter_is_found_among_any_others(before in "[^i]{0,30}", value in "[^&]{0,20}") {
            let query = format!("{before}&uid=1&idx=2&id={value}&id=second");
            prop_assert_eq!(super::value(query.as_bytes(), "id"), Some(value.as_bytes()));
            prop_assert_eq!(super::value(before.as_bytes(), "id"), None);
        }
    }
}
