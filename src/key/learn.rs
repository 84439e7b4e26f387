//! Finds the keys that a response hands out.

use std::sync::Arc;

use http::{HeaderMap, header};
use serde_json::{Deserializer, Value};

use super::json::json_key;
use crate::config::Learn;

/// Of a body, the most that is searched.
const MAX_SEARCHED: usize = 4 << 10;
/// Each can cost a pass over what was searched.
const MAX_FALSE_STARTS: usize = 16;

/// Those in the head. A server may set several, and the client keeps the last.
pub fn keys_in_head(sources: &[Learn], headers: &HeaderMap) -> Vec<Vec<u8>> {
    let found = sources.iter().filter_map(|source| match source {
        Learn::Header(name) => Some(headers.get(name)?.as_bytes()),
        Learn::Cookie(name) => headers.get_all(header::SET_COOKIE).iter().rev().find_map(|line| {
            let pair = line.as_bytes().split(|&byte| byte == b';').next()?.trim_ascii();
            let rest = pair.strip_prefix(name.as_bytes())?.trim_ascii_start();
            Some(rest.strip_prefix(b"=")?.trim_ascii_start())
        }),
        Learn::Json(_) => None,
    });
    found.filter(|key| !key.is_empty()).map(<[u8]>::to_vec).collect()
}

/// Looks for the first JSON object in a copy of a body's start, as the pieces pass.
pub struct BodySearch {
    sources: Arc<[Learn]>,
    /// From where the object may begin.
    rest: Vec<u8>,
    searched: usize,
    false_starts: usize,
}

impl BodySearch {
    pub fn new(sources: &Arc<[Learn]>) -> Option<Box<Self>> {
        let is_wanted = sources.iter().any(|source| matches!(source, Learn::Json(_)));
        is_wanted.then(|| {
            Box::new(Self {
                sources: sources.clone(),
                rest: Vec::new(),
                searched: 0,
                false_starts: 0,
            })
        })
    }

    /// `Some` when the search is over, with the keys that it found.
    pub fn add(&mut self, data: &[u8]) -> Option<Vec<Vec<u8>>> {
        let data = &data[..data.len().min(MAX_SEARCHED - self.searched)];
        self.searched += data.len();
        self.rest.extend(data);
        while self.rest.contains(&b'}')
            && let Some(start) = memchr::memchr(b'{', &self.rest)
        {
            match Deserializer::from_slice(&self.rest[start..]).into_iter::<Value>().next() {
                Some(Ok(object)) => return Some(self.keys_in(&object)),
                Some(Err(error)) if error.is_eof() => break,
                _ if self.false_starts == MAX_FALSE_STARTS => return Some(Vec::new()),
                _ => self.false_starts += 1,
            }
            self.rest.drain(..=start);
        }
        (self.searched == MAX_SEARCHED).then(Vec::new)
    }

    fn keys_in(&self, object: &Value) -> Vec<Vec<u8>> {
        let found = self.sources.iter().filter_map(|source| {
            let Learn::Json(path) = source else { return None };
            json_key(path.query(object).first()?)
        });
        found.collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn an_object_within_a_false_start_is_found_when_a_later_piece_shows_that() {
        let sources = [Learn::Json("$.sid".parse().unwrap())];
        let mut search = BodySearch::new(&sources.into()).unwrap();
        assert_eq!(search.add(br#"{"a":{"sid":"x"}"#), None);
        assert_eq!(search.add(b"!"), Some(vec![b"x".to_vec()]));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_first_object_is_found_however_the_body_is_split(
            before in "([0-9a-z:}\n]|\\{x){0,12}",
            size in 1..40usize,
        ) {
            let sources = [Learn::Json("$.sid".parse().unwrap())];
            let body = format!(r#"{before}{{"a":{{"sid":1}},"sid":"a\u0062}}"}}{{"sid":"second"}}"#);
            let mut search = BodySearch::new(&sources.into()).unwrap();
            let found = body.as_bytes().chunks(size).find_map(|piece| search.add(piece));
            prop_assert_eq!(found, Some(vec![b"ab}".to_vec()]));
        }
    }
}
