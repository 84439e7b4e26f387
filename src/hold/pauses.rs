//! Notices that this process has stood still, as under SIGSTOP. What it knew may then be out of
//! date, and the news waits on the store's channel.

use super::{MILLISECOND, SECOND, Time};

/// A gap of this length between ticks is a pause.
const MIN_PAUSE: Time = 500 * MILLISECOND;
/// The longest that requests wait for the news after a pause.
pub(super) const MAX_CATCHING_UP: Time = SECOND;

#[derive(Default, Clone, Copy)]
pub(crate) struct Pauses {
    ran_at: Option<Time>,
    /// When the last pause ended.
    pub woke_at: Time,
    /// No report that was sent since then has come back from the store.
    awaits_own_report: bool,
}

impl Pauses {
    /// Notes that the process runs. Returns the length of the pause that this ends, if any.
    pub(super) fn note_running(&mut self, now: Time) -> Option<Time> {
        let gap = now.saturating_sub(self.ran_at.replace(now)?);
        (gap > MIN_PAUSE).then(|| {
            self.woke_at = now;
            self.awaits_own_report = true;
            gap
        })
    }

    /// The channel keeps its order, so all that was announced before `sent_at` has been read.
    pub(super) fn hear_own_report(&mut self, sent_at: Time) {
        self.awaits_own_report &= sent_at < self.woke_at;
    }

    /// Whether requests should wait for the news. A new connection has missed some, so `is_loading`
    /// counts too.
    pub(crate) fn is_catching_up(&self, is_loading: bool, now: Time) -> bool {
        (self.awaits_own_report || is_loading) && now < self.woke_at + MAX_CATCHING_UP
    }

    /// Any later time means a pause that has yet to be noticed.
    pub(crate) fn running_until(&self) -> Time {
        self.ran_at.map_or(0, |at| at + MIN_PAUSE)
    }
}
