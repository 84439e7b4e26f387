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

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Template(pub Vec<Part>);

#[derive(Debug, Clone, PartialEq)]
pub enum Part {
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
    /// `groups` is the number of capture groups in the route's `path_regex`.
    pub fn parse(mut text: &str, groups: usize) -> Result<Self, String> {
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

fn parse_variable(name: &str, groups: usize) -> Result<Part, String> {
    let word = name.to_ascii_lowercase().replace('-', "_");
    if let Some((_, part)) = NAMED.into_iter().find(|(known, _)| *known == word) {
        return Ok(part);
    }
    let kind = word.split(':').next().unwrap_or_default().trim();
    match name.parse() {
        Ok(0) => Err("groups start at {1}; the whole path is {path}".to_owned()),
        Ok(number) if number <= groups => Ok(Part::Group(number)),
        Ok(number) => Err(format!(
            "there is no group {{{number}}}; it needs a route whose `path_regex` has that many"
        )),
        Err(_) if kind == "json" => {
            Err("a template cannot read the body; use `json:` in `key` only".to_owned())
        }
        Err(_) if key::KINDS.contains(&kind) => key::parse_part(name).map(Part::Source),
        Err(_) => {
            let sources = key::KINDS.into_iter().filter(|&kind| kind != "json");
            let meant = key::meant_source(&format!("${name}")).or_else(|| key::meant_source(name));
            let hint = match meant {
                Some(meant) => format!("write {{{meant}}}"),
                None => suggest(kind, sources.chain(NAMED.map(|(name, _)| name))),
            };
            Err(format!("{{{name}}} is not a variable (`{{{{` is a brace); {hint}"))
        }
    }
}

/// Returns a hint if `text` has an nginx variable, which Ringway would send as literal text.
pub(super) fn hint_for_nginx_variable(text: &str) -> Option<String> {
    let variables = text.split('$').skip(1).filter_map(|rest| {
        let name = rest.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').next()?;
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
            prop_assert_eq!(Template::parse(&text, 0), Ok(Template(parts)));
        }

        #[test]
        fn any_text_is_a_template_or_gets_a_hint(text in "(\\{|\\}|header|path|:|[0-2]|\\PC|\n){0,8}") {
            if let Err(message) = Template::parse(&text, 1) {
                prop_assert!(message.contains(';'), "no hint in {}", message);
            }
        }
    }
}
