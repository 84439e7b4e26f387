//! A thread's runtime, and tasks that have an owner.

use std::io;

use tokio::runtime::{Builder, LocalOptions, LocalRuntime};
use tokio::task::JoinHandle;

use crate::runtime::supervision::Critical;

/// A runtime for the calling thread alone, whose tasks need not be `Send`.
pub(crate) fn runtime() -> io::Result<LocalRuntime> {
    // With its default of 61, tokio would poll for events, which is a system call, in the middle of
    // a batch of requests.
    Builder::new_current_thread()
        .event_interval(512)
        .on_thread_unpark(super::quota::begin_turn)
        .enable_all()
        .build_local(LocalOptions::default())
}

/// A task that is aborted when this is dropped. If it panics, the process stops.
pub(crate) struct Task(JoinHandle<()>);

impl Task {
    #[track_caller]
    pub(crate) fn spawn(future: impl Future<Output = ()> + 'static) -> Self {
        Self(spawn_critical(future))
    }
}

/// Starts a task whose panic stops the process. The log names it by the file that started it.
#[track_caller]
pub(crate) fn spawn_critical(future: impl Future<Output = ()> + 'static) -> JoinHandle<()> {
    let name = std::panic::Location::caller().file();
    tokio::task::spawn_local(async move {
        let _critical = Critical(name);
        future.await;
    })
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}
