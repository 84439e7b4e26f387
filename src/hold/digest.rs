//! What stands for a key in the table and the store. Stores keep it, so it may never change.

use std::fmt;

use aws_lc_rs::digest::{SHA256, digest};

/// The first 16 bytes of a SHA-256, written as 32 lower-case hex digits. A key may be a session's
/// secret, which a quicker hash would give away.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Digest(pub(super) [u8; 16]);

impl Digest {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        Self(*digest(&SHA256, bytes).as_ref().first_chunk().expect("SHA-256 has 32 bytes"))
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        let text: &[u8; 32] = text.try_into().ok()?;
        let add =
            |value: u128, &byte| Some(value << 4 | u128::from(char::from(byte).to_digit(16)?));
        text.iter().try_fold(0, add).map(|value: u128| Self(value.to_be_bytes()))
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}
