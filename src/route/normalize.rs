//! Servers normalize paths and hosts in different ways. This finds every normal form that one could
//! reach.

use std::borrow::Cow;
use std::net::Ipv6Addr;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_encode};

use crate::protocol::failure::Failure;

/// These limits bound the work for a path that was crafted to have many normal forms.
const MAX_FORMS: usize = 64;
const MAX_BYTES_OF_FORMS: usize = 256 << 10;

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

/// Whether no step changes `path`.
pub(crate) fn is_plain(path: &[u8]) -> bool {
    !path.iter().any(|byte| matches!(byte, b'%' | b'\\' | b';' | 0x80..))
        && !path.windows(2).any(|pair| pair == b"//")
        && !segments(path).any(|segment| matches!(segment, b"." | b".."))
}

/// Returns `path` and every result of applying any of the steps in any order.
pub(crate) fn normal_forms(path: &[u8]) -> Result<Vec<Vec<u8>>, Failure> {
    let mut all = vec![path.to_vec()];
    let mut done = 0;
    let mut bytes = path.len();
    while done < all.len() {
        for step in STEPS {
            let form = step(&all[done]);
            if !all.contains(&form) {
                bytes += form.len();
                all.push(form);
            }
        }
        if all.len() > MAX_FORMS || bytes > MAX_BYTES_OF_FORMS {
            return Err(Failure::AmbiguousPath);
        }
        done += 1;
    }
    Ok(all)
}

pub(crate) fn fully_decoded(text: &[u8]) -> Vec<u8> {
    percent_decode(text).collect()
}

/// A decoded path as a browser would send it.
pub(crate) fn encoded(path: &[u8]) -> Cow<'_, str> {
    percent_encode(path, NOT_IN_PATHS).into()
}

pub(crate) fn decoded_but_for_slashes(path: &[u8]) -> Vec<u8> {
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

/// Removes dot segments by RFC 3986, section 5.2.4.
fn with_dots_resolved(path: &[u8]) -> Vec<u8> {
    let mut resolved = Vec::with_capacity(path.len());
    let mut ends_in_dots = false;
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

/// Removes dot segments as Go's `path.Clean` and Python's `normpath` do: `/a/b/..` is `/a`, not
/// `/a/`.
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
pub(crate) fn host_key(host: &[u8]) -> Cow<'_, [u8]> {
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

/// Returns the host that a lenient server would take `host` for, if that is a different one.
pub(crate) fn other_host(host: &[u8]) -> Option<Vec<u8>> {
    let name_length = host.iter().rposition(|&byte| byte != b'.').map_or(0, |last| last + 1);
    host.ends_with(b"..").then(|| host[..name_length].to_vec())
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
        fn a_path_is_among_the_normal_forms_of_its_obfuscations(
            parts in prop::collection::vec((0..SEPARATORS.len(), "[a-z]{1,3}", any::<bool>()), 1..4),
        ) {
            let (mut plain, mut obfuscated) = (String::new(), "/a".to_owned());
            for (separator, name, is_encoded) in parts {
                plain += &format!("/{name}");
                obfuscated += SEPARATORS[separator];
                obfuscated.extend(name.bytes().map(|byte| match is_encoded {
                    true => format!("%{byte:02x}"),
                    false => char::from(byte).to_string(),
                }));
            }
            // A refusal is safe too.
            if let Ok(all) = normal_forms(obfuscated.as_bytes()) {
                prop_assert!(all.contains(&format!("/a{plain}").into_bytes()), "{}", obfuscated);
            }
        }

        #[test]
        fn a_plain_path_has_one_normal_form_and_every_normal_form_is_a_path(
            path in "/(/|\\.|a|;|\\\\|%|%2e|%2f|%25|é){0,8}",
        ) {
            if let Ok(all) = normal_forms(path.as_bytes()) {
                prop_assert!(all.iter().all(|form| form.starts_with(b"/")));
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
    fn only_a_contrived_path_has_too_many_normal_forms() {
        assert!(normal_forms(b"/web/2020/https://a.test/b%20c%2Fd;v=1/./%2541").is_ok());
        let layers = format!("/%{}41", "25".repeat(100));
        assert_eq!(normal_forms(layers.as_bytes()), Err(Failure::AmbiguousPath));
    }
}
