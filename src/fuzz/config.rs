//! Configuration files and key expressions.

use serde_json::json;
use toml::de::DeValue;

use super::document::Document;
use super::load::merge;
use super::{Config, Problems};

const FILE_KEYS: [&str; 5] = ["ca", "cert", "client_ca", "key", "password_file"];

/// The directory does not exist, so no relative path leads to a file.
fn document(bytes: &[u8]) -> Document {
    Document::decode("no such directory/fuzz.toml".into(), bytes)
}

pub(crate) fn load(bytes: &[u8]) -> Result<Config, Problems> {
    merge(vec![document(bytes)])
}

/// Any bytes load, or give problems that can be printed.
pub fn config(input: &[u8]) {
    if document(input).parse().is_some_and(|root| names_a_file("", root.get_ref())) {
        return;
    }
    match load(input) {
        Ok(config) => config.warnings.iter().for_each(|it| assert!(!it.to_string().is_empty())),
        Err(problems) => assert!(problems.to_string().contains("fuzz.toml")),
    }
}

/// The machine's own files are not the fuzzer's to read.
fn names_a_file(key: &str, value: &DeValue) -> bool {
    match value {
        DeValue::String(text) => FILE_KEYS.contains(&key) && text.trim().starts_with('/'),
        DeValue::Array(items) => items.iter().any(|item| names_a_file(key, item.get_ref())),
        DeValue::Table(table) => table.iter().any(|(k, v)| names_a_file(k.get_ref(), v.get_ref())),
        _ => false,
    }
}

/// An expression is refused, or prints as one that means the same.
pub fn key(input: &[u8]) {
    let parse = |text: &str| {
        let file = format!("[pool.a]\nupstreams = '127.0.0.1:1'\nkey = {}", json!(text));
        load(file.as_bytes()).ok().map(|config| config.pools[0].key.clone())
    };
    if let Some(key) = parse(&String::from_utf8_lossy(input)) {
        assert!(parse(&key.to_string()).is_some_and(|again| again == key), "{key}");
    }
}
