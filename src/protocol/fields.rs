//! Header fields: which ones are hop-by-hop, and the syntax of lists (RFC 9110, section 5.6.1).

use http::{HeaderMap, HeaderName, HeaderValue, header};

/// The most fields in a request's or a response's head.
pub(crate) const MAX_FIELDS: usize = 1024;
pub(crate) const MAX_RESPONSE_HEAD: usize = 256 << 10;

pub(crate) fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "te"
            | "transfer-encoding"
            | "upgrade"
            | "http2-settings"
    )
}

/// Whether a CGI-style server reads both as one name, as it does `X-User` and `X_User`.
pub(crate) fn are_twins(a: &HeaderName, b: &HeaderName) -> bool {
    let (a, b) = (a.as_str().as_bytes(), b.as_str().as_bytes());
    let letter = |byte: &u8| byte.is_ascii_alphanumeric().then_some(*byte);
    a.len() == b.len() && a.iter().map(letter).eq(b.iter().map(letter))
}

/// The items of a comma-separated field.
pub(crate) fn items(value: &HeaderValue) -> impl DoubleEndedIterator<Item = &[u8]> {
    value.as_bytes().split(|&byte| byte == b',').map(<[u8]>::trim_ascii).filter(|i| !i.is_empty())
}

pub(crate) fn has_item(value: &HeaderValue, item: &str) -> bool {
    items(value).any(|candidate| candidate.eq_ignore_ascii_case(item.as_bytes()))
}

/// A field's lines as one value.
pub(crate) fn joined<'a>(
    values: impl IntoIterator<Item = &'a [u8]>,
    separator: &str,
) -> Option<HeaderValue> {
    let values: Vec<&[u8]> = values.into_iter().filter(|value| !value.is_empty()).collect();
    HeaderValue::try_from(values.join(separator.as_bytes())).ok().filter(|all| !all.is_empty())
}

pub(crate) fn is_continue(expectation: &HeaderValue) -> bool {
    expectation.as_bytes().eq_ignore_ascii_case(b"100-continue")
}

/// Looks at the last `Expect` field, as hyper does.
pub(crate) fn expects_continue(headers: &HeaderMap) -> bool {
    headers.get_all(header::EXPECT).iter().next_back().is_some_and(is_continue)
}
