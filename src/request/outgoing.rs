//! Makes a client's head the one that an upstream gets, in place.

use http::request::Parts;
use http::{HeaderValue, Method, header};

use super::head::{CheckedHead, FieldsToRemove, host_of, is_passed_on};
use super::origin::{Origin, X_FORWARDED_FOR, X_FORWARDED_HOST, X_FORWARDED_PROTO};
use crate::config::Protocol;
use crate::protocol::hop_by_hop;

/// Removes hop-by-hop and untrusted fields, and adds the `X-Forwarded` ones.
/// `Expect` and the body's framing are set for each attempt.
#[inline]
pub(crate) fn make_outgoing(
    head: &mut Parts,
    checked: &CheckedHead,
    origin: &Origin,
    protocol: Protocol,
) {
    let headers = &mut head.headers;
    let is_trusted = origin.relayed.is_some();
    if checked.to_remove == FieldsToRemove::Any {
        hop_by_hop::remove_named(headers);
        hop_by_hop::retain(headers, |name, value| is_passed_on(name, value, is_trusted));
    }
    let relayed = origin.relayed.as_deref();
    let chain = relayed.and_then(|relayed| relayed.chain.as_ref()).unwrap_or(&origin.ip_text);
    headers.insert(&X_FORWARDED_FOR, chain.clone());
    // `HeaderMap::remove` moves the last field into the gap. That is now one of Ringway's own, so
    // the client's fields keep their order.
    if checked.to_remove == FieldsToRemove::OnlyConnection {
        headers.remove(header::CONNECTION);
    }
    let own_proto = || match origin.https {
        true => const { HeaderValue::from_static("https") },
        false => const { HeaderValue::from_static("http") },
    };
    headers.insert(
        &X_FORWARDED_PROTO,
        relayed.and_then(|it| it.proto.clone()).unwrap_or_else(own_proto),
    );
    if let Some(host) =
        relayed.and_then(|it| it.host.as_ref()).or_else(|| host_of(headers)).cloned()
    {
        headers.insert(&X_FORWARDED_HOST, host);
    }

    if let Some(protocols) = &checked.upgrade {
        headers.insert(header::UPGRADE, HeaderValue::clone(protocols));
        headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
    } else if checked.takes_trailers {
        headers.insert(header::TE, const { HeaderValue::from_static("trailers") });
        if protocol == Protocol::Http1 {
            headers.insert(header::CONNECTION, HeaderValue::from_static("te"));
        }
    }
}

/// Counts this hop in `Max-Forwards`, and says whether the request may go on (RFC 9110,
/// section 7.6.2).
pub(crate) fn spend_forward(head: &mut Parts) -> bool {
    if head.method != Method::OPTIONS && head.method != Method::TRACE {
        return true;
    }
    let digits = head.headers.get(header::MAX_FORWARDS).and_then(|value| value.to_str().ok());
    let is_number = |text: &&str| !text.is_empty() && text.bytes().all(|it| it.is_ascii_digit());
    match digits.filter(is_number).map(|digits| digits.parse().unwrap_or(u32::MAX)) {
        Some(0) => return false,
        Some(left) => drop(head.headers.insert(header::MAX_FORWARDS, (left - 1).into())),
        None => {}
    }
    true
}

/// Whether a value of `Authorization` has a scheme such as NTLM, which authenticates the whole
/// connection.
pub(crate) fn authenticates_connection(credentials: &HeaderValue) -> bool {
    let scheme = credentials.as_bytes().split(u8::is_ascii_whitespace).next().unwrap_or_default();
    ["ntlm", "negotiate", "kerberos", "nego2"]
        .iter()
        .any(|it| scheme.eq_ignore_ascii_case(it.as_bytes()))
}
