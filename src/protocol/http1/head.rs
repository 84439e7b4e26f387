//! Waits for a request's whole head. It only looks for line ends, and leaves the parsing to hyper.
//! Knowing where the head ends keeps the next request out of hyper's buffer.

use std::task::{Poll, ready};

use crate::net::BufferedSocket;
use crate::protocol::failure::Failure;
use crate::protocol::fields::MAX_FIELDS;

const HTTP2_PREFACE_START: &[u8] = b"PRI * HTTP/2.0\r\n\r\n";

/// What is known of the head at the start of a socket's read buffer.
#[derive(Default, Clone, Copy)]
pub(crate) struct ScannedHead {
    /// The size of the complete lines so far.
    pub(super) bytes: u32,
    pub(super) first_line_bytes: u32,
    pub(super) fields: u16,
    /// It has a `Content-Length` line. hyper removes that from a request that is also chunked.
    pub(super) states_length: bool,
}

pub(crate) enum HeadError {
    Closed,
    Refused(Failure),
    Http2Preface,
}

#[derive(Default)]
pub(crate) struct HeadReader {
    head: ScannedHead,
    /// How far the search for the next line end has come.
    searched: u32,
    /// The bytes of empty lines before the head.
    skipped: u32,
}

impl HeadReader {
    pub(crate) fn has_begun(&self) -> bool {
        self.searched > 0
    }

    pub(crate) fn poll(
        &mut self,
        socket: &BufferedSocket,
        max_bytes: usize,
    ) -> Poll<Result<ScannedHead, HeadError>> {
        loop {
            if !self.has_begun() {
                // Some clients end a body with an empty line (RFC 9112, section 2.2).
                let is_blank = |byte: &&u8| matches!(byte, b'\r' | b'\n');
                let blanks = socket.unread().iter().take_while(is_blank).count();
                socket.consume(blanks);
                self.skipped += blanks as u32;
                if self.skipped as usize > max_bytes {
                    return Poll::Ready(Err(too_large()));
                }
            }
            if self.scan(&socket.unread(), max_bytes)? {
                return Poll::Ready(Ok(std::mem::take(self).head));
            }
            if !matches!(ready!(socket.poll_fill()), Ok(1..)) {
                return Poll::Ready(Err(HeadError::Closed));
            }
        }
    }

    /// Whether the head is whole.
    fn scan(&mut self, unread: &[u8], max_bytes: usize) -> Result<bool, HeadError> {
        let (bytes, head) = (&unread[..unread.len().min(max_bytes)], &mut self.head);
        let from = (self.searched as usize).min(bytes.len());
        for end in memchr::memchr_iter(b'\n', &bytes[from..]).map(|at| from + at + 1) {
            let line = &bytes[head.bytes as usize..end];
            head.bytes = end as u32;
            match line {
                _ if head.first_line_bytes == 0 => head.first_line_bytes = head.bytes,
                b"\r\n" | b"\n" if bytes.starts_with(HTTP2_PREFACE_START) => {
                    return Err(HeadError::Http2Preface);
                }
                b"\r\n" | b"\n" => return Ok(true),
                _ if usize::from(head.fields) == MAX_FIELDS => return Err(too_large()),
                _ => {
                    head.fields += 1;
                    head.states_length |= line.get(14) == Some(&b':')
                        && line[..14].eq_ignore_ascii_case(b"content-length");
                }
            }
        }
        self.searched = bytes.len() as u32;
        match bytes.len() {
            length if length == max_bytes => Err(too_large()),
            1.. if !may_be_http(bytes, head) => Err(HeadError::Refused(Failure::BadRequest)),
            _ => Ok(false),
        }
    }
}

/// A client of another protocol, such as TLS, would wait for an answer and never end its head.
fn may_be_http(bytes: &[u8], head: &ScannedHead) -> bool {
    let first_line = bytes[..head.first_line_bytes as usize].trim_ascii_end();
    let version = first_line.rsplit(|&byte| byte == b' ').next().unwrap_or_default();
    bytes[0].is_ascii_graphic() && (first_line.is_empty() || version.starts_with(b"HTTP/"))
}

fn too_large() -> HeadError {
    HeadError::Refused(Failure::HeadersTooLarge)
}
