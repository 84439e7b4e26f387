//! Text with `{variables}`. Templates are parsed only when the configuration loads, so braces in a
//! request are never expanded.

use super::key::{self, KeyPart};
use super::problem::suggest;

const NAMED: [(&str, Part); 6] = [
    ("scheme", Part::Scheme),
    ("port", Part::Port),
    ("query", Part::Query),
    ("request_id", Part::RequestId),
    ("upstream", Part::Upstream),
    ("client_subject", Part::ClientSubject),
];

/// The capture groups of the route's `path_regex`, each with its name if it has one.
pub(crate) type CaptureNames<'a> = &'a [Option<&'a str>];

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Template(pub Vec<Part>);

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Part {
    Text(String),
    Source(KeyPart),
    Scheme,
    Port,
    Query,
    RequestId,
    Upstream,
    ClientSubject,
    /// A capture group of the route's `path_regex`, counted from 1.
    Group(usize),
}

impl Template {
    pub(crate) fn parse(mut text: &str, groups: CaptureNames) -> Result<Self, String> {
        if text.contains(|c: char| c.is_control() && c != '\t') {
            return Err("this has a line end or a control character; delete it".to_owned());
        }
        let mut template = Self::default();
        while let Some(at) = text.find(['{', '}']) {
            template.push_text(&text[..at]);
            let (brace, rest) = text[at..].split_at(1);
            if brace == "}" || rest.starts_with('{') {
                template.push_text(brace);
                text = rest.strip_prefix(brace).unwrap_or(rest);
                continue;
            }
            let unclosed = "a `{` is not closed; add `}`, or write `{{` for a brace";
            let (name, rest) = rest.split_once('}').ok_or(unclosed)?;
            template.0.push(parse_variable(name.trim(), groups)?);
            text = rest;
        }
        template.push_text(text);
        Ok(template)
    }

    pub(super) fn push_text(&mut self, text: &str) {
        match self.0.last_mut() {
            Some(Part::Text(last)) => last.push_str(text),
            _ if text.is_empty() => {}
            _ => self.0.push(Part::Text(text.to_owned())),
        }
    }
}

fn parse_variable(name: &str, groups: CaptureNames) -> Result<Part, String> {
    let word = name.to_ascii_lowercase().replace('-', "_");
    if let Some((_, part)) = NAMED.into_iter().find(|(known, _)| *known == word) {
        return Ok(part);
    }
    let kind = word.split(':').next().unwrap_or_default().trim();
    if let Some(index) = groups.iter().position(|group| *group == Some(name))
        && !key::KINDS.contains(&kind)
    {
        return Err(format!(
            "a template takes a group by its number; for {{{name}}} write {{{}}}",
            index + 1
        ));
    }
    match name.parse() {
        Ok(0) => Err("groups start at {1}; the whole path is {path}".to_owned()),
        Ok(number) if number <= groups.len() => Ok(Part::Group(number)),
        Ok(number) => Err(format!(
            "there is no group {{{number}}}; it needs a route whose `path_regex` has that many"
        )),
        Err(_) if key::BODY_KINDS.contains(&kind) => {
            Err(format!("a template cannot read the body; use `{kind}:` in `key` only"))
        }
        Err(_) if key::KINDS.contains(&kind) => key::parse_part(name).map(Part::Source),
        Err(_) => {
            let sources = key::KINDS.iter().copied().filter(|kind| !key::BODY_KINDS.contains(kind));
            let meant = key::meant_source(&format!("${name}")).or_else(|| key::meant_source(name));
            let hint = match meant {
                Some(meant) => format!("write {{{meant}}}"),
                None => suggest(kind, sources.chain(NAMED.map(|(name, _)| name))),
            };
            Err(format!("{{{name}}} is not a variable (`{{{{` is a brace); {hint}"))
        }
    }
}

/// Returns a hint if `text` has a variable of nginx's or HAProxy's, which would be sent as text.
pub(super) fn hint_for_foreign_variable(text: &str) -> Option<String> {
    hint_for_nginx(text).or_else(|| hint_for_haproxy(text))
}

fn hint_for_haproxy(text: &str) -> Option<String> {
    let (fetch, _) = text.split_once("%[")?.1.split_once(']')?;
    let (name, argument) = fetch.trim_end_matches(')').split_once('(').unwrap_or((fetch, ""));
    let meant = match name.trim_start_matches("req.") {
        "src" => "client_ip".to_owned(),
        "path" | "query" => name.to_owned(),
        "url" | "pathq" | "capture.req.uri" => "uri".to_owned(),
        "dst_port" => "port".to_owned(),
        "unique-id" | "uuid" => "request_id".to_owned(),
        "hdr" | "fhdr" => format!("header:{argument}"),
        "cook" => format!("cookie:{argument}"),
        "urlp" | "url_param" => format!("query:{argument}"),
        _ => "NAME".to_owned(),
    };
    Some(format!("%[{fetch}] is sent as it stands; for HAProxy's variable write {{{meant}}}"))
}

fn hint_for_nginx(text: &str) -> Option<String> {
    let variables = text.split('$').skip(1).filter_map(|rest| {
        let name = rest
            .trim_start_matches('{')
            .split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
            .next()?;
        let meant = match name {
            "scheme" | "request_id" | "1" | "2" | "3" => name.to_owned(),
            "server_port" => "port".to_owned(),
            "args" | "query_string" => "query".to_owned(),
            _ => key::meant_source(&format!("${name}"))?,
        };
        Some(format!("${name} is sent as it stands; for nginx's variable write {{{meant}}}"))
    });
    variables.into_iter().next()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_text_with_its_braces_doubled_stays_text(
            before in "[{}a-z:é ]{1,12}",
            after in "[{}a-z:é ]{1,12}",
        ) {
            let escaped = |text: &str| text.replace('{', "{{").replace('}', "}}");
            let text = format!("{}{{port}}{}", escaped(&before), escaped(&after));
            let parts = vec![Part::Text(before), Part::Port, Part::Text(after)];
            prop_assert_eq!(Template::parse(&text, &[]), Ok(Template(parts)));
        }

        #[test]
        fn any_text_is_a_template_or_gets_a_hint(text in "(\\{|\\}|header|path|:|[0-2]|\\PC|\n){0,8}") {
            if let Err(message) = Template::parse(&text, &[None]) {
                prop_assert!(message.contains(';'), "no hint in {}", message);
            }
        }
    }
}
