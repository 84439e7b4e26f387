//! `request_headers` and `response_headers`, of a listener, a pool or a route.

use http::{HeaderName, header};

use super::key::header_name;
use super::template::{CaptureNames, Template, hint_for_foreign_variable};
use super::value::{Section, Value};
use crate::protocol::fields::is_hop_by_hop;

/// The most rules in one `request_headers` or `response_headers`.
const MAX_RULES: usize = 256;

/// Each list is in the order in which it runs: `remove`, `set`, `add`.
#[derive(Debug, Default)]
pub(crate) struct HeaderRules {
    pub request: Vec<Rule>,
    pub response: Vec<Rule>,
}

#[derive(Debug)]
pub(crate) struct Rule {
    pub name: HeaderName,
    /// Whether the header's earlier values are removed.
    pub replaces: bool,
    /// The value is empty for a `remove` rule.
    pub value: Template,
}

impl HeaderRules {
    pub(super) fn removing_from_request(name: HeaderName) -> Self {
        let rule = Rule { name, replaces: true, value: Template::default() };
        Self { request: vec![rule], response: Vec::new() }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.request.is_empty() && self.response.is_empty()
    }

    pub(super) fn read(table: &Section, groups: CaptureNames) -> Self {
        let rules = |key| table.or(key, Vec::new(), |value| read_rules(value, groups));
        Self { request: rules("request_headers"), response: rules("response_headers") }
    }
}

fn read_rules(value: Value, groups: CaptureNames) -> Option<Vec<Rule>> {
    let table = value.table(&["set", "add", "remove"])?;
    let mut rules: Vec<Rule> = Vec::new();
    for item in table.get("remove").into_iter().flat_map(Value::items) {
        let name = item.parse(|name| parse_name(name, false));
        rules.extend(name.map(|name| Rule { name, replaces: true, value: Template::default() }));
    }
    let removals = rules.len();
    for (verb, is_set) in [("set", true), ("add", false)] {
        for entry in table.get(verb).into_iter().flat_map(Value::named) {
            let Some(name) = entry.accept(parse_name(entry.name.trim(), is_set)) else { continue };
            if is_set && rules[removals..].iter().any(|rule| rule.name == name) {
                entry.error("this header is set twice; keep one");
            }
            let lines = match name == header::HOST {
                true => read_template(entry, groups).map(|only| vec![only]),
                false => entry.list(|line| read_template(line, groups)),
            };
            for (index, value) in lines.into_iter().flatten().enumerate() {
                rules.push(Rule { name: name.clone(), replaces: is_set && index == 0, value });
            }
            if entry.items().is_empty() {
                entry.error("the list is empty; give a value, or use `remove`");
            }
            if rules.len() > MAX_RULES {
                break;
            }
        }
    }
    if rules.len() > MAX_RULES {
        return value.refuse(format!("there are over {MAX_RULES} rules; use fewer"));
    }
    Some(rules)
}

fn read_template(value: Value, groups: CaptureNames) -> Option<Template> {
    let text = value.word()?;
    hint_for_foreign_variable(text).into_iter().for_each(|hint| value.warn(hint));
    value.accept(Template::parse(text, groups))
}

fn parse_name(text: &str, is_set: bool) -> Result<HeaderName, String> {
    if text.contains('*') {
        return Err(format!("{text:?} has a wildcard; name each header"));
    }
    match header_name(&text.replace('_', "-")).or_else(|_| header_name(text))? {
        header::HOST if !is_set => Err("a request has exactly one Host; use `set`".to_owned()),
        header::CONTENT_LENGTH | header::TRANSFER_ENCODING | header::TRAILER | header::EXPECT => {
            Err(format!("{text} frames the message, which Ringway does itself; delete the rule"))
        }
        name if is_hop_by_hop(&name) => Err(format!(
            "{text} is hop-by-hop, and Ringway handles it (upgrades too); delete the rule"
        )),
        _ => header_name(text),
    }
}
