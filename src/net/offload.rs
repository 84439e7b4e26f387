//! A thread for work that would hold up a runtime.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::mpsc::{self, Sender};
use std::sync::{Mutex, PoisonError};

use tokio::sync::oneshot;

/// The thread runs at a lower priority than the workers.
const NICENESS: i32 = 10;

type Job = Box<dyn FnOnce() + Send>;

/// Runs jobs on one thread, which starts with the first job and then stays. tokio's own blocking
/// pool is not used, because it panics when the system cannot start another thread.
pub(crate) struct Offload {
    name: &'static str,
    jobs: Mutex<Option<Sender<Job>>>,
}

impl Offload {
    pub(crate) const fn new(name: &'static str) -> Self {
        Self { name, jobs: Mutex::new(None) }
    }

    /// Jobs run in order, and a job whose caller has stopped waiting is skipped. If the thread
    /// cannot be started, the job runs on the caller's thread.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let (done, result) = oneshot::channel();
        let job = Box::new(move || {
            if !done.is_closed() {
                let _ = done.send(catch_unwind(AssertUnwindSafe(work)));
            }
        });
        if let Err(job) = self.send(job) {
            job();
        }
        result.await.expect("every job is run").unwrap_or_else(|panic| resume_unwind(panic))
    }

    fn send(&self, job: Job) -> Result<(), Job> {
        let mut jobs = self.jobs.lock().unwrap_or_else(PoisonError::into_inner);
        if jobs.is_none() {
            let (sender, queue) = mpsc::channel::<Job>();
            let started = std::thread::Builder::new().name(self.name.into()).spawn(move || {
                // On Linux this changes only the calling thread's priority.
                let _ = rustix::process::nice(NICENESS);
                queue.into_iter().for_each(|job| job());
            });
            *jobs = started.ok().map(|_| sender);
        }
        match &*jobs {
            Some(jobs) => jobs.send(job).map_err(|unsent| unsent.0),
            None => Err(job),
        }
    }
}
