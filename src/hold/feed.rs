//! Notes which keys have changed, for a reader that keeps a copy of the table.

use hashlink::LinkedHashSet;

use super::Digest;

/// A reader that is this far behind has to read the whole table again.
const MAX_CHANGED: usize = 1 << 18;

#[derive(Default)]
pub(crate) struct ChangedKeys {
    pub digests: LinkedHashSet<Digest>,
    pub has_overflowed: bool,
}

impl ChangedKeys {
    pub(crate) fn add(&mut self, digest: Digest) {
        if self.digests.len() == MAX_CHANGED {
            *self = Self { has_overflowed: true, ..Self::default() };
        }
        if !self.has_overflowed {
            self.digests.insert(digest);
        }
    }
}
