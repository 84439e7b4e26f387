//! Header rules with one request's values filled in. The values are copied before the request is
//! changed, and are kept for retries and for the response.

use http::request::Parts;
use http::uri::{Authority, PathAndQuery};
use http::{HeaderMap, HeaderName, HeaderValue, header};

use super::path::PrefixChange;
use super::variables::Variables;
use crate::config::{HeaderRules, Part, Rule};
use crate::protocol::fields::are_twins;
use crate::protocol::hop_by_hop;
use crate::request::CheckedHead;

pub(crate) struct HeaderEdits {
    request: Vec<Field>,
    response: Vec<Field>,
    prefix: Option<PrefixChange>,
    pub request_id: Option<Box<str>>,
}

/// What all rules together make of one header.
struct Field {
    name: HeaderName,
    /// Whether the lines that the message already has are removed.
    replaces: bool,
    lines: Vec<HeaderValueParts>,
}

/// A header's value, split at each `{upstream}`, which is not known until an attempt is made.
struct HeaderValueParts(Vec<Vec<u8>>);

impl HeaderEdits {
    /// `rules` run in their order.
    pub(super) fn of(
        rules: [Option<&HeaderRules>; 4],
        prefix: Option<PrefixChange>,
        variables: Variables,
    ) -> Option<Box<Self>> {
        let rules = rules.into_iter().flatten();
        let request = fields(rules.clone().flat_map(|rules| &rules.request), &variables);
        let response = fields(rules.flat_map(|rules| &rules.response), &variables);
        let request_id = variables.into_request_id();
        (!request.is_empty() || !response.is_empty() || prefix.is_some() || request_id.is_some())
            .then(|| Box::new(Self { request, response, prefix, request_id }))
    }

    /// The headers that rules set or remove. A client may not send them again as trailers.
    pub(crate) fn request_names(&self) -> Box<[HeaderName]> {
        self.request.iter().map(|field| field.name.clone()).collect()
    }

    /// The values that rules give `Authorization`.
    pub(crate) fn credentials(&self, upstream: &str) -> impl Iterator<Item = HeaderValue> {
        let fields = self.request.iter().filter(|field| field.name == header::AUTHORIZATION);
        fields.flat_map(|field| &field.lines).filter_map(|line| line.value(upstream))
    }

    /// Makes the changes that are the same for every attempt.
    pub(crate) fn begin_request(&mut self, head: &mut Parts) {
        if let Some(prefix) = &self.prefix
            && let Some(target) = head.uri.path_and_query()
            && let Ok(target) = PathAndQuery::try_from(prefix.apply(target.as_str().as_bytes()))
        {
            head.uri = target.into();
        }
        let is_underscore_alias = |name: &HeaderName| {
            self.request.iter().any(|field| are_twins(&field.name, name))
                && self.request.iter().all(|field| field.name != name)
        };
        if head.headers.keys().any(is_underscore_alias) {
            hop_by_hop::retain(&mut head.headers, |name, _| !is_underscore_alias(name));
        }
        // Copy the client's lines into `add` rules, so that a retry can rewrite the whole header
        // and adds nothing twice.
        for field in self.request.iter_mut().filter(|field| !field.replaces) {
            let own = head.headers.get_all(&field.name).iter();
            field
                .lines
                .splice(..0, own.map(|line| HeaderValueParts(vec![line.as_bytes().to_vec()])));
            field.replaces = true;
        }
    }

    pub(crate) fn edit_request(&self, headers: &mut HeaderMap, upstream: &str) {
        self.request.iter().for_each(|field| field.write(headers, upstream));
    }

    /// `upstream` is empty for a response that Ringway makes itself.
    pub(crate) fn edit_response(&self, headers: &mut HeaderMap, upstream: &str) {
        self.response.iter().for_each(|field| field.write(headers, upstream));
    }

    /// Removes from a 1xx response the headers that rules remove or replace in the final one.
    pub(crate) fn edit_interim(&self, headers: &mut HeaderMap) {
        for field in self.response.iter().filter(|field| field.replaces) {
            headers.remove(&field.name);
        }
    }
}

/// Sets the headers that depend on the chosen upstream, replacing those of an earlier attempt.
#[inline]
pub(crate) fn address_to(
    headers: &mut HeaderMap,
    checked: &CheckedHead,
    edits: Option<&HeaderEdits>,
    upstream: &str,
    authority: &HeaderValue,
) {
    if !checked.has_host {
        headers.insert(header::HOST, authority.clone());
    }
    if let Some(edits) = edits {
        edits.edit_request(headers, upstream);
        headers.entry(header::HOST).or_insert_with(|| authority.clone());
    }
}

fn fields<'a>(rules: impl Iterator<Item = &'a Rule>, variables: &Variables) -> Vec<Field> {
    let mut fields: Vec<Field> = Vec::new();
    for Rule { name, replaces, value } in rules {
        let piece = |parts: &[Part]| {
            parts.iter().fold(Vec::new(), |mut piece, part| {
                piece.extend_from_slice(&variables.value(part));
                piece
            })
        };
        let line = HeaderValueParts(
            value.0.split(|part| matches!(part, Part::Upstream)).map(piece).collect(),
        );
        match fields.iter_mut().find(|field| field.name == name) {
            Some(field) if *replaces => (field.replaces, field.lines) = (true, vec![line]),
            Some(field) => field.lines.push(line),
            None => {
                fields.push(Field { name: name.clone(), replaces: *replaces, lines: vec![line] });
            }
        }
    }
    fields
}

impl Field {
    fn write(&self, headers: &mut HeaderMap, upstream: &str) {
        let values = self.lines.iter().filter_map(|line| line.value(upstream));
        let mut values = values.filter(|value| self.name != header::HOST || is_host(value));
        if self.replaces {
            match values.next() {
                Some(first) => drop(headers.insert(&self.name, first)),
                None => drop(headers.remove(&self.name)),
            }
        }
        for value in values {
            headers.append(&self.name, value);
        }
    }
}

impl HeaderValueParts {
    /// Returns `None` if the value is empty or has bytes that a header may not have.
    fn value(&self, upstream: &str) -> Option<HeaderValue> {
        let bytes = self.0.join(upstream.as_bytes());
        HeaderValue::from_bytes(bytes.trim_ascii()).ok().filter(|value| !value.is_empty())
    }
}

fn is_host(value: &HeaderValue) -> bool {
    !value.as_bytes().contains(&b'@') && Authority::try_from(value.as_bytes()).is_ok()
}
