//! One fact about a key or a drain. State files keep these, and processes of different releases
//! exchange them, so fields may only be added.

use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::hold::{Digest, Drain, KeyChange, Rank, SavedKey, Time};
use crate::runtime::clock;

/// How far a time can drift on its way from the wall clock to the process's clock and back.
const CLOCK_ERROR_MILLIS: u64 = 500;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Record {
    /// The version of a state file, on its first line.
    Format(u32),
    Key(KeyLine),
    Removed {
        group: String,
        #[serde(serialize_with = "write_digest", deserialize_with = "read_digest")]
        digest: Digest,
    },
    Drain(Drain),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct KeyLine {
    pub group: String,
    #[serde(serialize_with = "write_digest", deserialize_with = "read_digest")]
    pub digest: Digest,
    upstream: String,
    #[serde(serialize_with = "write_rank", deserialize_with = "read_rank")]
    rank: Rank,
    origin: u32,
    moves: u16,
    /// When it expires, in milliseconds since 1970.
    until: u64,
}

/// One moment on the process's own clock and on the wall clock, which other processes share.
#[derive(Clone, Copy)]
pub(crate) struct Now {
    pub process: Time,
    pub unix_millis: u64,
}

impl Now {
    pub(crate) fn read() -> Self {
        Self { process: clock::micros_now(), unix_millis: clock::unix_millis() }
    }
}

impl Record {
    /// The group and the digest, for a record of a key.
    pub(crate) fn key(&self) -> Option<(String, Digest)> {
        match self {
            Self::Key(KeyLine { group, digest, .. }) | Self::Removed { group, digest } => {
                Some((group.clone(), *digest))
            }
            Self::Format(_) | Self::Drain(_) => None,
        }
    }

    /// Whether this says no more than `earlier` did.
    pub(crate) fn repeats(&self, earlier: &Self) -> bool {
        match (self, earlier) {
            (Self::Key(key), Self::Key(earlier)) => {
                key.until <= earlier.until.saturating_add(CLOCK_ERROR_MILLIS)
                    && *earlier == KeyLine { until: earlier.until, ..key.clone() }
            }
            _ => self == earlier,
        }
    }

    pub(super) fn of(group: &str, change: KeyChange, now: Now) -> Self {
        match change {
            KeyChange::Removed(digest) => Self::Removed { group: group.to_owned(), digest },
            KeyChange::Held(key) => Self::Key(KeyLine::of(group, key, now)),
        }
    }
}

impl KeyLine {
    pub(super) fn of(group: &str, key: SavedKey, now: Now) -> Self {
        let SavedKey { digest, upstream, rank, origin, moves, lifetime } = key;
        let until = now.unix_millis + lifetime.as_millis() as u64;
        Self { group: group.to_owned(), digest, upstream, rank, origin, moves, until }
    }

    /// `None` if it has expired.
    pub(super) fn into_saved(self, now: Now) -> Option<SavedKey> {
        let Self { digest, upstream, rank, origin, moves, until, .. } = self;
        let millis = until.checked_sub(now.unix_millis).filter(|&millis| millis > 0)?;
        let lifetime = Duration::from_millis(millis);
        Some(SavedKey { digest, upstream, rank, origin, moves, lifetime })
    }
}

pub(super) fn write_digest<S: Serializer>(digest: &Digest, to: S) -> Result<S::Ok, S::Error> {
    to.collect_str(digest)
}

pub(super) fn read_digest<'de, D: Deserializer<'de>>(from: D) -> Result<Digest, D::Error> {
    let text = String::deserialize(from)?;
    Digest::parse(text.as_bytes()).ok_or_else(|| de::Error::custom("expected 32 hex digits"))
}

fn write_rank<S: Serializer>(rank: &Rank, to: S) -> Result<S::Ok, S::Error> {
    to.serialize_str(rank.name())
}

fn read_rank<'de, D: Deserializer<'de>>(from: D) -> Result<Rank, D::Error> {
    Rank::parse(&String::deserialize(from)?).ok_or_else(|| de::Error::custom("expected a rank"))
}
