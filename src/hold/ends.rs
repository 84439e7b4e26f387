//! The keys that have ended lately. A key that is opened again goes on from its end, as if it had
//! moved, so that no old copy of its record or of its end can take it back.

use hashlink::LinkedHashMap;

use super::record::End;
use super::{Digest, Time};

pub(crate) struct KnownEnd {
    pub end: End,
    pub expires: Time,
    /// This process ended the key, so it is the one to delete the store's mark.
    pub is_own: bool,
}

/// The oldest first.
#[derive(Default)]
pub(crate) struct Ends(LinkedHashMap<Digest, KnownEnd>);

impl Ends {
    pub(crate) fn add(&mut self, digest: Digest, new: KnownEnd) {
        if self.0.get(&digest).is_none_or(|known| !known.end.includes(new.end)) {
            self.0.insert(digest, new);
        }
    }

    pub(crate) fn take(&mut self, digest: Digest) -> Option<End> {
        self.0.remove(&digest).map(|known| known.end)
    }

    /// Takes the oldest, if it has expired or there are more than `limit`.
    pub(crate) fn take_surplus(&mut self, limit: usize, now: Time) -> Option<(Digest, KnownEnd)> {
        let (_, oldest) = self.0.front()?;
        if oldest.expires > now && self.0.len() <= limit {
            return None;
        }
        let oldest = self.0.pop_front();
        if self.0.is_empty() {
            self.0.shrink_to_fit();
        }
        oldest
    }
}
