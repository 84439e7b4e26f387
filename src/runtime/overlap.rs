//! After an upgrade, an old and a new process both serve for a while, and a client's next request
//! may reach either. So a request that places or learns a key waits here until the other has it
//! too.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::{mpsc, oneshot};

/// A neighbour that takes longer is not waited for again until it has been heard from.
const PATIENCE: Duration = Duration::from_secs(1);
const MAX_QUEUED: usize = 1024;

/// Processes form a chain, from the oldest that still has streams to the one that listens.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Neighbour {
    Older,
    Newer,
}

/// Each is to be answered once the neighbour has every change that was made before it was sent.
pub(crate) type Waiters = mpsc::Receiver<oneshot::Sender<()>>;

struct Queue {
    waiters: mpsc::Sender<oneshot::Sender<()>>,
    is_stalled: AtomicBool,
}

static QUEUES: [ArcSwapOption<Queue>; 2] = [const { ArcSwapOption::const_empty() }; 2];

impl Neighbour {
    pub(crate) fn other(self) -> Self {
        if self == Self::Older { Self::Newer } else { Self::Older }
    }

    /// Has requests wait for this neighbour, until the receiver is dropped.
    pub(crate) fn join(self) -> Waiters {
        let (waiters, receiver) = mpsc::channel(MAX_QUEUED);
        QUEUES[self as usize].store(Some(Arc::new(Queue { waiters, is_stalled: false.into() })));
        receiver
    }

    pub(crate) fn note_sign_of_life(self) {
        QUEUES[self as usize]
            .load()
            .iter()
            .for_each(|queue| queue.is_stalled.store(false, Relaxed));
    }

    fn queue(self) -> Option<Arc<Queue>> {
        let queue = QUEUES[self as usize].load();
        queue.as_ref().filter(|it| !it.waiters.is_closed() && !it.is_stalled.load(Relaxed)).cloned()
    }

    /// Returns once this neighbour, and each process beyond it, has this process's changes.
    pub(crate) async fn wait(self) {
        let Some(queue) = self.queue() else { return };
        let (waiter, answer) = oneshot::channel();
        let round_trip = async {
            let _ = queue.waiters.send(waiter).await;
            let _ = answer.await;
        };
        if tokio::time::timeout(PATIENCE, round_trip).await.is_err() {
            queue.is_stalled.store(true, Relaxed);
        }
    }
}

/// Whether there is any process to wait for.
pub(crate) fn is_active() -> bool {
    Neighbour::Older.queue().is_some() || Neighbour::Newer.queue().is_some()
}

pub(crate) async fn wait_for_all() {
    tokio::join!(Neighbour::Older.wait(), Neighbour::Newer.wait());
}
