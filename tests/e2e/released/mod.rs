//! What each release showed to programs is still there. Later releases may only add to it.
//!
//! `tests/data/released/VERSION` has a release's configurations, and what its binary gave in these
//! same tests. To record a release, name its binary in `RINGWAY_RECORD_FROM`.

mod commands;
mod configurations;
mod explain;
mod running;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{env, fs};

use serde_json::Value;
use tempfile::TempDir;
use testkit::tls::Leaf;
use testkit::{binary, output_of, stdout};
use tokio::process::Command;

const RECORD_FROM: &str = "RINGWAY_RECORD_FROM";
/// The oldest first.
const RELEASES: [&str; 2] = ["0.1.0", "0.2.0"];

/// `first` and the releases after it. While recording, only the one whose binary is given.
fn releases_from(first: &str) -> Vec<&'static str> {
    let releases = RELEASES.into_iter().skip_while(|release| *release != first);
    let Some(binary) = env::var_os(RECORD_FROM) else { return releases.collect() };
    let version = stdout(std::process::Command::new(binary).arg("--version").output().unwrap());
    releases.filter(|release| version.trim_end().ends_with(release)).collect()
}

fn data(release: &str) -> PathBuf {
    std::path::absolute("tests/data/released").unwrap().join(release)
}

/// It has the files that the released configurations name.
fn directory_with_secrets() -> TempDir {
    let directory = TempDir::new().unwrap();
    Leaf::write_new(directory.path(), "app.internal");
    fs::write(directory.path().join("store.pass"), "secret").unwrap();
    directory
}

async fn output(directory: &Path, line: &str) -> String {
    stdout(output_of(program().args(line.split(' ')).current_dir(directory), b"").await)
}

fn program() -> Command {
    Command::new(env::var_os(RECORD_FROM).unwrap_or(binary().into()))
}

/// One line for each thing that a program may rely on.
#[derive(Default)]
struct Facts(BTreeSet<String>);

impl Facts {
    fn add(&mut self, fact: String) {
        self.0.insert(fact);
    }

    /// The path and the type of each field.
    fn add_fields(&mut self, path: &str, value: &Value) {
        let kind = match value {
            Value::Null => "null",
            Value::Bool(_) => "boolean",
            Value::Number(number) if number.is_f64() => "fraction",
            Value::Number(_) => "integer",
            Value::String(_) => "string",
            Value::Array(items) => {
                return items.iter().for_each(|item| self.add_fields(&format!("{path}[]"), item));
            }
            Value::Object(fields) => {
                let add = |(name, value)| self.add_fields(&format!("{path}.{name}"), value);
                return fields.iter().for_each(add);
            }
        };
        self.add(format!("{path}: {kind}"));
    }

    #[track_caller]
    fn assert_cover(&self, release: &str, record: &str) {
        let file = data(release).join(record);
        if env::var_os(RECORD_FROM).is_some() {
            fs::write(&file, Vec::from_iter(self.0.clone()).join("\n") + "\n").unwrap();
            panic!("recorded {record}; unset {RECORD_FROM} to test");
        }
        let released = fs::read_to_string(file).unwrap();
        assert!(!released.trim().is_empty());
        let lost: Vec<_> = released.lines().filter(|fact| !self.0.contains(*fact)).collect();
        assert!(lost.is_empty(), "lost since {release}: {lost:#?}\ntoday: {:#?}", self.0);
    }
}
