//! The JSON Schema knows the keys and the choices that the parser knows, and no others.

use std::collections::BTreeSet;

use serde_json::Value;

use super::*;

const SCHEMA: &str = include_str!("../../../conf/ringway.schema.json");
/// It resembles no key or choice, so the parser's error lists all the valid ones.
const STRANGE: &str = "0000";

/// All that `schema` allows, through references, alternatives and lists.
fn forms<'a>(root: &'a Value, schema: &'a Value) -> Vec<&'a Value> {
    let target = schema["$ref"].as_str().map(|path| root.pointer(&path[1..]).expect(path));
    let listed = ["allOf", "anyOf"].into_iter().filter_map(|key| schema[key].as_array()).flatten();
    let inner = target.into_iter().chain(listed).chain(schema.get("items"));
    inner.flat_map(|inner| forms(root, inner)).chain([schema]).collect()
}

/// The alternatives that the error containing `mark` lists when the setting at `path` is `value`.
async fn offered(path: &[&str], value: &str, mark: &str) -> BTreeSet<String> {
    let mut text = match path {
        [] => value.trim_matches(['{', '}']).to_owned(),
        _ => format!("{} = {value}", path.join(".")),
    };
    // The parser reads these settings only if `path` is set too.
    if let ["pool", _, "health", "expect" | "method", ..] = path {
        text += "\npool.any.health.path = '/'";
    }
    let errors = check(text).await.stderr;
    let list = errors.lines().find_map(|line| line.split_once(&format!("{mark}; use one of: ")));
    let words = list.into_iter().flat_map(|(_, list)| list.split(", "));
    words.filter(|word| word.parse::<bool>().is_err()).map(str::to_owned).collect()
}

#[tokio::test]
async fn each_table_has_the_parsers_keys_and_each_choice_its_words() {
    let root: Value = serde_json::from_str(SCHEMA).unwrap();
    let (mut settings, mut tables) = (vec![(Vec::new(), &root)], 0);
    while let Some((path, schema)) = settings.pop() {
        let (mut keys, mut words) = (BTreeSet::new(), BTreeSet::new());
        for form in forms(&root, schema) {
            for (key, inner) in form["properties"].as_object().into_iter().flatten() {
                assert_eq!(form["additionalProperties"], false, "{path:?}");
                assert!(inner["description"].is_string(), "{path:?} {key}");
                if keys.insert(key.clone()) {
                    settings.push(([&path[..], &[key.as_str()]].concat(), inner));
                }
            }
            if let Some(inner) = form.get("additionalProperties").filter(|it| it.is_object()) {
                settings.push(([&path[..], &["any"]].concat(), inner));
            }
            let choices = form["enum"].as_array().into_iter().flatten();
            words.extend(choices.map(|word| word.as_str().unwrap().to_owned()));
        }
        let (table, text) = (format!("{{ {STRANGE} = 1 }}"), format!("'{STRANGE}'"));
        assert_eq!(keys, offered(&path, &table, &format!("key `{STRANGE}`")).await, "{path:?}");
        assert_eq!(words, offered(&path, &text, "is not a choice here").await, "{path:?}");
        tables += usize::from(!keys.is_empty());
    }
    assert!(tables > 15);
}
