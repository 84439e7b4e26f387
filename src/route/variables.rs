//! What a template's variables stand for in one request.

use std::borrow::Cow;
use std::cell::OnceCell;

use regex::bytes::Captures;

use super::path::RoutedPath;
use crate::config::{Part, Route};
use crate::request::{Arrival, Received};

pub(crate) struct Variables<'a> {
    request: &'a Received<'a>,
    arrival: &'a Arrival<'a>,
    route: Option<&'a Route>,
    path: &'a RoutedPath<'a>,
    groups: OnceCell<Option<Captures<'a>>>,
    request_id: OnceCell<String>,
}

impl<'a> Variables<'a> {
    pub(crate) fn new(
        request: &'a Received,
        arrival: &'a Arrival,
        route: Option<&'a Route>,
        path: &'a RoutedPath,
    ) -> Self {
        Self { request, arrival, route, path, groups: OnceCell::new(), request_id: OnceCell::new() }
    }

    /// The value is empty if the request lacks it, and for `{upstream}`, which is not chosen yet.
    pub(crate) fn value<'s>(&'s self, part: &'s Part) -> Cow<'s, [u8]> {
        match part {
            Part::Text(text) => text.as_bytes().into(),
            Part::Source(source) => self.request.part(source).unwrap_or_default(),
            Part::Scheme if self.request.origin.https => b"https".into(),
            Part::Scheme => b"http".into(),
            Part::Port => self.arrival.port.to_string().into_bytes().into(),
            Part::Query => self.request.query().into(),
            Part::RequestId => self.request_id.get_or_init(new_id).as_bytes().into(),
            Part::Upstream => Cow::default(),
            Part::ClientSubject => self.arrival.subject.unwrap_or_default().as_bytes().into(),
            Part::Group(number) => self.group(*number).unwrap_or_default().into(),
        }
    }

    /// Returns `None` if no template has used the id.
    pub(crate) fn into_request_id(self) -> Option<Box<str>> {
        self.request_id.into_inner().map(Into::into)
    }

    fn group(&self, number: usize) -> Option<&'a [u8]> {
        let groups =
            self.groups.get_or_init(|| self.route?.path.regex()?.captures(&self.path.matched));
        Some(self.path.sent_for(groups.as_ref()?.get(number)?.range()))
    }
}

/// An id has to be unique but need not be secret. Each thread's generator has its own seed.
fn new_id() -> String {
    format!("{:032x}", fastrand::u128(..))
}
