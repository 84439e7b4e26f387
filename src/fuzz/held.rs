//! What upstreams and the store say about held keys.

use std::sync::LazyLock;

use http::{HeaderMap, HeaderValue, header};

use crate::config::Config;
use crate::config::fuzz::load;
use crate::hold::{Names, end_of, parse_news, parse_value, value};
use crate::key::{BodySearch, keys_in_head};

static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    let text = "[server]\nstore = 'redis://127.0.0.1:1'\n[pool.a]\nupstreams = '127.0.0.1:1'\n\
        learn = ['header:x-id', 'cookie:sid', 'json:$.sid', 'json:$..id']";
    load(text.as_bytes()).unwrap()
});

/// The first byte is the size of a body's pieces, which must not change what is learned.
pub fn learned_id(input: &[u8]) {
    let Some((&size, input)) = input.split_first() else { return };
    let sources = &CONFIG.pools[0].holding.learn;
    let in_pieces_of = |size| {
        let mut search = BodySearch::new(sources, &HeaderMap::new()).unwrap();
        input.chunks(size).flat_map(|piece| search.add(piece, false)).collect::<Vec<_>>()
    };
    assert_eq!(in_pieces_of(usize::from(size) + 1), in_pieces_of(usize::MAX));

    let lines = input.split(|&byte| byte == b'\n').flat_map(HeaderValue::from_bytes);
    let headers: HeaderMap = lines.map(|line| (header::SET_COOKIE, line)).collect();
    for key in keys_in_head(sources, &headers) {
        assert!(!key.contains(&b';') && memchr::memmem::find(input, &key).is_some());
    }
}

/// What is read from the store is what this release would have written.
pub fn store_entry(input: &[u8]) {
    let names = Names::new(CONFIG.server.store.as_ref().unwrap());
    let (millis, key, stored) = parse_news(input).unwrap_or((0, input, input));
    assert!(end_of(millis, 1 << 60) >= 1 << 60);
    if let Some((pool, digest)) = names.parse_key(key) {
        assert!(names.key(pool, digest).as_bytes().eq_ignore_ascii_case(key));
    }
    if let Some(upstream) = parse_value(stored) {
        assert_eq!(value(upstream).as_bytes(), stored);
    }
}
