//! Fields that concern one connection, and so are not passed on (RFC 9110, section 7.6.1).

use http::{HeaderMap, HeaderName, HeaderValue, header};

pub(crate) use crate::protocol::fields::is_hop_by_hop;
use crate::protocol::fields::items;

/// Whether a `Connection` value may name a field that would otherwise be passed on.
pub(crate) fn names_fields(connection: &HeaderValue) -> bool {
    connection != "keep-alive" && !connection.as_bytes().eq_ignore_ascii_case(b"keep-alive")
}

/// Removes the fields that `Connection` names, except `Host` and `Content-Length`.
pub(crate) fn remove_named(headers: &mut HeaderMap) {
    let named = headers.get_all(header::CONNECTION).iter().flat_map(items);
    for name in named.filter_map(|item| HeaderName::from_bytes(item).ok()).collect::<Vec<_>>() {
        if name != header::HOST && name != header::CONTENT_LENGTH {
            headers.remove(name);
        }
    }
}

/// Keeps the fields that are `wanted`, in their order.
pub(crate) fn retain(headers: &mut HeaderMap, wanted: impl Fn(&HeaderName, &HeaderValue) -> bool) {
    let mut kept = HeaderMap::with_capacity(headers.keys_len() + 3);
    for (name, value) in headers.iter().filter(|(name, value)| wanted(name, value)) {
        kept.append(name, value.clone());
    }
    *headers = kept;
}

pub(crate) fn remove_all(headers: &mut HeaderMap) {
    remove_named(headers);
    while let Some(name) = headers.keys().find(|name| is_hop_by_hop(name)).cloned() {
        headers.remove(name);
    }
}

/// Whether the body has a coding that would be lost with its `Transfer-Encoding`.
pub(crate) fn has_other_coding(headers: &HeaderMap) -> bool {
    let mut codings = headers.get_all(header::TRANSFER_ENCODING).iter().flat_map(items);
    // hyper does not take a body for chunked if an empty item follows that word.
    let last_line = headers.get_all(header::TRANSFER_ENCODING).iter().next_back();
    let ends_with =
        |coding| last_line.is_some_and(|line| line.as_bytes().trim_ascii().ends_with(coding));
    match (codings.next(), codings.next()) {
        (None, _) => false,
        (Some(only), None) => !(only.eq_ignore_ascii_case(b"chunked") && ends_with(only)),
        (Some(_), Some(_)) => true,
    }
}

/// Whether an `Upgrade` item is HTTP itself, whose tunnel would carry requests past the routes.
pub(crate) fn is_http(protocol: &[u8]) -> bool {
    let protocol = protocol.to_ascii_lowercase();
    protocol == b"h2" || protocol.starts_with(b"h2c") || protocol.starts_with(b"http/")
}
