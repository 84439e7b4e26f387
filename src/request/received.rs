//! Reads the parts of a request that keys, routes and templates can name.

use std::borrow::Cow;

use http::request::Parts;

use super::{CheckedHead, Origin, cookies};
use crate::config::KeyPart;

/// A checked request, before anything in it is changed for an upstream.
#[derive(Clone, Copy)]
pub struct Received<'a> {
    pub head: &'a Parts,
    pub checked: &'a CheckedHead,
    pub origin: &'a Origin,
}

impl<'a> Received<'a> {
    /// What the head has of `part`, unless that is nothing.
    pub fn part(&self, part: &KeyPart) -> Option<Cow<'a, [u8]>> {
        let (headers, (target, path, query)) =
            (&self.head.headers, self.checked.target_as_sent(self.head));
        let bytes = match part {
            KeyPart::ClientIp => self.origin.ip_text.as_bytes().into(),
            KeyPart::Header(name) => headers.get(name)?.as_bytes().into(),
            KeyPart::Cookie(name) => cookies::values(headers, name).next()?.into(),
            KeyPart::Query(name) => parameter(query, name)?.into(),
            KeyPart::Path => path.into(),
            KeyPart::Segment(n) => path.split(|&byte| byte == b'/').nth(*n)?.into(),
            KeyPart::Uri => target.into(),
            KeyPart::Host => self.host_name().to_ascii_lowercase().into(),
            KeyPart::Json(_) => return None,
        };
        Some(bytes).filter(|bytes: &Cow<[u8]>| !bytes.is_empty())
    }

    /// Without its port, in the case that it was sent in.
    pub fn host_name(&self) -> &'a [u8] {
        self.checked.host_name(self.head)
    }

    pub fn query(&self) -> &'a [u8] {
        self.checked.target_as_sent(self.head).2
    }
}

/// The first parameter called `name`, not decoded.
fn parameter<'a>(query: &'a [u8], name: &str) -> Option<&'a [u8]> {
    query.split(|&byte| byte == b'&').find_map(|pair| match pair.strip_prefix(name.as_bytes())? {
        value @ [] | [b'=', value @ ..] => Some(value),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_parameter_is_found_among_any_others(before in "[^i]{0,30}", value in "[^&]{0,20}") {
            let query = format!("{before}&uid=1&idx=2&id={value}&id=second");
            prop_assert_eq!(parameter(query.as_bytes(), "id"), Some(value.as_bytes()));
            prop_assert_eq!(parameter(before.as_bytes(), "id"), None);
        }
    }
}
