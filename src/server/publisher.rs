//! The one task that builds and publishes snapshots. With one writer, two rebuilds cannot race and
//! leave a stale ring. Events that arrive during a rebuild share the next one.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use super::workers::Workers;
use crate::net::{Offload, Task};
use crate::pool::{self, Members, Reason};
use crate::upstream::OnHealthChange;
use crate::worker::Snapshot;

const MAX_QUEUED_EVENTS: usize = 64;

/// Builds rings off the main thread, where a large one would hold up health checks and scrapes.
static RINGS: Offload = Offload::new("rings");

/// Every change to what requests see is one of these.
pub(crate) enum PublisherEvent {
    /// A reload, or a source of upstreams, has changed what is to be served.
    Desired(DesiredState, Reason),
    /// Some upstream's health may have changed. The rebuild reads each one's newest state.
    HealthChanged,
}

/// What to publish, whatever the upstreams' health.
#[derive(Clone, Default)]
pub(crate) struct DesiredState {
    /// All of the snapshot but its pools, which are built from `pools`.
    pub snapshot: Snapshot,
    pub pools: Vec<Arc<Members>>,
}

struct QueuedEvent {
    event: PublisherEvent,
    published: Option<oneshot::Sender<()>>,
}

/// The sending end of the publisher's channel.
#[derive(Clone)]
pub(crate) struct Publisher(mpsc::Sender<QueuedEvent>);

impl Publisher {
    /// It publishes for as long as the task is kept.
    pub(crate) fn start(current: Arc<ArcSwap<Snapshot>>, workers: Workers) -> (Self, Task) {
        let (sender, events) = mpsc::channel(MAX_QUEUED_EVENTS);
        (Self(sender), Task::spawn(run(current, workers, events)))
    }

    /// Returns once requests see the effect of `event`.
    pub(crate) async fn publish(&self, event: PublisherEvent) {
        let (published, confirmation) = oneshot::channel();
        let _ = self.0.send(QueuedEvent { event, published: Some(published) }).await;
        if confirmation.await.is_err() {
            // The publisher has died, and the process is about to stop. Nothing may say that the
            // change took effect.
            std::future::pending().await
        }
    }

    pub(crate) fn on_health_change(&self) -> OnHealthChange {
        let events = self.0.clone();
        // If the queue is full, a rebuild is coming anyway.
        Arc::new(move || {
            drop(
                events.try_send(QueuedEvent {
                    event: PublisherEvent::HealthChanged,
                    published: None,
                }),
            )
        })
    }
}

async fn run(
    current: Arc<ArcSwap<Snapshot>>,
    workers: Workers,
    mut events: mpsc::Receiver<QueuedEvent>,
) {
    let mut desired = DesiredState::default();
    loop {
        let previous = current.load_full();
        let next_step = previous.pools.iter().filter_map(|pool| pool.next_slow_start_step()).min();
        let mut batch = Vec::new();
        tokio::select! {
            1.. = events.recv_many(&mut batch, MAX_QUEUED_EVENTS) => {}
            () = sleep_until(next_step.unwrap_or_else(Instant::now)), if next_step.is_some() => {}
            else => return,
        }
        let mut reason = None;
        let mut waiting = Vec::new();
        for QueuedEvent { event, published } in batch {
            waiting.extend(published);
            match event {
                PublisherEvent::Desired(new, why) => {
                    desired = new;
                    reason = Some(why);
                }
                PublisherEvent::HealthChanged => {}
            }
        }

        let next = build(desired.clone(), previous.clone(), reason.unwrap_or(Reason::Health)).await;
        let is_same = |(new, old)| Arc::ptr_eq(new, old);
        if reason.is_some() || !next.pools.iter().zip(&previous.pools).all(is_same) {
            current.store(next.clone());
            let stranded = workers.refresh().await;
            // Log only now, so that what the log says is already true of every worker.
            for new in &next.pools {
                let stranded = stranded.get(new.name()).copied().unwrap_or(0);
                pool::log_changes(previous.pool(new.name()), new, stranded);
            }
        }
        for published in waiting {
            let _ = published.send(());
        }
    }
}

async fn build(desired: DesiredState, previous: Arc<Snapshot>, reason: Reason) -> Arc<Snapshot> {
    let now = Instant::now();
    let build = move || {
        let pools = desired.pools.iter().map(|members| {
            pool::rebuild(members, previous.pool(&members.config.name), reason, now)
        });
        Arc::new(Snapshot { pools: pools.collect(), ..desired.snapshot })
    };
    // A paused clock would jump ahead while this task waited for another thread.
    if cfg!(test) { build() } else { RINGS.run(build).await }
}
