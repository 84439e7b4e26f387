//! Request targets that real clients send and other proxies pass on, but that are not valid URIs.

use percent_encoding::percent_encode_byte;

/// Takes a request's first line. Returns where its target is, and that target with the invalid
/// bytes percent-encoded as a browser would. `None` if the target is valid.
pub(crate) fn escape(line: &[u8]) -> Option<(std::ops::Range<usize>, Vec<u8>)> {
    let start = memchr::memchr(b' ', line)? + 1;
    let end = start + memchr::memchr(b' ', &line[start..])?;
    let target = &line[start..end];
    let (is_text, mut is_query) = (str::from_utf8(target).is_ok(), false);
    let mut escaped = Vec::with_capacity(target.len() + 8);
    for &byte in target {
        is_query |= byte == b'?';
        let is_refused = match byte {
            b'<' | b'>' => true,
            b'`' => !is_query,
            b'"' => is_query,
            _ => !byte.is_ascii() && !is_text,
        };
        match is_refused {
            true => escaped.extend(percent_encode_byte(byte).bytes()),
            false => escaped.push(byte),
        }
    }
    (escaped.len() > target.len()).then_some((start..end, escaped))
}

/// A quick test of the first line of `head`. It may say yes wrongly, but never no.
pub(crate) fn may_need_escaping(head: &[u8], line_bytes: usize) -> bool {
    // `<` and `>` differ in one bit.
    let is_odd = |byte: u8| (byte | 2 == b'>') | (byte == b'`') | (byte == b'"') | (byte >= 0x80);
    // Without an early exit, and in blocks of 16, the compiler tests many bytes at once.
    let has_odd = |bytes: &[u8]| bytes.iter().fold(false, |found, &byte| found | is_odd(byte));
    match head.get(..line_bytes.next_multiple_of(16)) {
        Some(blocks) => blocks.as_chunks::<16>().0.iter().any(|block| has_odd(block)),
        None => has_odd(head),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_visible_target_becomes_a_uri_and_a_uri_stays_as_it_is(
            target in proptest::string::bytes_regex("(?-u)/([!-~]|[?<`\"]|\\xe9|\\xc3\\xa9){0,12}").unwrap(),
        ) {
            let line = [b"GET ", &target[..], b" HTTP/1.1"].concat();
            let escaped = escape(&line);
            for head in [line.clone(), [&line[..], &[b'x'; 16]].concat()] {
                prop_assert!(escaped.is_none() || may_need_escaping(&head, line.len()));
            }
            if !target.contains(&b'#') {
                prop_assert_eq!(escaped.is_none(), http::Uri::try_from(&target[..]).is_ok());
            }
            let escaped = escaped.map_or(target, |(_, escaped)| escaped);
            prop_assert!(http::Uri::try_from(escaped).is_ok());
        }
    }
}
