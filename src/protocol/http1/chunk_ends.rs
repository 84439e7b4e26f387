//! Finds where a chunked body may end, so that hyper is never given bytes of the next request. That
//! is the first empty line after a line that looks like the chunk size 0. hyper decides whether the
//! body really ends there.
//!
//! Each such place splits the body into another piece. Stopping at every empty line would turn
//! plain text into a flood of small frames, for which HTTP/2 servers end the connection.

#[derive(Default, Clone, Copy)]
pub(crate) struct ChunkEnds {
    line: LineState,
    may_be_in_trailers: bool,
}

/// What the current line has had so far.
#[derive(Default, Clone, Copy, PartialEq)]
enum LineState {
    #[default]
    Nothing,
    CarriageReturn,
    Zeros,
    Other,
}

impl ChunkEnds {
    /// Returns the length of `bytes` up to and including the first possible end, or all of it. The
    /// next call continues from there.
    pub(crate) fn take_through_next(&mut self, bytes: &[u8]) -> usize {
        let mut at = 0;
        while let Some(&byte) = bytes.get(at) {
            at += 1;
            self.may_be_in_trailers |= self.line == LineState::Zeros && !byte.is_ascii_hexdigit();
            self.line = match (self.line, byte) {
                (LineState::Nothing | LineState::CarriageReturn, b'\n')
                    if self.may_be_in_trailers =>
                {
                    *self = Self::default();
                    break;
                }
                (_, b'\n') => LineState::Nothing,
                (LineState::Nothing, b'\r') => LineState::CarriageReturn,
                (LineState::Nothing | LineState::Zeros, b'0') => LineState::Zeros,
                _ => {
                    at = memchr::memchr(b'\n', &bytes[at..]).map_or(bytes.len(), |next| at + next);
                    LineState::Other
                }
            };
        }
        at
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_read_goes_past_a_bodys_end(
            chunks in prop::collection::vec("[0a;\r\n]{1,20}", 0..4),
            last in "0{1,3}( |\t|;a=0)?\r\n([0a]{1,2}: 0\r\n){0,2}\r\n",
            read_size in 1..40usize,
        ) {
            let chunks = chunks.iter().map(|data| format!("{:02x}\r\n{data}\r\n", data.len()));
            let body = chunks.collect::<String>() + &last;
            let (bytes, mut ends, mut read) = (format!("{body}GET /"), ChunkEnds::default(), 0);
            while read < body.len() {
                let end = bytes.len().min(read + read_size);
                read += ends.take_through_next(&bytes.as_bytes()[read..end]);
            }
            prop_assert_eq!(read, body.len());
        }
    }
}
