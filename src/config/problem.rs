//! What is wrong with a configuration, and where.

use std::fmt;
use std::path::{Path, PathBuf};

#[derive(Debug, Clone)]
pub(crate) struct Problem {
    pub(super) file: PathBuf,
    pub(super) excerpt: Option<Excerpt>,
    pub(super) message: String,
}

#[derive(Debug, Clone)]
pub(super) struct Excerpt {
    pub line: usize,
    pub column: usize,
    /// The line, or for a long line the part around the problem.
    pub text: String,
    /// The problem's offset in `text` and its length, in characters.
    pub indent: usize,
    pub width: usize,
}

impl Problem {
    pub(super) fn in_file(file: &Path, message: impl Into<String>) -> Self {
        Self { file: file.to_owned(), excerpt: None, message: message.into() }
    }

    /// The place and the message on one line, for logs.
    pub(crate) fn summary(&self) -> String {
        let file = self.file.display();
        let message = &self.message;
        match &self.excerpt {
            Some(Excerpt { line, column, .. }) => format!("{file}:{line}:{column}: {message}"),
            None => format!("{file}: {message}"),
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.summary())?;
        let Some(Excerpt { line, text, indent, width, .. }) = &self.excerpt else { return Ok(()) };
        write!(f, "\n{line:>5} | {text}\n      | {}{}", " ".repeat(*indent), "^".repeat(*width))
    }
}

/// One or more reasons to refuse a configuration.
#[derive(Debug)]
pub(crate) struct Problems(pub Vec<Problem>);

impl From<Problem> for Problems {
    fn from(problem: Problem) -> Self {
        Self(vec![problem])
    }
}

impl fmt::Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let texts: Vec<String> = self.0.iter().map(Problem::to_string).collect();
        f.write_str(&texts.join("\n"))
    }
}

/// Returns "did you mean …?" if `word` resembles one of `choices`, and otherwise lists them.
pub(crate) fn suggest<'a>(word: &str, choices: impl Iterator<Item = &'a str> + Clone) -> String {
    let word: String = word.chars().take(64).flat_map(char::to_lowercase).collect();
    let likeness = |choice: &str| strsim::jaro_winkler(&word, &choice.to_lowercase());
    match choices.clone().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(best) if likeness(best) > 0.8 => format!("did you mean `{best}`?"),
        Some(_) => format!("use one of: {}", choices.take(50).collect::<Vec<_>>().join(", ")),
        None => "none is defined".to_owned(),
    }
}
