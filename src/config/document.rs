//! One file's text: its decoding, its syntax, and the problems found in it.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::path::PathBuf;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::problem::{Excerpt, Problem};

/// Locating a problem costs a pass over the file, so only this many are reported.
const MAX_PROBLEMS: usize = 50;
const EXCERPT_CONTEXT: usize = 60;

pub(crate) struct Document {
    pub path: PathBuf,
    text: String,
    /// Whether invalid bytes were replaced by U+FFFD. That is tolerated only in comments.
    pub lossy: bool,
    /// This also counts the errors beyond `MAX_PROBLEMS`, which are not kept.
    pub error_count: Cell<usize>,
    pub errors: RefCell<Vec<Problem>>,
    pub warnings: RefCell<Vec<Problem>>,
    /// Where the last count of lines ended. The next one continues from there if it can.
    counted: Cell<LineCount>,
}

#[derive(Clone, Copy, Default)]
struct LineCount {
    offset: usize,
    line_ends: usize,
}

impl Document {
    pub(crate) fn decode(path: PathBuf, bytes: &[u8]) -> Self {
        let (text, lossy) = match bytes {
            [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(bytes, u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(bytes, u16::from_be_bytes),
            _ => (String::from_utf8_lossy(bytes).into_owned(), str::from_utf8(bytes).is_err()),
        };
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
        let text = with_plain_spaces(&text);
        let (error_count, errors, warnings, counted) = Default::default();
        Self { path, text, lossy, error_count, errors, warnings, counted }
    }

    /// Returns the top-level table, or records the syntax errors and returns `None`.
    pub(crate) fn parse(&self) -> Option<Spanned<DeValue<'_>>> {
        if self.text.starts_with('\0') {
            self.error(0..0, "this is not UTF-8 or UTF-16 text; save it as UTF-8");
            return None;
        }
        let (table, errors) = DeTable::parse_recoverable(&self.text);
        if errors.is_empty() {
            return Some(Spanned::new(table.span(), DeValue::Table(table.into_inner())));
        }
        let mut lines_seen = Vec::new();
        for error in errors.iter().take(MAX_PROBLEMS) {
            let span = error.span().unwrap_or(0..0);
            let line = self.line_around(span.start);
            // A line's later errors mostly follow from its first.
            if !lines_seen.contains(&line) {
                self.error(span, explain_syntax(error.message(), &self.text[line.clone()]));
                lines_seen.push(line);
            }
        }
        None
    }

    pub(crate) fn error(&self, span: Range<usize>, message: impl Into<String>) {
        self.error_count.update(|count| count + 1);
        self.note(&self.errors, span, message.into());
    }

    pub(crate) fn warn(&self, span: Range<usize>, message: impl Into<String>) {
        self.note(&self.warnings, span, message.into());
    }

    /// Returns `file:line`, for a message that refers to a second place. Beyond `MAX_PROBLEMS` the
    /// message is dropped anyway, so the line is not counted.
    pub(crate) fn place(&self, offset: usize) -> String {
        match self.error_count.get() < MAX_PROBLEMS {
            true => format!("{}:{}", self.path.display(), self.line_number(offset)),
            false => self.path.display().to_string(),
        }
    }

    fn note(&self, list: &RefCell<Vec<Problem>>, span: Range<usize>, message: String) {
        let mut list = list.borrow_mut();
        if list.len() < MAX_PROBLEMS {
            let excerpt = Some(self.excerpt(span));
            list.push(Problem { file: self.path.clone(), excerpt, message });
        }
    }

    fn excerpt(&self, span: Range<usize>) -> Excerpt {
        let start = self.text.floor_char_boundary(span.start);
        let line = self.line_around(start);
        let end = self.text.floor_char_boundary(span.end.clamp(start, line.end));
        let column = self.text[line.start..start].chars().count();
        let indent = column.min(EXCERPT_CONTEXT);
        let line = hide_credentials(&self.text[line]);
        let shown = line.chars().skip(column - indent).take(indent + EXCERPT_CONTEXT);
        Excerpt {
            line: self.line_number(start),
            column: column + 1,
            text: shown.map(|c| if c.is_control() { ' ' } else { c }).collect(),
            indent,
            width: self.text[start..end].chars().count().clamp(1, EXCERPT_CONTEXT),
        }
    }

    pub(crate) fn line_number(&self, offset: usize) -> usize {
        let from = Some(self.counted.get()).filter(|it| it.offset <= offset).unwrap_or_default();
        let between = self.text.as_bytes().get(from.offset..offset.min(self.text.len()));
        let line_ends =
            from.line_ends + memchr::memchr_iter(b'\n', between.unwrap_or_default()).count();
        self.counted.set(LineCount { offset, line_ends });
        line_ends + 1
    }

    fn line_around(&self, offset: usize) -> Range<usize> {
        let (before, after) = self.text.split_at(self.text.floor_char_boundary(offset));
        let start = before.rfind('\n').map_or(0, |newline| newline + 1);
        start..before.len() + after.find('\n').unwrap_or(after.len())
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (String, bool) {
    let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    (String::from_utf16_lossy(&units), String::from_utf16(&units).is_err())
}

/// Text copied from a web page has no-break and invisible spaces, which TOML allows only in quotes.
fn with_plain_spaces(text: &str) -> String {
    let mut open_quote = None;
    let plain = |c| {
        match (c, open_quote) {
            ('\u{a0}' | '\u{202f}' | '\u{200b}' | '\u{3000}' | '\u{feff}', None) => return ' ',
            ('"' | '\'', None) => open_quote = Some(c),
            _ if c == '\n' || open_quote == Some(c) => open_quote = None,
            _ => {}
        }
        c
    };
    text.chars().map(plain).collect()
}

/// Returns the parser's message, or a more helpful one for a common mistake.
fn explain_syntax(message: &str, line: &str) -> String {
    let code = line.split('#').next().unwrap_or(line);
    if code.contains(['“', '”', '„', '‘', '’']) {
        "curly quotes are not TOML; replace them with straight quotes (\")".to_owned()
    } else if code.starts_with("```") {
        "this is a Markdown code fence; delete the line".to_owned()
    } else if code.trim_end().ends_with('=') {
        "this setting has no value; give it one, or delete the line".to_owned()
    } else if code.contains('\u{fffd}') {
        "this line is not UTF-8; save the file as UTF-8, with straight quotes (\")".to_owned()
    } else if code.split_once('=').is_some_and(|(_, value)| is_bare_text(value.trim())) {
        format!("{message}; text, addresses, sizes and durations go in quotes (\")")
    } else {
        message.to_owned()
    }
}

fn is_bare_text(value: &str) -> bool {
    value.starts_with(char::is_alphanumeric)
        && value.parse::<f64>().is_err()
        && value.parse::<bool>().is_err()
}

/// Replaces whatever may be a password with stars, so that an error message does not show it.
fn hide_credentials(line: &str) -> String {
    let after = |text: &str| line.find(text).map(|at| at + text.len());
    let is_store = line.contains("store") || line.contains("url");
    let start = after("://").or_else(|| after("=").filter(|_| is_store));
    let credentials = start.and_then(|start| Some(start..start + line[start..].rfind('@')?));
    // A password may also be in a URL that lacks its `@`, or follow `password =`.
    let named = line.match_indices("password").find_map(|(at, word)| {
        let value = line[at + word.len()..].trim_start().strip_prefix('=')?;
        Some(line.len() - value.len())
    });
    let open_ended = after("://:").filter(|_| credentials.is_none()).or(named);
    let is_secret = |at: usize| {
        credentials.as_ref().is_some_and(|secret| secret.contains(&at))
            || open_ended.is_some_and(|start| at >= start)
    };
    line.char_indices().map(|(at, c)| if is_secret(at) { '*' } else { c }).collect()
}
