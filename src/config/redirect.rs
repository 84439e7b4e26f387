//! `redirect`, of a route or a listener.

use http::{StatusCode, header};

use super::key::KeyPart;
use super::template::{CaptureNames, Part, Template, hint_for_foreign_variable};
use super::value::Value;

/// The target is split where its host ends, so that text from a client can be kept out of the host.
#[derive(Debug, Clone)]
pub(crate) struct Redirect {
    pub status: StatusCode,
    /// The scheme, the host and the port. Empty for a redirect within the request's host.
    pub origin: Template,
    pub rest: Template,
}

impl Redirect {
    pub(super) fn read(value: Value, groups: CaptureNames) -> Option<Self> {
        let target = |value: Value| {
            let text = value.text()?;
            hint_for_foreign_variable(text).into_iter().for_each(|hint| value.warn(hint));
            value.accept(Self::parse(text, groups))
        };
        if !value.raw().is_table() {
            return target(value);
        }
        let table = value.table(&["to", "status"])?;
        let status = table.optional("status", |value| match value.integer(100..=999)? {
            code @ (301..=303 | 307 | 308) => StatusCode::from_u16(code as u16).ok(),
            code => value.refuse(format!("use 301, 302, 303, 307 or 308, not {code}")),
        });
        let redirect = target(table.required("to", "\"https://{host}{uri}\"")?)?;
        Some(Self { status: status.unwrap_or(redirect.status), ..redirect })
    }

    pub(crate) fn parse(text: &str, groups: CaptureNames) -> Result<Self, String> {
        let Template(mut parts) = Template::parse(text, groups)?;
        if parts.contains(&Part::Upstream) {
            return Err("a redirect has no {upstream}; delete it".to_owned());
        }
        let origin = match take_scheme(&mut parts)? {
            Some(scheme) => take_authority(scheme, &mut parts)?,
            None => Template::default(),
        };
        Ok(Self { status: StatusCode::PERMANENT_REDIRECT, origin, rest: Template(parts) })
    }
}

/// Removes the scheme and `//` from the start of `parts` and returns them. A path has no scheme.
fn take_scheme(parts: &mut Vec<Part>) -> Result<Option<Template>, String> {
    let is_scheme = |text: &str| {
        text.starts_with(|c: char| c.is_ascii_alphabetic())
            && text.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c))
    };
    let (text, length) = match &mut parts[..] {
        [Part::Scheme, Part::Text(text), ..] if text.starts_with("://") => (text, 3),
        [Part::Text(text), ..] if text.starts_with("//") => (text, 2),
        [Part::Text(text), ..] if text.starts_with(['/', '?']) => return Ok(None),
        [Part::Text(text), ..] if text.split_once("://").is_some_and(|it| is_scheme(it.0)) => {
            let length = text.find("://").unwrap_or_default() + 3;
            (text, length)
        }
        [_, Part::Text(text), ..] if text.starts_with("://") => {
            return Err("a client could choose the scheme; write {scheme} or https".to_owned());
        }
        [] | [Part::Text(_) | Part::Scheme | Part::Source(KeyPart::Host), ..] => {
            return Err("this is not a URL or a path; start it with \"https://\" or \"/\"".into());
        }
        _ => return Ok(None),
    };
    let start: String = text.drain(..length).collect();
    let mut scheme = Template::default();
    if parts[0] == Part::Scheme {
        scheme.0.push(parts.remove(0));
    }
    scheme.push_text(&start);
    Ok(Some(scheme))
}

/// Moves the host and the port from the start of `parts` to `origin`. The request's own host is the
/// only value from the client that may be in them; any other variable starts the path.
fn take_authority(mut origin: Template, parts: &mut Vec<Part>) -> Result<Template, String> {
    while let Some(part) = parts.first_mut() {
        match part {
            Part::Text(text) => {
                let end = text.find(['/', '?', '#']).unwrap_or(text.len());
                let name: String = text.drain(..end).collect();
                if name.contains(|c: char| !c.is_ascii_alphanumeric() && !"-._:[]".contains(c)) {
                    return Err(format!("{name:?} is not a host; write it like \"example.com\""));
                }
                origin.push_text(&name);
                if !text.is_empty() {
                    break;
                }
            }
            Part::Port | Part::Source(KeyPart::Host | KeyPart::Header(header::HOST)) => {
                origin.0.push(part.clone());
            }
            _ => break,
        }
        parts.remove(0);
    }
    match origin.0.last() {
        Some(Part::Text(text)) if text.ends_with(['/', '.', ':', '-', '[']) => {
            Err("the host is not whole, or a client could choose it; write it out, or use {host}"
                .to_owned())
        }
        _ => Ok(origin),
    }
}
