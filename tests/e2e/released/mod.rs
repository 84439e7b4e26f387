//! What release 0.1.0 showed to programs is still there. Later releases may only add to it.
//!
//! `tests/data/released` has that release's configurations, and what its binary gave in these same
//! tests. To record again, name that binary in `RINGWAY_RECORD_FROM`.

mod configurations;
mod running;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{env, fs};

use serde_json::Value;
use testkit::binary;
use tokio::process::Command;

const RECORD_FROM: &str = "RINGWAY_RECORD_FROM";

fn data() -> PathBuf {
    std::path::absolute("tests/data/released").unwrap()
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
    fn assert_cover(self, record: &str) {
        let file = data().join(record);
        if env::var_os(RECORD_FROM).is_some() {
            fs::write(&file, Vec::from_iter(self.0).join("\n") + "\n").unwrap();
            panic!("recorded {record}; unset {RECORD_FROM} to test");
        }
        let released = fs::read_to_string(file).unwrap();
        assert!(!released.trim().is_empty());
        let lost: Vec<_> = released.lines().filter(|fact| !self.0.contains(*fact)).collect();
        assert!(lost.is_empty(), "lost: {lost:#?}\ntoday: {:#?}", self.0);
    }
}
