//! What has happened to a pool's ring.

use std::collections::VecDeque;

const CHANGES_KEPT: usize = 20;

/// Why a ring was replaced.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reason {
    Health,
    Reload,
    Dns,
    SlowStart,
    Kubernetes,
    Drain,
}

impl Reason {
    pub(crate) const ALL: [Self; 6] =
        [Self::Health, Self::Reload, Self::Dns, Self::SlowStart, Self::Kubernetes, Self::Drain];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Health => "health",
            Self::Reload => "reload",
            Self::Dns => "dns",
            Self::SlowStart => "slow_start",
            Self::Kubernetes => "kubernetes",
            Self::Drain => "drain",
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct RingChange {
    /// In seconds since 1970.
    pub time: f64,
    pub reason: Reason,
    pub detail: String,
    /// The fraction of the keys that got another owner.
    pub moved: f64,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct History {
    /// How often the ring was replaced, indexed by [`Reason`].
    pub rebuilds: [u64; Reason::ALL.len()],
    /// The sum of `moved` over every change.
    pub moved: f64,
    /// The newest first.
    pub recent: VecDeque<RingChange>,
}

impl History {
    pub(crate) fn swaps(&self) -> u64 {
        self.rebuilds.iter().sum()
    }

    pub(crate) fn add(&mut self, mut change: RingChange) {
        self.rebuilds[change.reason as usize] += 1;
        self.moved += change.moved;
        // The steps of a slow start share one entry, or they would push every other out.
        let same_ramp = |last: &mut RingChange| {
            last.reason == Reason::SlowStart && change.reason == last.reason
        };
        if let Some(last) = self.recent.pop_front_if(same_ramp) {
            change.moved += last.moved;
        }
        self.recent.push_front(change);
        self.recent.truncate(CHANGES_KEPT);
    }
}
