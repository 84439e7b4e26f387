//! The API's JSON, as far as it is used. Go writes `null` for an empty list or an unset field, so
//! nearly everything here may be null or absent.

use std::fmt;

use serde::{Deserialize, Deserializer};

/// etcd stores no object above 1.5 MiB, and JSON is larger than what it stores.
const MAX_EVENT_BYTES: usize = 8 << 20;
const MAX_MESSAGE_CHARS: usize = 500;

#[derive(Deserialize)]
pub(crate) struct List {
    pub kind: Option<String>,
    pub metadata: Metadata,
    #[serde(default, deserialize_with = "null_as_default")]
    pub items: Vec<EndpointSlice>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Metadata {
    #[serde(deserialize_with = "null_as_default")]
    pub name: String,
    #[serde(deserialize_with = "null_as_default")]
    pub resource_version: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct EndpointSlice {
    pub metadata: Metadata,
    #[serde(deserialize_with = "null_as_default")]
    pub ports: Vec<Port>,
    #[serde(deserialize_with = "null_as_default")]
    pub endpoints: Vec<Endpoint>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Port {
    #[serde(deserialize_with = "null_as_default")]
    pub name: String,
    /// The API does not check the range of this in a slice that is written by hand.
    pub port: Option<i64>,
    pub protocol: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Endpoint {
    #[serde(deserialize_with = "null_as_default")]
    pub addresses: Vec<String>,
    #[serde(deserialize_with = "null_as_default")]
    pub conditions: Conditions,
    pub hostname: Option<String>,
    #[serde(deserialize_with = "null_as_default")]
    pub target_ref: Reference,
}

#[derive(Default, Deserialize)]
pub(crate) struct Conditions {
    pub ready: Option<bool>,
    pub serving: Option<bool>,
    pub terminating: Option<bool>,
}

#[derive(Default, Deserialize)]
pub(crate) struct Reference {
    pub name: Option<String>,
    pub uid: Option<String>,
}

/// How the API describes a failure.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Status {
    #[serde(deserialize_with = "null_as_default")]
    pub code: u16,
    #[serde(deserialize_with = "null_as_default")]
    pub message: String,
}

#[derive(Deserialize)]
#[serde(tag = "type", content = "object", rename_all = "UPPERCASE")]
pub(crate) enum Event {
    Added(EndpointSlice),
    Modified(EndpointSlice),
    Deleted(EndpointSlice),
    /// It carries only a newer resource version.
    Bookmark(EndpointSlice),
    Error(Status),
}

fn null_as_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    deserializer: D,
) -> Result<T, D::Error> {
    Option::deserialize(deserializer).map(Option::unwrap_or_default)
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.message.is_empty() {
            true => write!(f, "{}", self.code),
            false => write!(f, "{} ({})", self.code, printable(&self.message)),
        }
    }
}

/// Makes text from the API fit for a log line.
pub(crate) fn printable(text: &str) -> String {
    text.chars().filter(|c| !c.is_control()).take(MAX_MESSAGE_CHARS).collect()
}

/// Splits the body of a watch, which has one event on each line, however it arrives.
#[derive(Default)]
pub(crate) struct EventReader {
    line: Vec<u8>,
}

impl EventReader {
    /// Takes bytes from the front of `input` until an event is whole, or `input` is empty.
    pub(crate) fn next(&mut self, input: &mut &[u8]) -> Result<Option<Event>, String> {
        while !input.is_empty() {
            let end = memchr::memchr(b'\n', input).map_or(input.len(), |at| at + 1);
            if self.line.len() + end > MAX_EVENT_BYTES {
                return Err("an event is larger than 8 MiB".to_owned());
            }
            self.line.extend(input.split_off(..end).unwrap_or_default());
            if !self.line.ends_with(b"\n") {
                continue;
            }
            let line = std::mem::take(&mut self.line);
            if !line.trim_ascii().is_empty() {
                return serde_json::from_slice(&line).map(Some).map_err(|error| {
                    format!("an event cannot be read: {}", printable(&error.to_string()))
                });
            }
        }
        Ok(None)
    }
}
