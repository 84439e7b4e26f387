//! The value of a pin cookie. Clients store it, so it may never change.

/// The digest of the pool's name, a zero byte and the upstream's name.
pub(crate) type PinToken = crate::hold::Digest;

pub(crate) fn pin_token(pool: &str, upstream: &str) -> PinToken {
    PinToken::of(format!("{pool}\0{upstream}").as_bytes())
}
