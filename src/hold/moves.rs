//! Counts of the keys that have moved, for the metrics, the log and the status page.

use std::collections::VecDeque;

use super::holder::{Holder, Standing};

const MAX_RECENT: usize = 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum MoveReason {
    Gone,
    Drain,
    /// The key was at two upstreams, and the other record was the better one.
    Conflict,
}

impl MoveReason {
    pub(crate) const ALL: [Self; 3] = [Self::Gone, Self::Drain, Self::Conflict];

    pub(crate) fn name(self) -> &'static str {
        ["gone", "drain", "conflict"][self as usize]
    }

    pub(super) fn for_leaving(holder: &Holder) -> Self {
        if holder.standing() == Standing::Drained { Self::Drain } else { Self::Gone }
    }
}

/// Keys that left one upstream for one reason, at about the same time.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Moves {
    pub from: String,
    pub reason: MoveReason,
    pub keys: u64,
    /// In milliseconds since 1970.
    pub time: u64,
}

#[derive(Default)]
pub(crate) struct MoveLog {
    pub totals: [u64; MoveReason::ALL.len()],
    /// The newest first.
    pub recent: VecDeque<Moves>,
    unreported: Vec<Moves>,
}

impl MoveLog {
    pub(crate) fn add(&mut self, from: &Holder, reason: MoveReason) {
        self.totals[reason as usize] += 1;
        match self.unreported.iter_mut().find(|it| it.from == from.name && it.reason == reason) {
            Some(moves) => moves.keys += 1,
            None => {
                self.unreported.push(Moves { from: from.name.clone(), reason, keys: 1, time: 0 });
            }
        }
    }

    /// The moves since the last call.
    pub(crate) fn report(&mut self, unix_millis: u64) -> Vec<Moves> {
        let mut reported = std::mem::take(&mut self.unreported);
        for moves in &mut reported {
            moves.time = unix_millis;
            let is_same_run = |last: &&mut Moves| {
                last.from == moves.from
                    && last.reason == moves.reason
                    && unix_millis < last.time + 10_000
            };
            match self.recent.front_mut().filter(is_same_run) {
                Some(last) => *last = Moves { keys: last.keys + moves.keys, ..moves.clone() },
                None => self.recent.push_front(moves.clone()),
            }
        }
        self.recent.truncate(MAX_RECENT);
        reported
    }
}
