//! Reads the parts of a request that keys, routes and templates can name.

use std::borrow::Cow;

use http::request::Parts;

use super::head::{CheckedHead, Target};
use super::origin::Origin;
use super::{cookies, query};
use crate::config::KeyPart;

/// A checked request, before anything in it is changed for an upstream.
#[derive(Clone, Copy)]
pub(crate) struct Received<'a> {
    pub head: &'a Parts,
    pub checked: &'a CheckedHead,
    pub origin: &'a Origin,
}

impl<'a> Received<'a> {
    /// Returns the bytes of `part`, or `None` if the head lacks it or it is empty.
    pub(crate) fn part(&self, part: &KeyPart) -> Option<Cow<'a, [u8]>> {
        let headers = &self.head.headers;
        let Target { whole, path, query } = self.checked.target_as_sent(self.head);
        let bytes = match part {
            KeyPart::ClientIp => self.origin.ip_text.as_bytes().into(),
            KeyPart::Header(name) => headers.get(name)?.as_bytes().into(),
            KeyPart::Cookie(name) => self.cookies(name).next()?.into(),
            KeyPart::Query(name) => query::value(query, name)?.into(),
            KeyPart::Path => path.into(),
            KeyPart::Segment(n) => path.split(|&byte| byte == b'/').nth(*n)?.into(),
            KeyPart::Uri => whole.into(),
            KeyPart::Host => self.host_name().to_ascii_lowercase().into(),
            KeyPart::Json(_) | KeyPart::Form(_) => return None,
        };
        Some(bytes).filter(|bytes: &Cow<[u8]>| !bytes.is_empty())
    }

    /// Returns the host without its port, in the case that it was sent in.
    pub(crate) fn host_name(&self) -> &'a [u8] {
        self.checked.host_name(self.head)
    }

    /// Returns the values of all cookies called `name`, in the order in which they were sent.
    pub(crate) fn cookies(&self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        cookies::values(&self.head.headers, name)
    }

    pub(crate) fn query(&self) -> &'a [u8] {
        self.checked.target_as_sent(self.head).query
    }
}
