//! Finds the keys that a response hands out.

use std::borrow::Cow;
use std::sync::Arc;

use http::HeaderMap;
use percent_encoding::percent_decode;
use serde_json::{Deserializer, Value};

use super::encoding::Encoding;
use super::{json, options, set_cookie};
use crate::config::{KeyOptions, Learn, LearnSource};
use crate::counters::Unreadable;

/// How much of a body is searched, after decoding.
const MAX_SEARCHED: usize = 4 << 10;
/// Compressed data can go on without giving any output, so its size has a limit of its own.
const MAX_COMPRESSED: usize = 16 << 10;
/// A compressed body is decoded from its start for each piece, so that a stream which stays open
/// keeps no decoder in memory. This bounds that work.
const MAX_COMPRESSED_PIECES: usize = 512;
/// How many `{` that start no JSON object are skipped. Each can cost a pass over the text.
const MAX_FALSE_STARTS: usize = 16;

/// Returns the keys in a response's head. Of several cookies with one name, the last one that is
/// not a deletion counts.
pub(crate) fn keys_in_head(rules: &[Learn], headers: &HeaderMap) -> Vec<Vec<u8>> {
    let key = |rule: &Learn| {
        let bytes = match &rule.source {
            LearnSource::Header(name) => headers.get(name)?.as_bytes(),
            LearnSource::Cookie(name) => {
                set_cookie::named(headers, name).filter(|it| !it.is_deletion()).last()?.value
            }
            LearnSource::Json(_) | LearnSource::Body => return None,
        };
        key_in(&rule.options, bytes)
    };
    rules.iter().filter_map(key).collect()
}

/// Whether a response deletes a cookie that is learned, and sets no other of that name.
pub(crate) fn deletes_key(rules: &[Learn], headers: &HeaderMap) -> bool {
    rules.iter().any(|rule| {
        let LearnSource::Cookie(name) = &rule.source else { return false };
        let mut lines = set_cookie::named(headers, name).peekable();
        lines.peek().is_some() && lines.all(|line| line.is_deletion())
    })
}

fn key_in(options: &KeyOptions, bytes: &[u8]) -> Option<Vec<u8>> {
    options::apply(options, decoded(options, bytes)).map(Cow::into_owned)
}

fn decoded<'a>(options: &KeyOptions, bytes: &'a [u8]) -> Cow<'a, [u8]> {
    if options.decode { percent_decode(bytes).into() } else { bytes.into() }
}

/// Searches a copy of a body's start as its pieces pass.
pub(crate) struct BodySearch {
    rules: Arc<[Learn]>,
    /// The indexes of the rules that may yet find a key.
    open: Vec<usize>,
    encoding: Encoding,
    received: Vec<u8>,
    pieces: usize,
    object: ObjectSearch,
    has_found: bool,
    unreadable: Option<Unreadable>,
}

/// How much of a body the searched text is.
#[derive(Clone, Copy, PartialEq)]
enum Extent {
    /// More may follow.
    SoFar,
    /// The body goes on, but no more of it is searched.
    Truncated,
    Whole,
}

impl BodySearch {
    /// Returns `None` if no rule reads the body.
    pub(crate) fn new(rules: &Arc<[Learn]>, headers: &HeaderMap) -> Option<Box<Self>> {
        let reads_body = |&index: &usize| {
            matches!(rules[index].source, LearnSource::Json(_) | LearnSource::Body)
        };
        let open: Vec<usize> = (0..rules.len()).filter(reads_body).collect();
        (!open.is_empty()).then(|| {
            Box::new(Self {
                rules: rules.clone(),
                open,
                encoding: Encoding::of(headers),
                received: Vec::new(),
                pieces: 0,
                object: ObjectSearch::default(),
                has_found: false,
                unreadable: None,
            })
        })
    }

    pub(crate) fn is_over(&self) -> bool {
        self.open.is_empty()
    }

    /// Returns what has kept the search from finding any key, if that is not the key's absence.
    pub(crate) fn unreadable(&self) -> Option<Unreadable> {
        self.unreadable.filter(|_| !self.has_found)
    }

    /// Returns the keys that this piece completes. They have to be held before it is passed on.
    pub(crate) fn add(&mut self, data: &[u8], is_last: bool) -> Vec<Vec<u8>> {
        let is_compressed = self.encoding != Encoding::Identity;
        let limit = if is_compressed { MAX_COMPRESSED } else { MAX_SEARCHED } + 1;
        self.received.extend(&data[..data.len().min(limit - self.received.len())]);
        self.pieces += 1;
        let mut text = self.encoding.decode(&self.received, MAX_SEARCHED as u64 + 1);
        self.unreadable = match self.encoding {
            Encoding::Unknown if !self.received.is_empty() => Some(Unreadable::Encoding),
            _ => text.is_corrupt.then_some(Unreadable::Corrupt),
        };
        let is_full = text.bytes.len() > MAX_SEARCHED
            || self.received.len() == limit
            || (is_compressed && self.pieces > MAX_COMPRESSED_PIECES);
        let extent = match is_last {
            _ if self.unreadable.is_some() || is_full => Extent::Truncated,
            true => Extent::Whole,
            false => Extent::SoFar,
        };
        text.bytes.truncate(MAX_SEARCHED);
        self.search(&text.bytes, extent)
    }

    fn search(&mut self, text: &[u8], extent: Extent) -> Vec<Vec<u8>> {
        let wants_json = |&index: &usize| matches!(self.rules[index].source, LearnSource::Json(_));
        let object = match self.open.iter().any(wants_json) {
            true => self.object.find(text, extent),
            false => Object::Absent,
        };
        if matches!(object, Object::Start(_)) {
            self.unreadable.get_or_insert(Unreadable::TooLong);
        }
        let mut keys = Vec::new();
        self.open.retain(|&index| {
            let Learn { source, options } = &self.rules[index];
            let key = match source {
                LearnSource::Json(path) => {
                    object.select(&path.path).and_then(|bytes| key_in(options, &bytes))
                }
                _ => key_in_text(options, text, extent),
            };
            let may_come = source == &LearnSource::Body || matches!(object, Object::Incomplete);
            let stays_open = key.is_none() && may_come && extent == Extent::SoFar;
            keys.extend(key);
            stays_open
        });
        self.has_found |= !keys.is_empty();
        keys
    }
}

/// Returns what the pattern picks from `text`, unless the rest of the body could extend that.
fn key_in_text(options: &KeyOptions, text: &[u8], extent: Extent) -> Option<Vec<u8>> {
    let mut text = decoded(options, text).into_owned();
    let found = options::find(options, &text).filter(|found| !found.is_empty())?.range();
    if extent != Extent::Whole {
        // A key may continue after a separator, as `\w+(-\w+)*` does after `ab-`, or after half an
        // escape. Test for the first by appending one more of the key's characters.
        let is_at_end = matches!(text[found.end..], [] | [b'%'] | [b'%', _]);
        text.push(text[found.end - 1]);
        if is_at_end || options::find(options, &text).is_some_and(|it| it.end() > found.end) {
            return None;
        }
    }
    let key = &text[found];
    Some(if options.lowercase { key.to_ascii_lowercase() } else { key.to_vec() })
}

/// Finds the first JSON object in a text, whatever comes before it.
#[derive(Default)]
struct ObjectSearch {
    /// No object starts before this offset.
    from: usize,
    false_starts: usize,
}

enum Object {
    Incomplete,
    Absent,
    Whole(Value),
    /// The members at the start of an object that goes on beyond the searched text.
    Start(Value),
}

impl ObjectSearch {
    fn find(&mut self, text: &[u8], extent: Extent) -> Object {
        if extent == Extent::SoFar && !text.contains(&b'}') {
            return Object::Incomplete;
        }
        let text = json::without_lone_surrogates(text);
        while let Some(offset) = text.get(self.from..).and_then(|rest| memchr::memchr(b'{', rest)) {
            let candidate = &text[self.from + offset..];
            match Deserializer::from_slice(candidate).into_iter::<Value>().next() {
                Some(Ok(object)) => return Object::Whole(object),
                Some(Err(error)) if error.is_eof() && extent == Extent::Truncated => {
                    return Object::Start(json::parse_start(candidate).unwrap_or_default());
                }
                Some(Err(error)) if error.is_eof() => break,
                _ if self.false_starts == MAX_FALSE_STARTS => return Object::Absent,
                _ => self.false_starts += 1,
            }
            self.from += offset + 1;
        }
        Object::Incomplete
    }
}

impl Object {
    fn select(&self, path: &serde_json_path::JsonPath) -> Option<Vec<u8>> {
        let node = match self {
            Self::Whole(object) => path.query(object).first(),
            // An array or an object may have been cut short.
            Self::Start(start) => {
                path.query(start).first().filter(|it| !it.is_array() && !it.is_object())
            }
            Self::Incomplete | Self::Absent => None,
        };
        json::key_of(node?)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use flate2::Compression;
    use flate2::write::{DeflateEncoder, GzEncoder, ZlibEncoder};
    use http::header::CONTENT_ENCODING;
    use proptest::prelude::*;

    use super::*;
    use crate::config::Source;

    const JSON: &str = "'json:$.sid'";
    const PATTERN: &str = r"{ source = 'body', regex = 'id=(\w+(?:-\w+)*)' }";

    fn search(learn: &str, coding: &str) -> BodySearch {
        let text = format!(
            "listener.address = '127.0.0.1:0'\npool.a = {{ upstreams = '127.0.0.1:1', learn = [{learn}] }}"
        );
        let config = Source::Text { name: "a.toml".into(), text }.load().unwrap();
        let headers = HeaderMap::from_iter([(CONTENT_ENCODING, coding.parse().unwrap())]);
        *BodySearch::new(&config.pools[0].holding.learn, &headers).unwrap()
    }

    /// The keys that are found in a body that does not end.
    fn found(mut search: BodySearch, body: &[u8], piece_size: usize) -> Vec<String> {
        let keys = body.chunks(piece_size).flat_map(|piece| search.add(piece, false));
        keys.map(|key| String::from_utf8(key).unwrap()).collect()
    }

    fn flushed<W: Write>(mut encoder: W, text: &str) -> W {
        encoder.write_all(text.as_bytes()).and_then(|()| encoder.flush()).unwrap();
        encoder
    }

    #[test]
    fn an_object_within_a_false_start_is_found_when_a_later_piece_shows_that() {
        let mut search = search(JSON, "");
        assert!(search.add(br#"{"a":{"sid":"x"}"#, false).is_empty());
        assert_eq!(search.add(b"!", false), [b"x"]);
        assert!(search.is_over());
    }

    #[test]
    fn an_id_at_the_end_of_the_text_counts_only_if_the_body_ends_there() {
        let mut whole = search(PATTERN, "");
        assert!(whole.add(b"id=ab", false).is_empty());
        assert_eq!(whole.add(b"", true), [b"ab"]);
        let mut cut = search(PATTERN, "");
        assert!(
            cut.add(format!("{}id=abc\n", " ".repeat(MAX_SEARCHED - 5)).as_bytes(), true)
                .is_empty()
        );
        assert!(cut.is_over());
    }

    #[test]
    fn input_that_inflates_hugely_or_not_at_all_ends_the_search() {
        let text = format!(r#"{{"sid":"x","a":"{}"#, "a".repeat(1 << 20));
        let huge = flushed(GzEncoder::new(Vec::new(), Compression::fast()), &text);
        assert_eq!(Encoding::Gzip.decode(huge.get_ref(), 100).bytes.len(), 100);
        assert_eq!(found(search(JSON, "gzip"), huge.get_ref(), usize::MAX), ["x"]);
        let mut empty_blocks = search(JSON, "deflate");
        empty_blocks.add(&[0, 0, 0, 0xff, 0xff].repeat(MAX_COMPRESSED), false);
        assert!(empty_blocks.is_over());
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_first_object_is_found_however_the_body_is_split(
            before in "([0-9a-z:}\n]|\\{x){0,12}",
            size in 1..40usize,
        ) {
            let body = format!(r#"{before}{{"a":{{"sid":"\ud83d"}},"sid":"a\u0062}}"}}{{"sid":"second"}}"#);
            prop_assert_eq!(found(search(JSON, ""), body.as_bytes(), size), ["ab}"]);
        }

        #[test]
        fn an_id_is_found_in_a_long_object_wherever_the_limit_cuts_it(padding in 0..50usize) {
            let filler = r#"{"b":[-1.5e3,true,null],"c":"é\",\ud83d\ude00"},"#.repeat(100);
            let body = format!(r#"{}{{"sid":12,"a":[{filler}0]}}"#, " ".repeat(padding));
            prop_assert_eq!(found(search(JSON, ""), body.as_bytes(), 3000), ["12"]);
        }

        #[test]
        fn each_rule_finds_its_whole_id_in_any_coding_and_any_pieces(size in 1..60usize, coding in 0..4usize) {
            let text = "data: /a?id=ab-cd\n\ndata: {\"sid\":\"ef\"}\n\n";
            let level = Compression::default();
            let (name, body) = match coding {
                0 => ("identity", text.as_bytes().to_vec()),
                1 => ("GZIP", flushed(GzEncoder::new(Vec::new(), level), text).get_ref().clone()),
                2 => ("deflate", flushed(ZlibEncoder::new(Vec::new(), level), text).get_ref().clone()),
                _ => ("deflate", flushed(DeflateEncoder::new(Vec::new(), level), text).get_ref().clone()),
            };
            prop_assert_eq!(found(search(&format!("{PATTERN}, {JSON}"), name), &body, size), ["ab-cd", "ef"]);
        }
    }
}
