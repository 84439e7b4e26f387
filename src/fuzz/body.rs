//! Keys in forms and in compressed bodies.

use std::io::Read;
use std::sync::{Arc, LazyLock};

use flate2::Compression;
use flate2::bufread::{DeflateEncoder, GzEncoder, ZlibEncoder};
use http::{HeaderMap, HeaderValue, header};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};

use crate::config::Pool;
use crate::config::fuzz::load;
use crate::key::{BodyFormat, BodyKeys, BodySearch};

const REQUEST_BUFFER: usize = 1024;

static POOL: LazyLock<Arc<Pool>> = LazyLock::new(|| {
    let text = format!(
        "[pool.a]\nupstreams = '127.0.0.1:1'\nrequest_buffer = {REQUEST_BUFFER}\n\
         key = ['form:id', 'json:$.id', 'json:$..sid']\n\
         learn = ['json:$.id', {{ source = 'body', regex = 'id=([a-z0-9]+)' }}]"
    );
    load(text.as_bytes()).unwrap().pools[0].clone()
});

fn headers(coding: &'static str) -> HeaderMap {
    let form = "application/x-www-form-urlencoded";
    let fields = [(header::CONTENT_TYPE, form), (header::CONTENT_ENCODING, coding)];
    fields.map(|(name, value)| (name, HeaderValue::from_static(value))).into_iter().collect()
}

/// What each part of the key selects in a request's body. The form's field comes first.
fn selected(coding: &'static str, body: &[u8]) -> Vec<Option<Vec<u8>>> {
    let keys = BodyKeys::of(&POOL, BodyFormat::of(&headers(coding)), body);
    POOL.key.body_parts().map(|part| keys.get(part).map(<[u8]>::to_vec)).collect()
}

/// What is learned from a response's body that arrives in at most `pieces` pieces.
fn learned(coding: &'static str, body: &[u8], pieces: usize) -> Vec<Vec<u8>> {
    let mut search = BodySearch::new(&POOL.holding.learn, &headers(coding)).unwrap();
    let pieces = body.chunks(body.len() / pieces + 1);
    let mut keys: Vec<_> = pieces.flat_map(|piece| search.add(piece, false)).collect();
    keys.extend(search.add(&[], true));
    keys.sort();
    keys
}

/// A field is read as the URL Standard reads it, and any value is found again once it is encoded.
pub fn form_body(input: &[u8]) {
    let value_of_id = |field: &[u8]| {
        let mut halves = field.splitn(2, |&byte| byte == b'=').map(form_decoded);
        (halves.next()? == b"id").then(|| halves.next().unwrap_or_default())
    };
    let expected = input.split(|&byte| byte == b'&').find_map(value_of_id);
    assert_eq!(selected("identity", input)[0], expected.filter(|value| !value.is_empty()));

    let form = format!("uid=1&id={}&id=2", percent_encode(input, NON_ALPHANUMERIC));
    assert_eq!(selected("identity", form.as_bytes())[0].as_deref().unwrap_or_default(), input);
}

fn form_decoded(mut text: &[u8]) -> Vec<u8> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let mut bytes = Vec::new();
    while let Some(&byte) = text.split_off_first() {
        match (byte, text.first().and_then(digit), text.get(1).and_then(digit)) {
            (b'%', Some(high), Some(low)) => {
                bytes.push((high * 16 + low) as u8);
                text = &text[2..];
            }
            (b'+', ..) => bytes.push(b' '),
            _ => bytes.push(byte),
        }
    }
    bytes
}

/// The first byte chooses the coding and the number of pieces. The rest is read as compressed
/// data, which must not inflate past the limits. It is then compressed, which the fuzzer could not
/// do with a true checksum, and must give the keys that it gives without compression.
pub fn compressed_body(input: &[u8]) {
    let Some((&choice, body)) = input.split_first() else { return };
    let level = Compression::fast();
    let (coding, mut encoder): (_, Box<dyn Read>) = match choice % 4 {
        0 => ("gzip", Box::new(GzEncoder::new(body, level))),
        1 => ("deflate", Box::new(ZlibEncoder::new(body, level))),
        2 => ("deflate", Box::new(DeflateEncoder::new(body, level))),
        _ => {
            let (first, second) = body.split_at(body.len() / 2);
            ("gzip", Box::new(GzEncoder::new(first, level).chain(GzEncoder::new(second, level))))
        }
    };
    let pieces = 1 + usize::from(choice / 32);

    let field = selected(coding, body).swap_remove(0).unwrap_or_default();
    assert!(field.len() <= REQUEST_BUFFER.max(body.len()));
    assert!(learned(coding, body, pieces).len() <= POOL.holding.learn.len());

    let mut compressed = Vec::new();
    encoder.read_to_end(&mut compressed).unwrap();
    match body.len() <= REQUEST_BUFFER {
        true => assert_eq!(selected(coding, &compressed), selected("identity", body)),
        false => assert!(selected(coding, &compressed).iter().all(Option::is_none)),
    }
    assert_eq!(learned(coding, &compressed, pieces), learned("identity", body, 1));
}
