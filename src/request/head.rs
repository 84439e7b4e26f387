//! Checks a request's head, and brings both HTTP versions to one form.

use bytes::Bytes;
use http::request::Parts;
use http::uri::{Authority, PathAndQuery};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Version, header};

use crate::protocol::MAX_FIELDS;
use crate::protocol::failure::Failure;
use crate::protocol::fields::{has_item, is_continue, is_hop_by_hop, items, joined};
use crate::protocol::hop_by_hop::{has_other_coding, is_http, names_fields};

/// The longest DNS name, its final dot and a port.
const MAX_HOST_BYTES: usize = 260;

/// What is known of a head that has been checked. Its target is then in origin form or `*`, and
/// its host is in `Host`.
pub(crate) struct CheckedHead {
    /// An HTTP/1.0 request may lack `Host`.
    pub has_host: bool,
    /// The length of the host without its port.
    host_name_length: u16,
    /// The target as it was sent, in origin form. It is kept only if it had to be escaped to be a
    /// valid URI.
    sent_target: Option<Box<Bytes>>,
    /// The protocols that the client offers to switch to, and that may be passed on.
    pub upgrade: Option<Box<HeaderValue>>,
    pub is_http2: bool,
    pub takes_trailers: bool,
    pub has_credentials: bool,
    pub to_remove: FieldsToRemove,
}

/// Which of the client's fields have to be removed before the request is forwarded.
#[derive(Default, Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
pub(crate) enum FieldsToRemove {
    #[default]
    None,
    OnlyConnection,
    Any,
}

pub(crate) struct Target<'a> {
    pub whole: &'a [u8],
    pub path: &'a [u8],
    pub query: &'a [u8],
}

/// What one pass over the fields finds.
#[derive(Default)]
struct FieldSummary {
    hosts: usize,
    cookies: usize,
    lengths: usize,
    has_coding: bool,
    connection_upgrade: bool,
    takes_trailers: bool,
    has_credentials: bool,
    to_remove: FieldsToRemove,
}

impl CheckedHead {
    pub(crate) fn of(
        head: &mut Parts,
        sent: Option<Bytes>,
        max_size: usize,
    ) -> Result<Self, Failure> {
        if head.method == Method::CONNECT {
            return Err(Failure::Connect);
        }
        let is_http2 = head.version == Version::HTTP_2;
        if is_http2 {
            trim_values(&mut head.headers);
        }
        let fields = FieldSummary::of(&head.headers);
        if fields.hosts > 1 {
            return Err(Failure::BadHost);
        }
        if fields.has_coding && has_other_coding(&head.headers) {
            return Err(Failure::UnknownCoding);
        }
        let origin_form = origin_form_of(head)?;
        if is_http2 {
            merge_split_fields(&mut head.headers, &fields)?;
        }
        if head.headers.len() > MAX_FIELDS {
            return Err(Failure::HeadersTooLarge);
        }
        set_host(head, fields.hosts == 1)?;
        if let Some(target) = origin_form {
            head.uri = target.into();
        }
        // The size of an HTTP/1 head was checked while it was read.
        if is_http2 && http1_size(head) > max_size {
            return Err(Failure::HeadersTooLarge);
        }
        let host = host_of(&head.headers);
        let may_upgrade = fields.connection_upgrade && head.version == Version::HTTP_11;
        Ok(Self {
            has_host: host.is_some(),
            host_name_length: name_length(host.map_or(b"", HeaderValue::as_bytes))? as u16,
            sent_target: sent.map(|target| without_authority(target).into()),
            upgrade: may_upgrade.then(|| upgrade_of(&head.headers).map(Box::new)).flatten(),
            is_http2,
            takes_trailers: fields.takes_trailers,
            has_credentials: fields.has_credentials,
            to_remove: fields.to_remove,
        })
    }

    /// The host without its port, in the case that it was sent in.
    pub(crate) fn host_name<'a>(&self, head: &'a Parts) -> &'a [u8] {
        let host = host_of(&head.headers).map(HeaderValue::as_bytes);
        host.and_then(|host| host.get(..self.host_name_length.into())).unwrap_or_default()
    }

    /// Returns the target with the bytes that the client sent, before any escaping.
    pub(crate) fn target_as_sent<'a>(&'a self, head: &'a Parts) -> Target<'a> {
        let (target, path_length) = match &self.sent_target {
            Some(sent) => (&sent[..], memchr::memchr(b'?', sent).unwrap_or(sent.len())),
            None => (target_of(head).as_bytes(), head.uri.path().len()),
        };
        let query = target.get(path_length + 1..).unwrap_or_default();
        Target { whole: target, path: &target[..path_length], query }
    }
}

impl FieldSummary {
    fn of(headers: &HeaderMap) -> Self {
        let mut fields = Self::default();
        for (name, value) in headers {
            match *name {
                header::HOST => fields.hosts += 1,
                header::AUTHORIZATION => fields.has_credentials = true,
                header::COOKIE => fields.cookies += 1,
                header::CONTENT_LENGTH => fields.lengths += 1,
                header::CONNECTION if !names_fields(value) => {
                    fields.to_remove = fields.to_remove.max(FieldsToRemove::OnlyConnection);
                }
                header::TE if value == "trailers" => fields.takes_trailers = true,
                _ if is_passed_on(name, value, false) => {}
                _ => {
                    fields.to_remove = FieldsToRemove::Any;
                    fields.has_coding |= name == header::TRANSFER_ENCODING;
                    fields.connection_upgrade |=
                        name == header::CONNECTION && has_item(value, "upgrade");
                    fields.takes_trailers |= name == header::TE && has_item(value, "trailers");
                }
            }
        }
        fields
    }
}

/// HTTP/2 can carry blanks around a value. An HTTP/1 upstream would drop them, and so read another
/// value than the one that Ringway has judged.
fn trim_values(headers: &mut HeaderMap) {
    for value in headers.values_mut() {
        let trimmed = value.as_bytes().trim_ascii();
        if trimmed.len() < value.len()
            && let Ok(mut trimmed) = HeaderValue::from_bytes(trimmed)
        {
            trimmed.set_sensitive(value.is_sensitive());
            *value = trimmed;
        }
    }
}

pub(super) fn is_passed_on(name: &HeaderName, value: &HeaderValue, trusted: bool) -> bool {
    match name.as_str() {
        "x-forwarded-for" | "x-forwarded-proto" | "x-forwarded-host" => false,
        "expect" => !is_continue(value),
        "forwarded" | "x-real-ip" => trusted,
        // CGI-style servers read an underscore as a hyphen.
        other if other.starts_with('x') && other.contains('_') => !matches!(
            other.replace('_', "-").as_str(),
            "x-forwarded-for" | "x-forwarded-proto" | "x-forwarded-host" | "x-real-ip"
        ),
        _ => !is_hop_by_hop(name),
    }
}

/// Finds `Host` by iterating. That costs less than a look-up, since it is nearly always the first
/// field.
pub(crate) fn host_of(headers: &HeaderMap) -> Option<&HeaderValue> {
    headers.iter().find_map(|(name, value)| matches!(*name, header::HOST).then_some(value))
}

fn target_of(head: &Parts) -> &str {
    head.uri.path_and_query().map_or("", PathAndQuery::as_str)
}

/// Validates the target. Returns its origin form, or `None` if it is in that form already.
fn origin_form_of(head: &Parts) -> Result<Option<PathAndQuery>, Failure> {
    let target = head.uri.path_and_query().ok_or(Failure::BadRequest)?;
    let is_absolute = head.uri.scheme().is_some() || head.uri.authority().is_some();
    match target.as_str().as_bytes() {
        [b'/', ..] => Ok(is_absolute.then(|| target.clone())),
        b"*" if head.method == Method::OPTIONS => Ok(Some(target.clone())),
        // `http://host?query` has an empty path, which prints as a slash.
        [b'?', ..] if head.uri.scheme().is_some() => {
            target.to_string().try_into().map(Some).map_err(|_| Failure::BadRequest)
        }
        _ => Err(Failure::BadRequest),
    }
}

/// Returns the origin form of a raw target, whose escaped form has been validated.
fn without_authority(mut target: Bytes) -> Bytes {
    target.truncate(memchr::memchr(b'#', &target).unwrap_or(target.len()));
    if target.starts_with(b"/") {
        return target;
    }
    let authority = memchr::memmem::find(&target, b"://").map_or(0, |at| at + 3);
    let rest = memchr::memchr2(b'/', b'?', &target[authority..])
        .map_or(&[][..], |at| &target[authority + at..]);
    [b"/", rest.strip_prefix(b"/").unwrap_or(rest)].concat().into()
}

/// HTTP/2 may split `Cookie` into several fields, which HTTP/1 does not allow (RFC 9113, section
/// 8.2.3).
fn merge_split_fields(headers: &mut HeaderMap, fields: &FieldSummary) -> Result<(), Failure> {
    if fields.cookies > 1
        && let Some(cookie) =
            joined(headers.get_all(header::COOKIE).iter().map(AsRef::as_ref), "; ")
    {
        headers.try_insert(header::COOKIE, cookie).map_err(|_| Failure::HeadersTooLarge)?;
    }
    if fields.lengths > 1 {
        let length = headers[header::CONTENT_LENGTH].clone();
        if headers.get_all(header::CONTENT_LENGTH).iter().any(|other| other != length) {
            return Err(Failure::BadRequest);
        }
        headers.try_insert(header::CONTENT_LENGTH, length).map_err(|_| Failure::HeadersTooLarge)?;
    }
    Ok(())
}

/// The target's authority overrides `Host` (RFC 9112, section 3.2.2), and is stored there.
fn set_host(head: &mut Parts, has_field: bool) -> Result<(), Failure> {
    let authority = head.uri.authority().map(|authority| authority.as_str().as_bytes());
    match (head.version, authority, has_field) {
        (Version::HTTP_11, _, false) | (Version::HTTP_2, None, false) => Err(Failure::BadHost),
        (Version::HTTP_2, Some(authority), true)
            if !authority.eq_ignore_ascii_case(head.headers[header::HOST].as_bytes()) =>
        {
            Err(Failure::BadHost)
        }
        (_, Some(authority), _) => {
            let host = HeaderValue::from_bytes(authority).map_err(|_| Failure::BadHost)?;
            head.headers.insert(header::HOST, host);
            Ok(())
        }
        (_, None, _) => Ok(()),
    }
}

/// Checks `host[:port]`, and returns the length of the host. RFC 3986 also allows percent escapes
/// in a name, but such a host cannot be forwarded as an HTTP/2 `:authority`.
fn name_length(host: &[u8]) -> Result<usize, Failure> {
    static IN_NAMES: [bool; 256] = {
        let (mut table, mut byte) = ([false; 256], 0);
        while byte < 128 {
            table[byte] = matches!(byte as u8, b'a'..=b'z' | b'0'..=b'9' | b'A'..=b'Z' | b'&'..=b'.')
                || matches!(byte as u8, b'_' | b'~' | b'!' | b'$' | b';' | b'=');
            byte += 1;
        }
        table
    };
    let is_name = |byte: &u8| IN_NAMES[usize::from(*byte)];
    let length = match host {
        [b'[', rest @ ..] => {
            let inside =
                rest.iter().take_while(|&byte| is_name(byte) || b":%".contains(byte)).count();
            rest.get(inside).filter(|&&end| end == b']').ok_or(Failure::BadHost)?;
            Authority::try_from(host).map_err(|_| Failure::BadHost)?;
            inside + 2
        }
        _ => host.iter().take_while(|byte| is_name(byte)).count(),
    };
    match &host[length..] {
        _ if host.len() > MAX_HOST_BYTES => Err(Failure::BadHost),
        [] => Ok(length),
        [b':', port @ ..] if port.iter().all(u8::is_ascii_digit) => Ok(length),
        _ => Err(Failure::BadHost),
    }
}

/// The size that the head would have as HTTP/1.1, so that one limit means the same for both.
fn http1_size(head: &Parts) -> usize {
    let line = head.method.as_str().len() + target_of(head).len() + "  HTTP/1.1\r\n".len();
    let field = |(name, value): (&http::HeaderName, &HeaderValue)| {
        name.as_str().len() + value.len() + ": \r\n".len()
    };
    line + head.headers.iter().map(field).sum::<usize>() + "\r\n".len()
}

fn upgrade_of(headers: &HeaderMap) -> Option<HeaderValue> {
    let offered = headers.get_all(header::UPGRADE).iter().flat_map(items);
    joined(offered.filter(|protocol| !is_http(protocol)), ", ")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_host_that_is_accepted_can_be_an_http2_authority(
            host in "(\\[[:%a1]{0,20}\\]|[ -~]{1,2})(:[0-9]{0,6})?",
        ) {
            let is_accepted = name_length(host.as_bytes()).is_ok();
            prop_assert!(!is_accepted || host.parse::<Authority>().is_ok(), "{}", host);
        }
    }
}
