//! The keys that wait to be written to the store.

use hashlink::LinkedHashSet;

use super::Digest;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Priority {
    /// New places, ranks and ends. Requests may be waiting for these.
    Urgent,
    /// Renewals and restored entries.
    Background,
}

#[derive(Default)]
pub(crate) struct Outbox([LinkedHashSet<Digest>; 2]);

impl Outbox {
    /// Moves a key from one queue to another. `None` stands for no queue.
    pub(crate) fn requeue(&mut self, digest: Digest, from: Option<Priority>, to: Option<Priority>) {
        if let Some(queue) = from.map(|from| &mut self.0[from as usize]) {
            queue.remove(&digest);
            if queue.is_empty() && queue.capacity() > 4096 {
                queue.shrink_to_fit();
            }
        }
        if let Some(to) = to {
            self.0[to as usize].insert(digest);
        }
    }

    pub(crate) fn first(&self, priority: Priority, count: usize) -> Vec<Digest> {
        self.0[priority as usize].iter().take(count).copied().collect()
    }

    pub(crate) fn len(&self, priority: Priority) -> usize {
        self.0[priority as usize].len()
    }
}
