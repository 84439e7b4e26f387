//! What upstreams and the store say about held keys.

use std::sync::LazyLock;

use http::{HeaderMap, HeaderValue, header};

use crate::config::Config;
use crate::config::fuzz::load;
use crate::hold::Holders;
use crate::hold::format::{self, RedisKeyNames, StoreMessage};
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

/// Checks that a store entry is unchanged by being written and parsed again.
pub fn store_entry(input: &[u8]) {
    let names = RedisKeyNames::new(CONFIG.server.store.as_ref().unwrap());
    let holders = Holders::default();
    let mut texts = vec![input];
    if let Some(StoreMessage::Writes { writes, .. }) = StoreMessage::parse(input) {
        for write in writes {
            if let Some((group, digest)) = names.parse_key(write.key) {
                assert!(names.key(group, digest).eq_ignore_ascii_case(write.key));
            }
            texts.push(write.text.as_bytes());
        }
    }
    for text in texts {
        let stored = format::parse(text, &holders);
        assert_eq!(format::parse(format::text_of(&stored).as_bytes(), &holders), stored);
    }
}
