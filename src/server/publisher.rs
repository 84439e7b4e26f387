//! The one task that builds and publishes snapshots. With one writer, two rebuilds cannot race
//! and leave a stale ring; changes that arrive during one make a single next one.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use super::workers::Workers;
use crate::net::{Offload, Task};
use crate::pool::{self, Members, Reason};
use crate::worker::Snapshot;

static RINGS: Offload = Offload::new("rings");

/// What to publish, whatever the upstreams' health.
#[derive(Clone, Default)]
pub struct DesiredState {
    /// Its pools are made from `pools`.
    pub snapshot: Snapshot,
    pub pools: Vec<Arc<Members>>,
}

type Order = (DesiredState, Reason, oneshot::Sender<()>);

pub struct Publisher {
    orders: mpsc::Sender<Order>,
    pub health_changed: Arc<Notify>,
    _task: Task,
}

impl Publisher {
    pub fn start(current: Arc<ArcSwap<Snapshot>>, workers: Workers) -> Self {
        let (orders, receiver) = mpsc::channel(1);
        let health_changed = Arc::new(Notify::new());
        let task = Task::spawn(run(current, workers, receiver, health_changed.clone()));
        Self { orders, health_changed, _task: task }
    }

    /// Returns once requests see `desired`.
    pub async fn publish(&self, desired: DesiredState, reason: Reason) {
        let (done, published) = oneshot::channel();
        let _ = self.orders.send((desired, reason, done)).await;
        if published.await.is_err() {
            // The publisher has died, and the process is about to stop. Nothing may say that the
            // change took effect.
            std::future::pending().await
        }
    }
}

async fn run(
    current: Arc<ArcSwap<Snapshot>>,
    workers: Workers,
    mut orders: mpsc::Receiver<Order>,
    health_changed: Arc<Notify>,
) {
    let (mut desired, mut reason) = (DesiredState::default(), Reason::Reload);
    loop {
        let previous = current.load_full();
        let next_step = previous.pools.iter().filter_map(|pool| pool.next_step).min();
        let mut done = None;
        tokio::select! {
            Some(order) = orders.recv() => (desired, reason, done) = (order.0, order.1, Some(order.2)),
            () = health_changed.notified() => {}
            () = sleep_until(next_step.unwrap_or_else(Instant::now)), if next_step.is_some() => {}
        }
        let (desired, is_new, before) = (desired.clone(), done.is_some(), previous.clone());
        // Off this thread, where a large ring would hold up health checks and scrapes.
        let next = RINGS.run(move || {
            let rebuild = |members: &Arc<Members>| {
                pool::rebuild(members, before.pool(&members.config.name), reason)
            };
            let pools: Vec<_> = desired.pools.iter().map(rebuild).collect();
            let changed =
                is_new || pools.iter().zip(&before.pools).any(|(a, b)| !Arc::ptr_eq(a, b));
            changed.then(|| Arc::new(Snapshot { pools, ..desired.snapshot }))
        });
        if let Some(next) = next.await {
            current.store(next.clone());
            let stranded = workers.refresh().await;
            // Only now, so that what the log says is already so.
            for new in &next.pools {
                let stranded = stranded.get(new.name()).copied().unwrap_or(0);
                pool::announce(previous.pool(new.name()), new, stranded);
            }
        }
        if let Some(done) = done {
            let _ = done.send(());
        }
    }
}
