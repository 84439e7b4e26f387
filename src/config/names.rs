//! The names by which routes and listeners refer to pools and listeners.

use std::collections::BTreeSet;

use super::problem::suggest;
use super::value::Value;

pub(super) struct DefinedNames<'a> {
    /// What is named, as error messages call it.
    pub kind: &'static str,
    pub names: BTreeSet<&'a str>,
    /// This is false when a file could not be parsed, since that file may define more names.
    pub complete: bool,
}

impl DefinedNames<'_> {
    pub(crate) fn read(&self, value: Value) -> Option<String> {
        value.parse(|name| match self.names.contains(name) || !self.complete {
            true => Ok(name.to_owned()),
            false => {
                let hint = suggest(name, self.names.iter().copied().take(1000));
                Err(format!("there is no {} {name:?}; {hint}", self.kind))
            }
        })
    }

    /// Whether `value` is `false`, which may be in quotes unless something has that name.
    pub(crate) fn is_false(&self, value: Value) -> bool {
        let is_word = |text: &str| {
            text.trim().eq_ignore_ascii_case("false") && !self.names.contains(text.trim())
        };
        value.raw().as_bool() == Some(false) || value.raw().as_str().is_some_and(is_word)
    }

    /// The pool of a listener that names none.
    pub(crate) fn default_for(&self, listener: Value, has_routes: bool) -> Option<String> {
        match self.names.len() {
            1 => self.names.first().map(|name| name.to_string()),
            2.. if !has_routes && self.complete => listener.refuse(
                "there are several pools and no routes; add pool = \"NAME\" or a [[route]]",
            ),
            _ => None,
        }
    }
}
