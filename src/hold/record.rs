//! What is known of a key's place, and which of two records that disagree is right.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::holder::Holder;

/// How sure it is that a session lives at a key's upstream. Lower ranks are evicted first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rank {
    /// One request was sent there.
    Placed,
    Reused,
    /// It has open streams, on some replica.
    Streaming,
    /// An upstream handed the key out.
    Learned,
}

impl Rank {
    pub(crate) const ALL: [Self; 4] = [Self::Placed, Self::Reused, Self::Streaming, Self::Learned];

    /// Stores keep these names, so they may never change.
    pub(crate) fn name(self) -> &'static str {
        ["placed", "reused", "streaming", "learned"][self as usize]
    }

    pub(crate) fn parse(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|rank| rank.name() == name)
    }

    /// The rank once the key's streams have closed.
    pub(super) fn without_streams(self) -> Self {
        if self == Self::Streaming { Self::Reused } else { self }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct KeyRecord {
    pub holder: Arc<Holder>,
    pub rank: Rank,
    /// A hash of the name of the key's first upstream. Records with one origin tell of the same
    /// session, so the one with more `moves` is the later.
    pub origin: u32,
    /// An opening after an end counts as a move. The count wraps around.
    pub moves: u16,
}

/// The `origin` and `moves` that a key's record had when the key ended.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct End {
    pub origin: u32,
    pub moves: u16,
}

impl End {
    /// Whether `other` is the same end or an earlier one.
    pub(crate) fn includes(self, other: Self) -> bool {
        self.origin == other.origin && !is_more(other.moves, self.moves)
    }

    /// Whether the record is from before this end.
    pub(crate) fn applies_to(self, record: &KeyRecord) -> bool {
        self.includes(record.end())
    }
}

/// Compares counts that wrap around.
pub(super) fn is_more(moves: u16, other: u16) -> bool {
    moves.wrapping_sub(other).cast_signed() > 0
}

impl KeyRecord {
    pub(crate) fn new(holder: &Arc<Holder>, rank: Rank) -> Self {
        let origin = xxh3_64(holder.name.as_bytes()) as u32;
        Self { holder: holder.clone(), rank, origin, moves: 0 }
    }

    pub(crate) fn moved_to(&self, holder: &Arc<Holder>) -> Self {
        Self {
            holder: holder.clone(),
            rank: self.rank.without_streams(),
            origin: self.origin,
            moves: self.moves.wrapping_add(1),
        }
    }

    pub(crate) fn reopened(end: End, holder: &Arc<Holder>, rank: Rank) -> Self {
        Self { holder: holder.clone(), rank, origin: end.origin, moves: end.moves.wrapping_add(1) }
    }

    pub(crate) fn end(&self) -> End {
        End { origin: self.origin, moves: self.moves }
    }

    pub(crate) fn is_after(&self, end: End) -> bool {
        self.origin == end.origin && is_more(self.moves, end.moves)
    }

    pub(crate) fn is_later_than(&self, other: &Self) -> bool {
        self.is_after(other.end())
    }

    /// For records that name different upstreams. If neither beats the other, the one that reached
    /// the store first stays.
    pub(crate) fn beats(&self, other: &Self) -> bool {
        let is_learned = self.rank == Rank::Learned;
        if is_learned != (other.rank == Rank::Learned) {
            return is_learned;
        }
        self.is_later_than(other) || (self.rank > other.rank && !other.is_later_than(self))
    }

    /// The same where no store can break a tie, which must come out the same way in every process.
    pub(crate) fn wins_without_store(&self, other: &Self) -> bool {
        self.beats(other) || (!other.beats(self) && self.holder.name < other.holder.name)
    }
}

/// What the store has for a key.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Stored {
    Absent,
    /// The key has ended. This mark keeps other replicas from restoring it.
    Ended(End),
    /// A value of a later release, or of another program.
    Unreadable,
    /// An entry without a rank, as release 0.2 writes them.
    Unranked(Arc<Holder>),
    Ranked(KeyRecord),
}
