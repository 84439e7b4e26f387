//! A timer that is cheap to move.

use std::pin::{Pin, pin};
use std::task::Context;

use tokio::task::coop::unconstrained;
use tokio::time::{Instant, Sleep, sleep_until};

/// Deadlines mostly move later and seldom pass. So the runtime's timer is left where it is until it
/// fires or an earlier time is wanted, and most requests never touch it. Only one task may use a
/// `Deadline`.
#[derive(Default)]
pub(crate) struct Deadline(Option<Pin<Box<Sleep>>>);

impl Deadline {
    /// Whether `at` has passed. If not, the task is woken by then.
    #[inline]
    pub(crate) fn passed(&mut self, cx: &mut Context<'_>, at: Instant) -> bool {
        let is_set = self.0.as_ref().is_some_and(|set| set.deadline() <= at && !set.is_elapsed());
        !is_set && self.set(cx, at)
    }

    fn set(&mut self, cx: &mut Context<'_>, at: Instant) -> bool {
        let sleep = self.0.get_or_insert_with(|| Box::pin(sleep_until(at)));
        if sleep.is_elapsed() && at <= sleep.deadline() {
            return true;
        }
        if sleep.deadline() != at {
            sleep.as_mut().reset(at);
        }
        pin!(unconstrained(sleep.as_mut())).poll(cx).is_ready()
    }
}
