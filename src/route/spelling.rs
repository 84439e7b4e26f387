//! The ways in which an upstream may read a path or a host.

use std::borrow::Cow;
use std::net::Ipv6Addr;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_encode};

use crate::protocol::failure::Failure;

/// These bound the work for a path that is made to have many readings.
const MAX_READINGS: usize = 64;
const MAX_BYTES_OF_READINGS: usize = 256 << 10;

type Step = fn(&[u8]) -> Vec<u8>;

/// What servers do to a path. They differ in which steps they take, and in which order.
const STEPS: [Step; 7] = [
    fully_decoded,
    decoded_but_for_slashes,
    with_backslashes_as_slashes,
    without_parameters,
    with_slashes_merged,
    with_dots_resolved,
    with_dots_cleaned,
];

/// What a browser encodes in a path.
const NOT_IN_PATHS: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'<').add(b'>').add(b'?').add(b'`');

/// Whether `path` is its own only reading.
pub fn is_plain(path: &[u8]) -> bool {
    !path.iter().any(|byte| matches!(byte, b'%' | b'\\' | b';' | 0x80..))
        && !path.windows(2).any(|pair| pair == b"//")
        && !segments(path).any(|segment| matches!(segment, b"." | b".."))
}

/// `path`, and all that any steps in any order make of it.
pub fn readings(path: &[u8]) -> Result<Vec<Vec<u8>>, Failure> {
    let (mut all, mut done, mut bytes) = (vec![path.to_vec()], 0, path.len());
    while done < all.len() {
        for step in STEPS {
            let reading = step(&all[done]);
            if !all.contains(&reading) {
                bytes += reading.len();
                all.push(reading);
            }
        }
        if all.len() > MAX_READINGS || bytes > MAX_BYTES_OF_READINGS {
            return Err(Failure::AmbiguousPath);
        }
        done += 1;
    }
    Ok(all)
}

pub fn fully_decoded(text: &[u8]) -> Vec<u8> {
    percent_decode(text).collect()
}

/// A decoded path as a browser would send it.
pub fn encoded(path: &[u8]) -> Cow<'_, str> {
    percent_encode(path, NOT_IN_PATHS).into()
}

pub fn decoded_but_for_slashes(path: &[u8]) -> Vec<u8> {
    let mut decoded = Vec::with_capacity(path.len());
    for segment in path.split(|&byte| byte == b'/') {
        for byte in percent_decode(segment) {
            match byte {
                b'/' => decoded.extend(b"%2F"),
                _ => decoded.push(byte),
            }
        }
        decoded.push(b'/');
    }
    decoded.pop();
    decoded
}

fn with_backslashes_as_slashes(path: &[u8]) -> Vec<u8> {
    path.iter().map(|&byte| if byte == b'\\' { b'/' } else { byte }).collect()
}

fn without_parameters(path: &[u8]) -> Vec<u8> {
    let mut is_parameter = false;
    let is_kept = |byte: &u8| {
        is_parameter = *byte == b';' || (is_parameter && *byte != b'/');
        !is_parameter
    };
    path.iter().copied().filter(is_kept).collect()
}

fn with_slashes_merged(path: &[u8]) -> Vec<u8> {
    let mut merged = path.to_vec();
    merged.dedup_by(|next, last| (*last, *next) == (b'/', b'/'));
    merged
}

/// By RFC 3986, section 5.2.4.
fn with_dots_resolved(path: &[u8]) -> Vec<u8> {
    let (mut resolved, mut ends_in_dots) = (Vec::with_capacity(path.len()), false);
    for segment in segments(path) {
        ends_in_dots = matches!(segment, b"." | b"..");
        match segment {
            b"." => {}
            b".." => resolved.truncate(memchr::memrchr(b'/', &resolved).unwrap_or(0)),
            _ => resolved.extend(b"/".iter().chain(segment)),
        }
    }
    resolved.extend(ends_in_dots.then_some(b'/'));
    resolved
}

/// As Go's `path.Clean` and Python's `normpath` do it: `/a/b/..` is `/a`, not `/a/`.
fn with_dots_cleaned(path: &[u8]) -> Vec<u8> {
    let mut resolved = with_dots_resolved(path);
    if resolved.len() > 1 && !path.ends_with(b"/") {
        resolved.pop_if(|&mut last| last == b'/');
    }
    resolved
}

fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').skip(1)
}

/// A host without a port, as routes compare it.
pub fn host_key(host: &[u8]) -> Cow<'_, [u8]> {
    if let [b'[', inside @ .., b']'] = host
        && let Some(ip) = str::from_utf8(inside).ok().and_then(|ip| ip.parse::<Ipv6Addr>().ok())
    {
        return format!("[{ip}]").into_bytes().into();
    }
    match host.strip_suffix(b".").unwrap_or(host) {
        name if name.iter().any(u8::is_ascii_uppercase) => name.to_ascii_lowercase().into(),
        name => name.into(),
    }
}

/// The host that a forgiving server takes `host` for, if that is another.
pub fn other_host(host: &[u8]) -> Option<Vec<u8>> {
    if !host.contains(&b'%') && !host.ends_with(b"..") {
        return None;
    }
    let mut name = fully_decoded(host);
    while name.pop_if(|&mut last| last == b'.').is_some() {}
    Some(name)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const SEPARATORS: [&str; 10] =
        ["/", "//", "/./", "/x/../", "%2f", "%2F", "\\", "%5c", "/x/%2e%2E/", "/x/..;a/"];

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_path_is_among_the_readings_of_its_other_spellings(
            parts in prop::collection::vec((0..SEPARATORS.len(), "[a-z]{1,3}", any::<bool>()), 1..4),
        ) {
            let (mut plain, mut spelt) = (String::new(), "/a".to_owned());
            for (separator, name, is_encoded) in parts {
                plain += &format!("/{name}");
                spelt += SEPARATORS[separator];
                spelt.extend(name.bytes().map(|byte| match is_encoded {
                    true => format!("%{byte:02x}"),
                    false => char::from(byte).to_string(),
                }));
            }
            // A refusal is safe too.
            if let Ok(all) = readings(spelt.as_bytes()) {
                prop_assert!(all.contains(&format!("/a{plain}").into_bytes()), "{}", spelt);
            }
        }

        #[test]
        fn a_plain_path_has_one_reading_and_every_reading_is_a_path(
            path in "/(/|\\.|a|;|\\\\|%|%2e|%2f|%25|é){0,8}",
        ) {
            if let Ok(all) = readings(path.as_bytes()) {
                prop_assert!(all.iter().all(|reading| reading.starts_with(b"/")));
                prop_assert!(!is_plain(path.as_bytes()) || all.len() == 1);
            }
        }
    }

    #[test]
    fn dots_resolve_as_in_the_rfc() {
        for (path, resolved) in
            [("/a/b/c/./../../g", "/a/g"), ("/../a", "/a"), ("/a/..", "/"), ("/a//../b/.", "/a/b/")]
        {
            assert_eq!(with_dots_resolved(path.as_bytes()), resolved.as_bytes());
        }
    }

    #[test]
    fn only_a_contrived_path_has_too_many_readings() {
        assert!(readings(b"/web/2020/https://a.test/b%20c%2Fd;v=1/./%2541").is_ok());
        let layers = format!("/%{}41", "25".repeat(100));
        assert_eq!(readings(layers.as_bytes()), Err(Failure::AmbiguousPath));
    }
}
