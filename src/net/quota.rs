//! Fairness: a connection that always has more to do must let the worker's others have their turn.

use std::cell::{Cell, RefCell};
use std::task::{Context, Poll, Waker};

/// How many bytes a connection may move in one turn. Other work is charged as the number of bytes
/// that take as long to move.
const PER_TURN: usize = 128 << 10;

thread_local! {
    static TURN: Cell<u32> = const { Cell::new(0) };
    static WAITING: RefCell<Vec<Waker>> = const { RefCell::new(Vec::new()) };
}

#[derive(Default)]
pub(crate) struct Quota {
    spent: Cell<u32>,
    /// The turn in which `spent` was counted.
    turn: Cell<u32>,
}

/// Renews every quota. It is called when the worker has looked for other work.
pub(super) fn begin_turn() {
    TURN.set(TURN.get().wrapping_add(1));
}

impl Quota {
    #[inline]
    pub(crate) fn spend(&self, bytes: usize) {
        let before = if self.turn.replace(TURN.get()) == TURN.get() { self.spent.get() } else { 0 };
        self.spent.set(before.saturating_add(bytes.min(PER_TURN) as u32));
    }

    /// Once the quota is spent, this is ready only after the worker has looked for other work.
    #[inline]
    pub(crate) fn poll(&self, cx: &Context<'_>) -> Poll<()> {
        if (self.spent.get() as usize) < PER_TURN || self.turn.get() != TURN.get() {
            return Poll::Ready(());
        }
        Self::wait_for_turn(cx)
    }

    fn wait_for_turn(cx: &Context<'_>) -> Poll<()> {
        WAITING.with_borrow_mut(|waiting| {
            if waiting.is_empty() {
                // A separate task does the yielding. If the connection's own task yielded, any
                // other wake-up would bring it back before the worker had looked for other work.
                tokio::task::spawn_local(async {
                    tokio::task::yield_now().await;
                    begin_turn();
                    // The first of the HTTP/2 streams that share a quota can spend all of it, so
                    // they take turns at being first.
                    let mut waiting = WAITING.take();
                    waiting.rotate_left(1);
                    waiting.into_iter().for_each(Waker::wake);
                });
            }
            if !waiting.last().is_some_and(|last| last.will_wake(cx.waker())) {
                waiting.push(cx.waker().clone());
            }
        });
        Poll::Pending
    }
}

/// Returns after the worker has done its other ready work, including its batch of writes.
pub(crate) async fn next_turn() {
    let quota = Quota::default();
    quota.spend(PER_TURN);
    std::future::poll_fn(|cx| quota.poll(cx)).await;
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;

    #[test]
    fn a_quota_is_whole_again_once_the_worker_has_waited() {
        crate::net::runtime().unwrap().block_on(async {
            let quota = Quota::default();
            quota.spend(PER_TURN - 1);
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
            quota.spend(PER_TURN - 1);
            assert!(quota.poll(&Context::from_waker(Waker::noop())).is_ready());
            quota.spend(1);
            assert!(quota.poll(&Context::from_waker(Waker::noop())).is_pending());
        });
    }

    #[test]
    fn tasks_that_share_a_quota_take_turns_with_it() {
        crate::net::runtime().unwrap().block_on(async {
            let shared = Rc::<(Quota, RefCell<Vec<u8>>)>::default();
            let tasks = [0, 1, 2].map(|task| {
                let shared = shared.clone();
                tokio::task::spawn_local(async move {
                    for _ in 0..20 {
                        std::future::poll_fn(|cx| shared.0.poll(cx)).await;
                        shared.0.spend(PER_TURN);
                        shared.1.borrow_mut().push(task);
                    }
                })
            });
            futures_util::future::try_join_all(tasks).await.unwrap();
            let order = shared.1.take();
            assert!([0, 1, 2].iter().all(|task| order[..6].contains(task)), "{order:?}");
        });
    }
}
