//! Work that the main thread does once a second.

use std::rc::Rc;
use std::time::Duration;

use crate::net::Task;
use crate::pool::PoolSnapshot;
use crate::process::Process;

const EVERY: Duration = Duration::from_secs(1);

pub(crate) fn start(process: Rc<Process>) -> Task {
    Task::spawn(async move {
        loop {
            tokio::time::sleep(EVERY).await;
            for pool in &process.snapshot().pools {
                refresh_failing_addresses(&process, pool);
            }
        }
    })
}

/// An upstream that fails may have a new address, long before its TTL is over.
fn refresh_failing_addresses(process: &Process, pool: &PoolSnapshot) {
    for upstream in pool.members.iter().map(|member| &member.upstream) {
        if let Some(host) = upstream.endpoint.host.as_ref().filter(|_| upstream.health.is_failing())
        {
            process.sources.refresh_soon(host);
        }
    }
}
