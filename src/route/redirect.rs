//! A redirect's `Location`.

use std::borrow::Cow;

use http::HeaderValue;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use crate::config::{Part, Redirect};

/// Browsers drop tabs from a URL, and read a backslash as a slash.
const UNSAFE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'\\');

/// Returns `None` if the target needs the request's host and the request has none.
pub(crate) fn location<'a>(
    to: &'a Redirect,
    value: impl Fn(&'a Part) -> Cow<'a, [u8]>,
) -> Option<HeaderValue> {
    let mut location = Vec::new();
    for part in &to.origin.0 {
        match (part, &*value(part)) {
            // A browser would take the path's first segment for the host.
            (Part::Source(_), [] | [b':', ..]) => return None,
            (_, bytes) => location.extend(bytes),
        }
    }
    let mut rest = String::new();
    to.rest.0.iter().for_each(|part| rest.extend(percent_encode(&value(part), UNSAFE)));
    if matches!(to.rest.0.last(), Some(last @ Part::Query) if value(last).is_empty()) {
        rest.truncate(rest.strip_suffix(['?', '&']).unwrap_or(&rest).len());
    }
    // Join with exactly one slash. With none the rest could extend the host, and with two it could
    // name another.
    match rest.as_bytes() {
        whole @ [b'?', ..] => location.extend(whole),
        whole @ ([] | [b'/' | b'#', ..]) if !location.is_empty() => location.extend(whole),
        _ => location.extend(b"/".iter().chain(rest.trim_start_matches('/').as_bytes())),
    }
    location.try_into().ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn filled(template: &str, text: &str) -> Option<String> {
        let to = Redirect::parse(template, &[None]).unwrap();
        let location = location(&to, |part| match part {
            Part::Text(literal) => literal.as_bytes().into(),
            _ => text.as_bytes().into(),
        });
        Some(location?.to_str().unwrap().to_owned())
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_text_leads_to_another_host(text in "(/|\\\\|\t|@|\\.|:|\\?|#| |é|https:|b\\.test){0,6}") {
            for template in ["{1}", "/{1}", "{uri}", "{1}/{1}", "{1}{query}"] {
                let path = filled(template, &text).unwrap();
                prop_assert!(path.starts_with(['/', '?']) && !path.starts_with("//"), "{}", path);
                prop_assert!(!path.contains(['\\', '\t']), "{}", path);
            }
            for template in ["https://a.test{1}", "https://a.test{1}.b", "https://a.test/{1}"] {
                let url = filled(template, &text).unwrap();
                let rest = url.strip_prefix("https://a.test").unwrap();
                prop_assert!(rest.is_empty() || rest.starts_with(['/', '?', '#']), "{}", url);
            }
        }
    }

    #[test]
    fn a_host_is_never_left_out_and_an_empty_query_is() {
        assert_eq!(filled("https://{host}/b.test", ""), None);
        assert_eq!(filled("https://{header:Host}/b.test", ":80"), None);
        assert_eq!(filled("https://{host}:8443", "a.test").unwrap(), "https://a.test:8443");
        assert_eq!(filled("/new?{query}", "").unwrap(), "/new");
    }
}
