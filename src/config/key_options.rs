//! The options that `key` and `learn` take beside `source`, when it is written as a table.

use std::fmt;

use super::pattern::Pattern;
use super::value::{Section, Value};

const KEYS: &[&str] = &["source", "regex", "group", "decode", "lowercase"];

/// The steps run in the order of these fields.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct KeyOptions {
    pub decode: bool,
    pub regex: Option<Pattern>,
    /// The capture group that is the key. `None` means the first that takes part in the match.
    pub group: Option<usize>,
    pub lowercase: bool,
}

impl KeyOptions {
    /// Reads a source that is written alone or as a table. Returns its `source` and its options.
    pub(super) fn read<'a>(value: Value<'a>, example: &str) -> Option<(Value<'a>, Self)> {
        if !value.raw().is_table() {
            return Some((value, Self::default()));
        }
        let table = value.table(KEYS)?;
        let source = table.required("source", example);
        let regex = table.optional("regex", Pattern::read);
        let options = Self {
            decode: table.or("decode", false, Value::boolean),
            group: read_group(&table, regex.as_ref()),
            regex,
            lowercase: table.or("lowercase", false, Value::boolean),
        };
        Some((source?, options))
    }
}

fn read_group(table: &Section, regex: Option<&Pattern>) -> Option<usize> {
    let Some(value) = table.get("group") else {
        warn_of_several_groups(table.get("regex")?, regex?);
        return None;
    };
    if table.get("regex").is_none() {
        return value.refuse("a group is part of a pattern; add `regex`");
    }
    let (regex, word) = regex.zip(value.word())?;
    let numbered = word.parse().ok().filter(|&number| number < regex.captures_len());
    numbered.or_else(|| regex.group_named(word)).or_else(|| {
        let count = regex.captures_len() - 1;
        value.refuse(format!("the pattern has no group {word:?}; name one of its {count}"))
    })
}

/// Groups in different alternatives, as in `a(.)|b(.)`, leave no doubt about which is the key.
fn warn_of_several_groups(value: Value, regex: &Pattern) {
    let meant = match regex.capture_names().flatten().last() {
        _ if regex.static_captures_len().unwrap_or(regex.captures_len()) <= 2 => return,
        Some(name) if regex.group_named(name) == Some(1) => return,
        Some(name) => format!("{name:?}"),
        None => "2".to_owned(),
    };
    value.warn(format!(
        "only the first group is the key; add group = {meant} if that one is meant, or else group = 1"
    ));
}

/// Prints what follows a source's name.
impl fmt::Display for KeyOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.decode {
            f.write_str(" (decode)")?;
        }
        if let Some(regex) = &self.regex {
            write!(f, " ~ {}", regex.as_str())?;
        }
        if let Some(group) = self.group {
            write!(f, " (group {group})")?;
        }
        if self.lowercase {
            f.write_str(" (lowercase)")?;
        }
        Ok(())
    }
}
