//! Reads JSON for keys. Their bytes are hashed, so they may never change.

use serde_json::Value;

/// The deepest nesting of arrays and objects.
const MAX_DEPTH: usize = 100;
/// This bounds memory: a body of tiny objects takes ninety times its size once it is parsed.
const MAX_VALUES: usize = 200_000;

/// Parses a whole body. Returns `None` if it is not JSON or is beyond the limits.
pub(crate) fn parse(body: &[u8]) -> Option<Value> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    if !is_within_limits(body) {
        return None;
    }
    let repaired = |_| serde_json::from_slice(&without_lone_surrogates(body));
    serde_json::from_slice(body).or_else(repaired).ok()
}

/// Parses the start of a longer object, up to the last comma in it.
pub(crate) fn parse_start(start: &[u8]) -> Option<Value> {
    let mut closers = Vec::new();
    let mut closers_at_comma = Vec::new();
    let mut comma = None;
    let mut rest = start;
    while let [byte, after @ ..] = rest {
        rest = after;
        match byte {
            b'"' => rest = after_string(after),
            b'[' | b'{' if closers.len() == MAX_DEPTH => break,
            b'[' => closers.push(b']'),
            b'{' => closers.push(b'}'),
            b']' | b'}' => drop(closers.pop()),
            b',' => {
                comma = Some(start.len() - after.len() - 1);
                closers_at_comma.clone_from(&closers);
            }
            _ => {}
        }
    }
    closers_at_comma.reverse();
    serde_json::from_slice(&[&start[..comma?], &closers_at_comma].concat()).ok()
}

/// Replaces each escape of half a surrogate pair by `\ufffd`, which has the same length. JavaScript
/// writes such an escape for text that was cut inside an emoji, and serde_json refuses it.
pub(crate) fn without_lone_surrogates(json: &[u8]) -> Vec<u8> {
    let escape_at = |at: usize| {
        let digits = json.get(at..at + 6)?.strip_prefix(br"\u")?;
        u16::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
    };
    let mut repaired = json.to_vec();
    let mut at = 0;
    while let Some(offset) = json.get(at..).and_then(|rest| memchr::memchr(b'\\', rest)) {
        at += offset;
        match (escape_at(at), escape_at(at + 6)) {
            (Some(0xd800..0xdc00), Some(0xdc00..0xe000)) => at += 6,
            (Some(0xd800..0xe000), _) => repaired[at..at + 6].copy_from_slice(br"\ufffd"),
            _ => {}
        }
        at += 2;
    }
    repaired
}

pub(crate) fn key_of(node: &Value) -> Option<Vec<u8>> {
    match node {
        Value::Null => None,
        Value::String(text) => (!text.is_empty()).then(|| text.clone().into_bytes()),
        // An object's members are held in the order of their names.
        other => serde_json::to_vec(other).ok(),
    }
}

/// Checks the limits before anything is allocated. Every value but the first follows a comma or an
/// opening bracket, so those are counted.
fn is_within_limits(mut body: &[u8]) -> bool {
    let mut depth = 0usize;
    let mut values = 1;
    while let [byte, rest @ ..] = body {
        body = rest;
        match byte {
            b'"' => body = after_string(rest),
            b'[' | b'{' => {
                depth += 1;
                values += 1;
            }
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
            assert_eq!(key_of(&node).map(|it| String::from_utf8(it).unwrap()).as_deref(), bytes);
        }
    }

    #[test]
    fn half_a_surrogate_pair_is_read_as_the_replacement_character() {
        let text = parse(br#""\ud83d \ude00\ud83d\ud83d\ude00\\ud83d\uD83D""#).unwrap();
        assert_eq!(text, "\u{fffd} \u{fffd}\u{fffd}😀\\ud83d\u{fffd}");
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
