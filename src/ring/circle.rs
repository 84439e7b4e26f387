//! The sorted points, and the table that finds the one after a position in constant time.

use super::Node;

/// Bounds the table at 16 MiB.
const MAX_TABLE_BITS: u32 = 22;

/// The derived order puts the node whose name sorts first ahead on equal positions.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Point {
    pub position: u32,
    pub node: u32,
}

#[derive(Clone)]
pub(super) struct Circle {
    /// The points in order, then a sentinel for the slots after the last of them.
    points: Vec<Point>,
    /// For each value of a position's top bits, the index of the first point at or after it.
    table: Vec<u32>,
    shift: u32,
}

impl Circle {
    /// `positions` reports each of a node's points to the callback that it is given.
    pub(crate) fn new(nodes: &[Node], positions: impl Fn(&Node, &mut dyn FnMut(u32))) -> Self {
        let count: usize = nodes.iter().map(|node| node.points as usize).sum();
        let mut unsorted = Vec::with_capacity(count);
        for (number, node) in (0..).zip(nodes) {
            positions(node, &mut |position| unsorted.push(Point { position, node: number }));
        }

        // With two to four slots a point, a scan seldom takes more than one step.
        let bits = (count.next_power_of_two().ilog2() + 1).min(MAX_TABLE_BITS);
        let shift = 32 - bits;
        let slot = |point: &Point| (point.position >> shift) as usize;

        // A counting sort by slot, which leaves the table behind and runs in linear time.
        let mut table = vec![0u32; 1 << bits];
        unsorted.iter().for_each(|point| table[slot(point)] += 1);
        let mut end = 0;
        for entry in &mut table {
            end += *entry;
            *entry = end;
        }
        let mut points = vec![Point { position: u32::MAX, node: 0 }; count + 1];
        for point in unsorted {
            let entry = &mut table[slot(&point)];
            *entry -= 1;
            points[*entry as usize] = point;
        }
        points[..count].chunk_by_mut(|a, b| slot(a) == slot(b)).for_each(<[_]>::sort_unstable);
        Self { points, table, shift }
    }

    #[inline]
    pub(crate) fn points(&self) -> &[Point] {
        &self.points[..self.points.len() - 1]
    }

    /// The first point at or after `position`, wrapping, and its index.
    #[inline]
    pub(crate) fn find(&self, position: u32) -> (usize, Point) {
        let mut index = self.table[(position >> self.shift) as usize] as usize;
        // The first step is arithmetic: as a branch it would often be mispredicted.
        index += usize::from(self.points[index].position < position);
        let points = self.points();
        loop {
            match points.get(index) {
                Some(&point) if point.position >= position => return (index, point),
                Some(_) => index += 1,
                None => return (0, self.points[0]),
            }
            std::hint::cold_path();
        }
    }

    #[inline]
    pub(crate) fn successor(&self, position: u32) -> Point {
        self.find(position).1
    }

    /// Each point's node, and the number of positions that end at the point.
    pub(crate) fn arcs(&self) -> impl Iterator<Item = (usize, u64)> {
        let last = self.points().last().map_or(0, |point| point.position);
        let mut previous = i64::from(last) - (1 << 32);
        self.points().iter().map(move |point| {
            let length = i64::from(point.position) - previous;
            previous = point.position.into();
            (point.node as usize, length as u64)
        })
    }
}
