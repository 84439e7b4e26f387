//! A panic ends only its own task. If that task is critical, the process stops with a failure, so
//! that its service manager starts another.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio::sync::Notify;
use tracing::error;

use crate::runtime::throttle::Throttle;

pub(crate) static PANICS: AtomicU64 = AtomicU64::new(0);

static LOST: OnceLock<&'static str> = OnceLock::new();
static LOSS: Notify = Notify::const_new();

/// A guard that a critical task or thread holds. It has the name to report if that panics.
pub(crate) struct Critical(pub &'static str);

impl Drop for Critical {
    fn drop(&mut self) {
        if std::thread::panicking() && LOST.set(self.0).is_ok() {
            LOSS.notify_one();
        }
    }
}

/// The name of the first critical task that has died.
pub(crate) fn lost() -> Option<&'static str> {
    LOST.get().copied()
}

/// Returns when a critical task dies.
pub(crate) async fn loss() {
    LOSS.notified().await;
}

/// Has every panic counted, and logged as other events are.
pub(crate) fn log_panics() {
    static LOG_THROTTLE: Throttle = Throttle::new();
    std::panic::set_hook(Box::new(|panic| {
        PANICS.fetch_add(1, Relaxed);
        if let Some(skipped) = LOG_THROTTLE.admit() {
            let thread = std::thread::current();
            error!(thread = thread.name(), skipped, "this is a bug: {panic}");
        }
    }));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::{self, Task};

    #[test]
    fn only_the_panic_of_a_critical_task_is_a_loss() {
        net::runtime().unwrap().block_on(async {
            let connection = tokio::task::spawn_local(async { panic!("in a connection") });
            assert!(connection.await.is_err());
            drop(Task::spawn(std::future::pending()));
            tokio::task::yield_now().await;
            assert_eq!(lost(), None);

            let _task = Task::spawn(async { panic!("in the publisher") });
            loss().await;
            assert_eq!(lost(), Some("src/runtime/supervision.rs"));
        });
    }
}
