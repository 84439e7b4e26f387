//! Supervision. A panic costs its task. If the process needs that task, it stops with a failure, so
//! that whatever started it starts another.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio::sync::Notify;
use tracing::error;

use crate::runtime::throttle::Throttle;

pub static PANICS: AtomicU64 = AtomicU64::new(0);

static LOST: OnceLock<&'static str> = OnceLock::new();
static LOSS: Notify = Notify::const_new();

/// Held by a task or a thread that the process cannot do without, under its name.
pub struct Critical(pub &'static str);

impl Drop for Critical {
    fn drop(&mut self) {
        if std::thread::panicking() && LOST.set(self.0).is_ok() {
            LOSS.notify_one();
        }
    }
}

/// The first vital part that has died.
pub fn lost() -> Option<&'static str> {
    LOST.get().copied()
}

pub async fn loss() {
    LOSS.notified().await;
}

/// Has every panic counted, and logged as other events are.
pub fn log_panics() {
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
    fn only_the_panic_of_a_vital_task_is_a_loss() {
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
