//! The outside programs, and the files that they are given.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

/// A path in `deploy/`.
pub fn shipped(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("deploy").join(path)
}

pub fn shipped_text(path: &str) -> String {
    fs::read_to_string(shipped(path)).unwrap()
}

/// Every file under `directory` that has `extension`.
pub fn files(directory: &Path, extension: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    entries
        .flat_map(|path| if path.is_dir() { files(&path, extension) } else { vec![path] })
        .filter(|path| path.extension().is_some_and(|found| found == extension))
        .collect()
}

/// Fails if `from` is missing, so that a test never runs on a shipped address by mistake.
pub fn swap(text: &str, from: &str, to: &str) -> String {
    assert!(text.contains(from), "{from:?} is not in:\n{text}");
    text.replace(from, to)
}

/// Fails, naming `package`, unless `program` is on the path.
pub fn tool(program: &str, package: &str) -> Command {
    Command::new(testkit::on_path(program, package))
}

/// Whether it succeeded, and all that it printed.
fn outcome(command: &mut Command) -> (bool, String) {
    let output = command.output().unwrap();
    let printed = [output.stdout, output.stderr].concat();
    (output.status.success(), String::from_utf8_lossy(&printed).into_owned())
}

pub fn succeeds(command: &mut Command) -> String {
    let (succeeded, printed) = outcome(command);
    assert!(succeeded, "{command:?} failed:\n{printed}");
    printed
}

pub fn fails(command: &mut Command) -> String {
    let (succeeded, printed) = outcome(command);
    assert!(!succeeded, "{command:?} succeeded:\n{printed}");
    printed
}
