//! Finds and reads the files of a configuration.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::document::Document;
use super::problem::{Problem, Problems};

const MAX_BYTES: u64 = 16 << 20;

/// Lists `path` itself if it is a file, and otherwise its `*.toml` files in name order.
pub(crate) fn list(path: &Path) -> io::Result<Vec<PathBuf>> {
    if !fs::metadata(path)?.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let mut files = Vec::new();
    for entry in fs::read_dir(path)? {
        let entry = entry?;
        let name = entry.file_name();
        let name = name.as_encoded_bytes();
        // Editors' lock files keep the extension: `.#a.toml`, `~$a.toml`.
        let hidden = name.starts_with(b".") || name.starts_with(b"~$");
        if name.ends_with(b".toml") && !hidden && !entry.path().is_dir() {
            files.push(entry.path());
        }
    }
    files.sort();
    Ok(files)
}

pub(super) fn read(path: &Path) -> Result<Vec<Document>, Problems> {
    let unreadable = |path, error| Problem::in_file(path, format!("cannot read it: {error}"));
    let files = list(path).map_err(|error| unreadable(path, error))?;
    if files.is_empty() {
        let hint = "this directory has no *.toml file; add one, or name another directory";
        return Err(Problem::in_file(path, hint).into());
    }
    let mut documents = Vec::new();
    let mut problems = Vec::new();
    let mut budget = MAX_BYTES;
    for file in &files {
        // A path that the user names directly may be a pipe, as in `ringway plan conf <(…)`.
        let bytes =
            if file == path { read_at_most(file, budget) } else { read_regular(file, budget) };
        match bytes {
            Ok(bytes) => {
                budget -= bytes.len() as u64;
                documents.push(Document::decode(file.clone(), &bytes));
            }
            Err(error) if error.kind() == io::ErrorKind::FileTooLarge => problems.push(
                Problem::in_file(file, "with this file the configuration is larger than 16 MiB"),
            ),
            Err(error) => problems.push(unreadable(file, error)),
        }
    }
    if problems.is_empty() { Ok(documents) } else { Err(Problems(problems)) }
}

/// Refuses pipes and devices, which could block a reload for ever.
pub(super) fn read_regular(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    read_at_most(path, limit)
}

fn read_at_most(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    let mut bytes = Vec::new();
    if file.metadata()?.len() > limit
        || file.take(limit + 1).read_to_end(&mut bytes)? as u64 > limit
    {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    Ok(bytes)
}
