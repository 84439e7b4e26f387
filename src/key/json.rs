//! Keys from a JSON body. These bytes are hashed, so they may never change.

use serde_json::Value;

use crate::config::{BodyPath, KeySpec};

/// Of arrays and objects inside each other.
const MAX_DEPTH: usize = 100;
/// Parsed, a body of tiny objects would take ninety times its size.
const MAX_VALUES: usize = 200_000;

/// What each of a key's JSON paths selects in one body.
#[derive(Default)]
pub struct BodyKeys(Vec<(BodyPath, Vec<u8>)>);

impl BodyKeys {
    pub fn of(spec: &KeySpec, body: &[u8]) -> Self {
        let parsed = is_within_limits(body).then(|| serde_json::from_slice::<Value>(body));
        let Some(Ok(document)) = parsed else { return Self::default() };
        let select =
            |path: &BodyPath| Some((path.clone(), json_key(path.path.query(&document).first()?)?));
        Self(spec.body_paths().filter_map(select).collect())
    }

    pub fn get(&self, path: &BodyPath) -> Option<&[u8]> {
        self.0.iter().find(|(own, _)| own == path).map(|(_, bytes)| &bytes[..])
    }
}

pub fn json_key(node: &Value) -> Option<Vec<u8>> {
    match node {
        Value::Null => None,
        Value::String(text) => (!text.is_empty()).then(|| text.clone().into_bytes()),
        // An object's members are held in the order of their names.
        other => serde_json::to_vec(other).ok(),
    }
}

/// Looks before anything is allocated. Every value but the first follows a comma or a bracket.
fn is_within_limits(mut body: &[u8]) -> bool {
    let (mut depth, mut values) = (0usize, 1);
    while let [byte, rest @ ..] = body {
        body = rest;
        match byte {
            b'"' => body = after_string(rest),
            b'[' | b'{' => (depth, values) = (depth + 1, values + 1),
            b']' | b'}' => depth = depth.saturating_sub(1),
            b',' => values += 1,
            _ => {}
        }
        if depth > MAX_DEPTH || values > MAX_VALUES {
            return false;
        }
    }
    true
}

fn after_string(mut text: &[u8]) -> &[u8] {
    while let Some(at) = memchr::memchr2(b'"', b'\\', text) {
        if text[at] == b'"' {
            return &text[at + 1..];
        }
        text = text.get(at + 2..).unwrap_or_default();
    }
    &[]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_has_these_bytes_however_it_is_written() {
        for (json, bytes) in [
            (r#""a\u00e9\ud83d\ude00\n\/""#, Some("aé😀\n/")),
            (r#""""#, None),
            ("null", None),
            ("false", Some("false")),
            (
                r#"{ "é": 1, "b": [ null, {"z": 1, "Z": 2} ], "a": 1, "a": "\u0041\/\u001f\t\"é" }"#,
                Some(r#"{"a":"A/\u001f\t\"é","b":[null,{"Z":2,"z":1}],"é":1}"#),
            ),
            ("[0, -7, 18446744073709551615]", Some("[0,-7,18446744073709551615]")),
            ("[1.0, 1.50, 1e2, -0, 0.1, 0.00001]", Some("[1.0,1.5,100.0,-0.0,0.1,0.00001]")),
            ("[1e15, 1e16, 1E-6]", Some("[1000000000000000.0,1e+16,1e-6]")),
            ("18446744073709551616", Some("1.8446744073709552e+19")),
            ("2.2250738585072011e-308", Some("2.225073858507201e-308")),
        ] {
            let node = serde_json::from_str(json).unwrap();
            assert_eq!(json_key(&node).map(|it| String::from_utf8(it).unwrap()).as_deref(), bytes);
        }
    }

    #[test]
    fn the_limits_count_structure_and_not_text() {
        let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
        assert!(is_within_limits(nested(MAX_DEPTH).as_bytes()));
        assert!(!is_within_limits(nested(MAX_DEPTH + 1).as_bytes()));
        let list = |values: usize| format!("[{}0]", "0,".repeat(values - 2));
        assert!(is_within_limits(list(MAX_VALUES).as_bytes()));
        assert!(!is_within_limits(list(MAX_VALUES + 1).as_bytes()));
        assert!(is_within_limits(format!(r#"["\\", "\"{}"]"#, nested(999)).as_bytes()));
        assert!(!is_within_limits(format!(r#"["\\", {}]"#, nested(999)).as_bytes()));
    }
}
