//! The heads that hyper does not write: 1xx responses, and refusals of requests that it never got.

use http::{HeaderMap, StatusCode};

pub(crate) fn encode_head(status: StatusCode, headers: &HeaderMap, title_case: bool) -> Vec<u8> {
    let reason = status.canonical_reason().unwrap_or_default();
    let mut head = format!("HTTP/1.1 {} {reason}\r\n", status.as_str()).into_bytes();
    for (name, value) in headers {
        let start = head.len();
        head.extend_from_slice(name.as_ref());
        if title_case {
            let words = head[start..].split_mut(|&byte| byte == b'-');
            words.filter_map(<[u8]>::first_mut).for_each(u8::make_ascii_uppercase);
        }
        head.extend_from_slice(b": ");
        head.extend_from_slice(value.as_bytes());
        head.extend_from_slice(b"\r\n");
    }
    head.extend_from_slice(b"\r\n");
    head
}
