//! Keys from a request's body. These bytes are hashed, so they may never change.

use std::borrow::Cow;
use std::cell::LazyCell;

use http::{HeaderMap, header};

use super::encoding::Encoding;
use super::json;
use crate::config::{KeyPart, Pool};
use crate::request::query;

/// What a request's head says about its body.
#[derive(Clone, Copy)]
pub(crate) struct BodyFormat {
    encoding: Encoding,
    is_form: bool,
}

impl BodyFormat {
    pub(crate) fn of(headers: &HeaderMap) -> Self {
        let content_type = headers.get(header::CONTENT_TYPE).map_or(&[][..], |it| it.as_bytes());
        let media_type = content_type.split(|&byte| byte == b';').next().unwrap_or_default();
        Self {
            encoding: Encoding::of(headers),
            is_form: media_type
                .trim_ascii()
                .eq_ignore_ascii_case(b"application/x-www-form-urlencoded"),
        }
    }

    /// Whether reading the body may take much longer than its size suggests.
    pub(crate) fn is_compressed(self) -> bool {
        matches!(self.encoding, Encoding::Gzip | Encoding::Deflate)
    }
}

/// What each `json:` and `form:` part of a key selects in one body.
#[derive(Default)]
pub(crate) struct BodyKeys(Vec<Selected>);

struct Selected {
    part: KeyPart,
    bytes: Vec<u8>,
}

impl BodyKeys {
    pub(crate) fn of(pool: &Pool, format: BodyFormat, body: &[u8]) -> Self {
        let mut body = Cow::from(body);
        if format.is_compressed() {
            let decoded = format.encoding.decode(&body, pool.request_buffer + 1);
            if decoded.bytes.len() as u64 > pool.request_buffer {
                return Self::default();
            }
            // Some clients name a coding that they do not apply.
            if !decoded.is_corrupt && !decoded.is_truncated {
                body = decoded.bytes.into();
            }
        }
        let document = LazyCell::new(|| json::parse(&body));
        let select = |part: &KeyPart| {
            let bytes = match part {
                KeyPart::Json(path) => json::key_of(path.path.query(document.as_ref()?).first()?)?,
                KeyPart::Form(name) if format.is_form => form_field(&body, name)?,
                _ => return None,
            };
            Some(Selected { part: part.clone(), bytes })
        };
        Self(pool.key.body_parts().filter_map(select).collect())
    }

    pub(crate) fn get(&self, part: &KeyPart) -> Option<&[u8]> {
        self.0.iter().find(|it| it.part == *part).map(|it| &it.bytes[..])
    }
}

fn form_field(body: &[u8], name: &str) -> Option<Vec<u8>> {
    let field = query::parameters(body).find(|it| query::decoded(it.name) == name.as_bytes())?;
    Some(query::decoded(field.value).into_owned()).filter(|value| !value.is_empty())
}
