//! A cursor over parsed TOML. It records each error with its position and lets reading go on, so
//! that one run reports them all. A function that returns `None` has recorded why.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::document::Document;
use super::problem::suggest;
use super::{directive_hints, files};

#[derive(Clone, Copy)]
pub(crate) struct Value<'a> {
    document: &'a Document,
    /// The key that holds this value, or the list that it is in.
    pub name: &'a str,
    spanned: &'a Spanned<DeValue<'a>>,
}

pub(crate) struct Section<'a> {
    pub at: Value<'a>,
    entries: &'a DeTable<'a>,
    keys: &'static [&'static str],
}

impl<'a> Value<'a> {
    pub(crate) fn root(document: &'a Document, spanned: &'a Spanned<DeValue<'a>>) -> Self {
        Self { document, name: "file", spanned }
    }

    pub(crate) fn raw(self) -> &'a DeValue<'a> {
        self.spanned.get_ref()
    }

    pub(crate) fn error(self, message: impl Display) {
        self.document.error(self.spanned.span(), format!("{}: {message}", self.name));
    }

    pub(crate) fn refuse<T>(self, message: impl Display) -> Option<T> {
        self.error(message);
        None
    }

    pub(crate) fn warn(self, message: impl Display) {
        self.document.warn(self.spanned.span(), format!("{}: {message}", self.name));
    }

    pub(crate) fn place(self) -> String {
        self.document.place(self.spanned.span().start)
    }

    pub(crate) fn file_and_line(self) -> (&'a Path, usize) {
        (&self.document.path, self.document.line_number(self.spanned.span().start))
    }

    /// A string, without the spaces around it.
    pub(crate) fn text(self) -> Option<&'a str> {
        match self.raw().as_str() {
            Some(text) => self.decoded(text),
            None => self.refuse(format!("expected text in quotes, found {}", self.kind())),
        }
    }

    /// Reads a string, or a bare number, `true` or `false` as its text.
    pub(crate) fn word(self) -> Option<&'a str> {
        match self.raw() {
            DeValue::Integer(number) if number.radix() == 10 => Some(number.as_str()),
            DeValue::Boolean(value) => Some(if *value { "true" } else { "false" }),
            _ => self.text(),
        }
    }

    /// Refuses text that was not valid UTF-8. Guessing its encoding could rename an upstream, and
    /// so move keys.
    pub(crate) fn decoded(self, text: &'a str) -> Option<&'a str> {
        if self.document.lossy && text.contains('\u{fffd}') {
            return self.refuse("this text is not UTF-8; save the file as UTF-8");
        }
        Some(text.trim())
    }

    pub(crate) fn parse<T>(self, parse: impl FnOnce(&'a str) -> Result<T, String>) -> Option<T> {
        self.accept(parse(self.text()?))
    }

    pub(crate) fn accept<T>(self, result: Result<T, String>) -> Option<T> {
        result.map_err(|message| self.error(message)).ok()
    }

    pub(crate) fn path(self) -> Option<PathBuf> {
        match self.text()? {
            "" => self.refuse("the path is empty"),
            path => Some(self.directory().join(path)),
        }
    }

    /// Reads the file that this value names, without a UTF-8 byte order mark.
    pub(crate) fn file_contents(self, limit: u64) -> Option<Vec<u8>> {
        let path = self.path()?;
        match files::read_regular(&path, limit) {
            Ok(bytes) => Some(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec()),
            Err(error) => self.refuse(format!(
                "cannot read {}: {error}; check the path and its permissions",
                path.display()
            )),
        }
    }

    /// The directory that relative paths are resolved against.
    pub(crate) fn directory(self) -> &'a Path {
        self.document.path.parent().unwrap_or(Path::new(""))
    }

    /// The items of a list. A lone value counts as a list of one.
    pub(crate) fn items(self) -> Vec<Self> {
        match self.raw().as_array() {
            Some(items) => items.iter().map(|spanned| Self { spanned, ..self }).collect(),
            None => vec![self],
        }
    }

    /// Reads every item, also those after a bad one.
    pub(crate) fn list<T>(self, read: impl FnMut(Self) -> Option<T>) -> Option<Vec<T>> {
        let items: Vec<Option<T>> = self.items().into_iter().map(read).collect();
        items.into_iter().collect()
    }

    /// The values of a table whose keys are the user's own names.
    pub(crate) fn named(self) -> Vec<Self> {
        let entries = self.entries().into_iter().flatten();
        entries.map(|(key, spanned)| Self { name: key.get_ref(), spanned, ..self }).collect()
    }

    /// A table that may hold only `keys`.
    pub(crate) fn table(self, keys: &'static [&'static str]) -> Option<Section<'a>> {
        let entries = self.entries()?;
        for key in entries.keys().filter(|key| !keys.contains(&key.get_ref().as_ref())) {
            let hint = directive_hints::for_unknown_key(key.get_ref())
                .unwrap_or_else(|| suggest(key.get_ref(), keys.iter().copied()));
            self.document.error(key.span(), format!("unknown key `{}`; {hint}", key.get_ref()));
        }
        Some(Section { at: self, entries, keys })
    }

    fn entries(self) -> Option<&'a DeTable<'a>> {
        let expected =
            || self.refuse(format!("expected a table of settings, found {}", self.kind()));
        self.raw().as_table().or_else(expected)
    }

    pub(crate) fn kind(self) -> &'static str {
        match self.raw() {
            DeValue::String(_) => "text",
            DeValue::Integer(_) | DeValue::Float(_) => "a number",
            DeValue::Boolean(_) => "true or false",
            DeValue::Datetime(_) => "a date",
            DeValue::Array(_) => "a list",
            DeValue::Table(_) => "a table",
        }
    }
}

impl<'a> Section<'a> {
    pub(crate) fn get(&self, name: &'static str) -> Option<Value<'a>> {
        debug_assert!(self.keys.contains(&name), "{name} is not among the table's keys");
        self.entries.get(name).map(|spanned| Value { name, spanned, ..self.at })
    }

    pub(crate) fn required(&self, name: &'static str, example: &str) -> Option<Value<'a>> {
        let missing = || self.at.refuse(format!("`{name}` is missing; add {name} = {example}"));
        self.get(name).or_else(missing)
    }

    /// Returns `None` if the setting is absent, or if it is invalid and the error has been
    /// recorded.
    pub(crate) fn optional<T>(
        &self,
        name: &'static str,
        read: impl FnOnce(Value<'a>) -> Option<T>,
    ) -> Option<T> {
        self.get(name).and_then(read)
    }

    pub(crate) fn or<T>(
        &self,
        name: &'static str,
        default: T,
        read: impl FnOnce(Value<'a>) -> Option<T>,
    ) -> T {
        self.optional(name, read).unwrap_or(default)
    }
}
