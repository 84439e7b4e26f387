//! `max_in_flight`: the requests that an upstream has, and those that wait for their turn. All
//! workers share one queue for each upstream.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};

/// For each upstream.
const MAX_WAITING: usize = 4096;

#[derive(Default)]
pub(crate) struct RequestQueue(Mutex<QueueState>);

#[derive(Default)]
struct QueueState {
    limit: Option<u32>,
    admitted: u32,
    next_number: u64,
    /// By their numbers, and so in the order of their arrival.
    waiting: BTreeMap<u64, Waker>,
}

/// A request's place in the queue, and then its place at the upstream. Dropping it frees either.
pub(crate) struct QueueTicket {
    queue: Arc<RequestQueue>,
    /// `None` once the request has been admitted.
    number: Option<u64>,
}

impl RequestQueue {
    pub(crate) fn set_limit(&self, limit: Option<u32>) {
        let mut state = self.state();
        state.limit = limit;
        state.wake_first();
    }

    pub(crate) fn waiting(&self) -> u64 {
        self.state().waiting.len() as u64
    }

    /// Returns `None` if the queue is full.
    pub(crate) fn join(self: &Arc<Self>) -> Option<QueueTicket> {
        let mut state = self.state();
        if state.waiting.is_empty() && state.has_room() {
            state.admitted += 1;
            return Some(QueueTicket { queue: self.clone(), number: None });
        }
        if state.waiting.len() >= MAX_WAITING {
            return None;
        }
        let number = state.next_number;
        state.next_number += 1;
        state.waiting.insert(number, Waker::noop().clone());
        Some(QueueTicket { queue: self.clone(), number: Some(number) })
    }

    fn state(&self) -> MutexGuard<'_, QueueState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl QueueState {
    fn has_room(&self) -> bool {
        self.limit.is_none_or(|limit| self.admitted < limit)
    }

    fn wake_first(&self) {
        if let Some((_, first)) = self.waiting.first_key_value().filter(|_| self.has_room()) {
            first.wake_by_ref();
        }
    }
}

impl QueueTicket {
    pub(crate) fn is_admitted(&self) -> bool {
        self.number.is_none()
    }

    pub(crate) async fn admission(&mut self) {
        poll_fn(|cx| self.poll_admission(cx)).await;
    }

    fn poll_admission(&mut self, cx: &Context<'_>) -> Poll<()> {
        let Some(number) = self.number else { return Poll::Ready(()) };
        let mut state = self.queue.state();
        if !state.has_room() || state.waiting.keys().next() != Some(&number) {
            state.waiting.insert(number, cx.waker().clone());
            return Poll::Pending;
        }
        state.waiting.remove(&number);
        state.admitted += 1;
        state.wake_first();
        self.number = None;
        Poll::Ready(())
    }
}

impl Drop for QueueTicket {
    fn drop(&mut self) {
        let mut state = self.queue.state();
        match self.number {
            Some(number) => drop(state.waiting.remove(&number)),
            None => state.admitted -= 1,
        }
        state.wake_first();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_queue_refuses_requests_and_a_free_place_goes_to_the_first_that_still_waits() {
        let is_admitted = |ticket: &mut QueueTicket| {
            ticket.poll_admission(&Context::from_waker(Waker::noop())).is_ready()
        };
        let queue = Arc::<RequestQueue>::default();
        queue.set_limit(Some(1));
        let mut tickets: Vec<_> = (0..=MAX_WAITING).map(|_| queue.join().unwrap()).collect();
        assert!(queue.join().is_none());
        assert!(!is_admitted(&mut tickets[1]));
        tickets.drain(..2);
        let mut latecomer = queue.join().unwrap();
        assert!(!is_admitted(&mut latecomer) && !is_admitted(&mut tickets[1]));
        assert!(is_admitted(&mut tickets[0]) && !is_admitted(&mut tickets[1]));
    }
}
