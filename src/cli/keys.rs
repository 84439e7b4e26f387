//! Reads keys, one a line, in constant memory.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;

use super::common::Error;

/// No request's head can hold a longer key.
const MAX_KEY_BYTES: usize = 1 << 20;

pub(crate) struct Keys {
    reader: BufReader<Box<dyn Read>>,
    /// What to call the input in an error.
    name: String,
    line: Vec<u8>,
    number: u64,
}

impl Keys {
    pub(crate) fn new(input: impl Read + 'static, name: impl Into<String>) -> Self {
        let mut input = BufReader::new(input);
        // A byte-order mark is dropped and UTF-16 decoded. Any other bytes are keys as they are,
        // and skip the decoder, which would wait for a third byte after a first key of one.
        let decoded: Box<dyn Read> = match input.fill_buf() {
            Ok([]) => Box::new(io::empty()),
            Ok([0xef | 0xfe | 0xff, ..]) => Box::new(
                DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(input),
            ),
            // An error comes again with the first line.
            _ => Box::new(input),
        };
        let reader = BufReader::with_capacity(64 << 10, decoded);
        Self { reader, name: name.into(), line: Vec::new(), number: 0 }
    }

    /// Whether the next key may have to be waited for.
    pub(crate) fn is_drained(&self) -> bool {
        !self.reader.buffer().trim_ascii_start().contains(&b'\n')
    }

    /// The next line's bytes, without its end. Empty lines are skipped: no request has that key.
    pub(crate) fn next(&mut self) -> Result<Option<&[u8]>, Error> {
        loop {
            self.line.clear();
            self.number += 1;
            let mut limited = self.reader.by_ref().take(MAX_KEY_BYTES as u64 + 1);
            match limited.read_until(b'\n', &mut self.line) {
                Ok(0) => return Ok(None),
                Ok(length) if length > MAX_KEY_BYTES => {
                    return Err(self.fail("the key is longer than 1 MiB"));
                }
                Ok(_) => {}
                Err(error) => return Err(self.fail(error)),
            }
            self.line.pop_if(|&mut byte| byte == b'\n');
            self.line.pop_if(|&mut byte| byte == b'\r');
            // No request's key has these, so the file's encoding is being misread.
            if self.line.contains(&0) {
                return Err(self.fail(
                    "this is binary, or UTF-16 without a byte-order mark; save the keys as UTF-8",
                ));
            }
            if self.line.contains(&b'\r') {
                return Err(self.fail("lines end in a bare CR; save the keys with LF or CRLF"));
            }
            if !self.line.is_empty() {
                return Ok(Some(&self.line));
            }
        }
    }

    fn fail(&self, cause: impl std::fmt::Display) -> Error {
        Error::Failed(format!("{}:{}: {cause}", self.name, self.number))
    }
}
