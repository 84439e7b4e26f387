//! Decompresses a copy of a body, so that a key can be read from it.

use std::io::{ErrorKind, Read};

use flate2::bufread::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use http::{HeaderMap, header};

use crate::protocol::fields::items;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Encoding {
    Identity,
    Gzip,
    Deflate,
    /// Another coding, such as `br`, or several codings.
    Unknown,
}

pub(crate) struct Decoded {
    pub bytes: Vec<u8>,
    /// Whether decoding stopped at invalid data, rather than at the limit or the end of the input.
    pub is_corrupt: bool,
    /// Whether the input ended before the compressed data did.
    pub is_truncated: bool,
}

impl Encoding {
    pub(crate) fn of(headers: &HeaderMap) -> Self {
        let codings = headers.get_all(header::CONTENT_ENCODING).iter().flat_map(items);
        codings.fold(Self::Identity, |before, coding| {
            match (before, &coding.to_ascii_lowercase()[..]) {
                (_, b"identity") => before,
                (Self::Identity, b"gzip" | b"x-gzip") => Self::Gzip,
                (Self::Identity, b"deflate") => Self::Deflate,
                _ => Self::Unknown,
            }
        })
    }

    /// Decodes at most `limit` bytes from a body or from its start. The work is bounded by `limit`
    /// and the input's size, however far the input would inflate.
    pub(crate) fn decode(self, input: &[u8], limit: u64) -> Decoded {
        let decoder: Box<dyn Read> = match self {
            Self::Identity => Box::new(input),
            Self::Gzip => Box::new(MultiGzDecoder::new(input)),
            // `deflate` should have a zlib header (RFC 1950), but some senders leave it out.
            Self::Deflate if input.first().is_some_and(|byte| byte & 0x8f == 8) => {
                Box::new(ZlibDecoder::new(input))
            }
            Self::Deflate => Box::new(DeflateDecoder::new(input)),
            Self::Unknown => Box::new(std::io::empty()),
        };
        let mut bytes = Vec::new();
        let result = decoder.take(limit).read_to_end(&mut bytes);
        let is_truncated = result.as_ref().is_err_and(|it| it.kind() == ErrorKind::UnexpectedEof);
        Decoded { bytes, is_corrupt: result.is_err() && !is_truncated, is_truncated }
    }
}
