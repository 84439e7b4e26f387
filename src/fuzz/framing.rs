//! A strict reader of the HTTP/1 that Ringway writes. It panics at all that two parsers could
//! frame differently.

pub(crate) struct Head<'a> {
    pub start: &'a [u8],
    fields: Vec<(&'a [u8], &'a [u8])>,
}

/// Each function takes what it reads off `rest`, and gives `None` if that ends too soon.
pub(crate) fn head<'a>(rest: &mut &'a [u8]) -> Option<Head<'a>> {
    Some(Head { start: line(rest)?, fields: fields(rest)? })
}

impl Head<'_> {
    pub(crate) fn only(&self, name: &str) -> Option<&[u8]> {
        let mut found = self.fields.iter().filter(|it| it.0.eq_ignore_ascii_case(name.as_bytes()));
        let first = found.next();
        assert!(found.next().is_none(), "{name} twice");
        first.map(|(_, value)| *value)
    }

    /// Says whether the head states where its body ends.
    pub(crate) fn body(&self, rest: &mut &[u8]) -> Option<bool> {
        match (self.only("content-length"), self.only("transfer-encoding")) {
            (None, None) => return Some(false),
            (Some(length), None) => drop(rest.split_off(..number(length, 10))?),
            (None, Some(b"chunked")) => {
                while let size @ 1.. = number(line(rest)?, 16) {
                    rest.split_off(..size)?;
                    assert!(line(rest)?.is_empty(), "a chunk is longer than its size");
                }
                fields(rest)?;
            }
            other => panic!("unclear framing: {other:?}"),
        }
        Some(true)
    }
}

fn fields<'a>(rest: &mut &'a [u8]) -> Option<Vec<(&'a [u8], &'a [u8])>> {
    let mut fields = Vec::new();
    while let field @ [_, ..] = line(rest)? {
        let (name, value) = field.split_at(memchr::memchr(b':', field).expect("a colon"));
        assert!(!name.is_empty() && name.iter().all(u8::is_ascii_graphic), "a bad field name");
        fields.push((name, value[1..].trim_ascii()));
    }
    Some(fields)
}

fn line<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let line = rest.split_off(..=memchr::memchr(b'\n', rest)?)?;
    let line = line.strip_suffix(b"\r\n").expect("CR before LF");
    assert!(memchr::memchr2(b'\r', 0, line).is_none(), "a bare CR or a NUL");
    Some(line)
}

fn number(digits: &[u8], radix: u32) -> usize {
    assert!(digits.iter().all(|&digit| char::from(digit).is_digit(radix)), "not a plain number");
    usize::from_str_radix(str::from_utf8(digits).unwrap(), radix).unwrap()
}
