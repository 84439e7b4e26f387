//! Templates, and the normal forms of a path.

use super::{normalize, redirect};
use crate::config::{Part, Redirect};

/// The first line is a template, and the rest is the client's text in each of its variables.
/// That text stays text, and leads to no other host.
pub fn template(input: &[u8]) {
    let end = memchr::memchr(b'\n', input).unwrap_or(input.len());
    let Ok(to) = Redirect::parse(&String::from_utf8_lossy(&input[..end]), &[None; 2]) else {
        return;
    };
    let filled = |text: &[u8]| {
        let location = redirect::location(&to, |part| match part {
            Part::Text(literal) => literal.as_bytes().into(),
            Part::Scheme => b"https".into(),
            Part::Port => b"8".into(),
            // The request's own host, which has been checked.
            _ if to.origin.0.iter().any(|it| std::ptr::eq(it, part)) => b"own.test".into(),
            _ => text.to_vec().into(),
        });
        location.expect("a valid header").to_str().expect("ASCII").to_owned()
    };
    let text = input.get(end + 1..).unwrap_or_default();
    assert_eq!(origin(&filled(text)), origin(&filled(b"")));
}

/// The scheme and the host that a browser finds in a `Location`.
fn origin(location: &str) -> (String, String) {
    let url = location.trim().replace('\t', "").replace('\\', "/");
    let scheme = url.split_once(':').filter(|(scheme, _)| !scheme.contains(['/', '?', '#']));
    let (scheme, rest) = scheme.unwrap_or(("", &url));
    let has_host = !scheme.is_empty() || rest.starts_with("//");
    let host = rest.trim_start_matches('/').split(['/', '?', '#']).next().filter(|_| has_host);
    (scheme.to_owned(), host.unwrap_or_default().to_owned())
}

/// A path is refused, or its normal forms include what a file server makes of it.
pub fn path(input: &[u8]) {
    let path = [b"/", input].concat();
    let Ok(forms) = normalize::normal_forms(&path) else { return };
    assert!(forms.iter().all(|form| form.starts_with(b"/")));
    assert!(!normalize::is_plain(&path) || forms.len() == 1);

    let decoded: Vec<u8> = percent_encoding::percent_decode(&path).collect();
    let mut segments = Vec::new();
    for segment in decoded.split(|&byte| byte == b'/') {
        match segment {
            b"" | b"." => {}
            b".." => drop(segments.pop()),
            name => segments.push(name),
        }
    }
    let file = [b"/", &segments.join(&b'/')[..]].concat();
    assert!(forms.iter().any(|it| *it == file || it.strip_suffix(b"/") == Some(&file)));
}
