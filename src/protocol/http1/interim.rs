//! Takes 1xx responses out of what an upstream sends, before hyper sees them. hyper would read them
//! without any limit, and reports them only to a callback that each request must allocate.

use std::task::{Poll, ready};

use http::{HeaderName, HeaderValue, Response, StatusCode, response};

use crate::net::BufferedSocket;
use crate::protocol::failure::Failure;
use crate::protocol::fields::{MAX_FIELDS, MAX_RESPONSE_HEAD};

/// The length of a status line through its code.
const THROUGH_STATUS: usize = "HTTP/1.1 200".len();

/// Returns the next 1xx response and its size, or `None` once something else is next, valid or not.
pub(crate) fn poll_next(
    socket: &BufferedSocket,
) -> Poll<Result<Option<(response::Parts, usize)>, Failure>> {
    loop {
        let unread = socket.unread();
        let message = unread.trim_ascii_start();
        let status = message.first_chunk::<THROUGH_STATUS>();
        let is_interim = status.map(|[.., a, b, c]| *a == b'1' && [*b, *c] != *b"01");
        if is_interim == Some(false) || !b"HTTP/".starts_with(&message[..message.len().min(5)]) {
            return Poll::Ready(Ok(None));
        }
        if is_interim == Some(true) && has_empty_line(message) {
            let (head, size) = parse(&unread).ok_or(Failure::InvalidResponse)?;
            drop(unread);
            socket.consume(size);
            return Poll::Ready(Ok(Some((head, size))));
        }
        if unread.len() > MAX_RESPONSE_HEAD {
            return Poll::Ready(Err(Failure::InvalidResponse));
        }
        drop(unread);
        if !matches!(ready!(socket.poll_fill()), Ok(1..)) {
            return Poll::Ready(Ok(None));
        }
    }
}

fn has_empty_line(bytes: &[u8]) -> bool {
    let is_empty = |at: usize| matches!(&bytes[at + 1..], [b'\n', ..] | [b'\r', b'\n', ..]);
    memchr::memchr_iter(b'\n', bytes).any(is_empty)
}

#[cold]
fn parse(bytes: &[u8]) -> Option<(response::Parts, usize)> {
    let mut fields = [const { std::mem::MaybeUninit::uninit() }; MAX_FIELDS];
    let (mut parsed, mut config) =
        (httparse::Response::new(&mut []), httparse::ParserConfig::default());
    config.allow_spaces_after_header_name_in_responses(true);
    config.allow_obsolete_multiline_headers_in_responses(true);
    let status = config.parse_response_with_uninit_headers(&mut parsed, bytes, &mut fields);
    let httparse::Status::Complete(size) = status.ok()? else { return None };
    let (mut head, ()) = Response::new(()).into_parts();
    head.status = StatusCode::from_u16(parsed.code?).ok()?;
    for field in parsed.headers.iter() {
        let unfolded = field.value.iter().map(|&it| if b"\r\n".contains(&it) { b' ' } else { it });
        let value = HeaderValue::try_from(unfolded.collect::<Vec<_>>()).ok()?;
        head.headers.try_append(HeaderName::try_from(field.name).ok()?, value).ok()?;
    }
    Some((head, size))
}
