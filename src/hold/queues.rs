//! A map in which each entry also waits in one of a few queues.
//!
//! The queues are linked lists through the map's own entries. With a map for each queue, a request
//! would search several of them and move its entry twice, and in a large table each of those steps
//! misses the processor's caches.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};

use super::Digest;

/// A position in `nodes`.
type Link = u32;

const NONE: Link = Link::MAX;

pub(super) struct QueuedMap<T, const QUEUES: usize> {
    nodes: Vec<Node<T>>,
    /// It holds only positions, so that its empty slots cost little.
    index: HashTable<Link>,
    /// Randomly seeded, because clients choose keys and could search for digests that collide.
    hasher: DefaultHashBuilder,
    fronts: [Link; QUEUES],
    backs: [Link; QUEUES],
}

struct Node<T> {
    digest: Digest,
    value: T,
    previous: Link,
    next: Link,
}

/// A value that says which queue it belongs in.
pub(super) trait Queued {
    fn queue(&self) -> usize;
}

impl<T, const QUEUES: usize> Default for QueuedMap<T, QUEUES> {
    fn default() -> Self {
        Self {
            nodes: Vec::new(),
            index: HashTable::new(),
            hasher: DefaultHashBuilder::default(),
            fronts: [NONE; QUEUES],
            backs: [NONE; QUEUES],
        }
    }
}

impl<T: Queued, const QUEUES: usize> QueuedMap<T, QUEUES> {
    pub(super) fn get(&self, digest: Digest) -> Option<&T> {
        self.find(digest).map(|link| &self.nodes[link as usize].value)
    }

    /// One queue's entries, from its front.
    pub(super) fn queue(&self, queue: usize) -> impl Iterator<Item = (&Digest, &T)> {
        let nodes = self.links(queue).map(|link| &self.nodes[link as usize]);
        nodes.map(|node| (&node.digest, &node.value))
    }

    /// Adds or replaces an entry, at the back of its queue.
    pub(super) fn push(&mut self, digest: Digest, value: T) {
        let link = match self.find(digest) {
            Some(link) => {
                self.unlink(link);
                self.nodes[link as usize].value = value;
                link
            }
            None => self.add(Node { digest, value, previous: NONE, next: NONE }),
        };
        self.link_at_back(link);
    }

    /// The same, but an entry that stays in its queue keeps its place there.
    pub(super) fn update(&mut self, digest: Digest, value: T) {
        match self.find(digest).map(|link| &mut self.nodes[link as usize]) {
            Some(node) if node.value.queue() == value.queue() => node.value = value,
            _ => self.push(digest, value),
        }
    }

    pub(super) fn remove(&mut self, digest: Digest) {
        let Some(link) = self.find(digest) else { return };
        self.unlink(link);
        if let Ok(slot) = self.index.find_entry(self.hasher.hash_one(digest), |it| *it == link) {
            slot.remove();
        }
        self.nodes.swap_remove(link as usize);
        // The last node has filled the gap, so the links to it are out of date.
        if let Some(moved) = self.nodes.get(link as usize) {
            let (hash, last) = (self.hasher.hash_one(moved.digest), self.nodes.len() as Link);
            self.index.find_mut(hash, |it| *it == last).into_iter().for_each(|it| *it = link);
            self.link_in(link);
        }
    }

    /// Entries with equal keys keep their order.
    pub(super) fn sort_queue<K: Ord>(&mut self, queue: usize, key: impl Fn(&T) -> K) {
        let mut links: Vec<Link> = self.links(queue).collect();
        links.sort_by_key(|&link| key(&self.nodes[link as usize].value));
        (self.fronts[queue], self.backs[queue]) = (NONE, NONE);
        links.into_iter().for_each(|link| self.link_at_back(link));
    }

    pub(super) fn len(&self) -> usize {
        self.nodes.len()
    }

    pub(super) fn capacity(&self) -> usize {
        self.nodes.capacity()
    }

    pub(super) fn shrink_to_fit(&mut self) {
        self.nodes.shrink_to_fit();
        self.index.shrink_to_fit(|&link| self.hasher.hash_one(self.nodes[link as usize].digest));
    }

    fn find(&self, digest: Digest) -> Option<Link> {
        let is_wanted = |&link: &Link| self.nodes[link as usize].digest == digest;
        self.index.find(self.hasher.hash_one(digest), is_wanted).copied()
    }

    fn links(&self, queue: usize) -> impl Iterator<Item = Link> {
        let next = |&link: &Link| self.nodes.get(link as usize).map(|node| node.next);
        std::iter::successors(Some(self.fronts[queue]), next).take_while(|&link| link != NONE)
    }

    fn add(&mut self, node: Node<T>) -> Link {
        // Left to itself the vector would double, and could take twice the memory it needs.
        if self.nodes.len() == self.nodes.capacity() {
            self.nodes.reserve_exact(self.nodes.len() / 4 + 4);
        }
        let link = self.nodes.len() as Link;
        self.nodes.push(node);
        let hash = |&link: &Link| self.hasher.hash_one(self.nodes[link as usize].digest);
        self.index.insert_unique(hash(&link), link, hash);
        link
    }

    fn link_at_back(&mut self, link: Link) {
        let node = &mut self.nodes[link as usize];
        (node.previous, node.next) = (self.backs[node.value.queue()], NONE);
        self.link_in(link);
    }

    /// Makes the entries that a node names as its neighbours point to it.
    fn link_in(&mut self, link: Link) {
        let Node { ref value, previous, next, .. } = self.nodes[link as usize];
        let queue = value.queue();
        self.join(queue, previous, link);
        self.join(queue, link, next);
    }

    fn unlink(&mut self, link: Link) {
        let Node { ref value, previous, next, .. } = self.nodes[link as usize];
        self.join(value.queue(), previous, next);
    }

    fn join(&mut self, queue: usize, first: Link, second: Link) {
        match first {
            NONE => self.fronts[queue] = second,
            _ => self.nodes[first as usize].next = second,
        }
        match second {
            NONE => self.backs[queue] = first,
            _ => self.nodes[second as usize].previous = first,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const QUEUES: usize = 3;

    impl Queued for (usize, u8) {
        fn queue(&self) -> usize {
            self.0
        }
    }

    #[test]
    fn the_queues_match_one_plain_list_after_every_change() {
        let mut random = fastrand::Rng::with_seed(1);
        for keys in [1, 2, 5, 40] {
            let mut map = QueuedMap::<(usize, u8), QUEUES>::default();
            let mut list: Vec<(Digest, (usize, u8))> = Vec::new();
            for _ in 0..5000 {
                let digest = Digest([random.u8(..keys); 16]);
                let value = (random.usize(..QUEUES), random.u8(..8));
                let known = list.iter().position(|(it, _)| *it == digest);
                match (random.u8(..8), known) {
                    (0, _) => {
                        map.sort_queue(value.0, |it| it.1);
                        map.shrink_to_fit();
                        list.sort_by_key(|(_, it)| (it.0 == value.0).then_some(it.1));
                    }
                    (1 | 2, _) => {
                        map.remove(digest);
                        list.retain(|(it, _)| *it != digest);
                    }
                    (3 | 4, Some(known)) if list[known].1.0 == value.0 => {
                        map.update(digest, value);
                        list[known].1 = value;
                    }
                    (choice, _) => {
                        if choice < 5 {
                            map.update(digest, value)
                        } else {
                            map.push(digest, value)
                        }
                        list.retain(|(it, _)| *it != digest);
                        list.push((digest, value));
                    }
                }
                assert_eq!(map.len(), list.len());
                assert!(list.iter().all(|(digest, value)| map.get(*digest) == Some(value)));
                for queue in 0..QUEUES {
                    let listed = list.iter().filter(|(_, it)| it.0 == queue);
                    assert!(map.queue(queue).eq(listed.map(|(digest, value)| (digest, value))));
                }
            }
        }
    }
}
