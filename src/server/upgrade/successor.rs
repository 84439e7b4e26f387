//! The old process's side of an upgrade.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::process::Child;
use std::rc::Rc;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use tokio::net::UnixStream;
use tokio::time::{sleep, timeout};
use tracing::info;

use super::link::{Link, Links};
use super::message::{Channel, Descriptor, Hello, Message, Step, send_descriptors};
use super::program::Program;
use crate::pool::InheritedHealth;
use crate::runtime::overlap::Neighbour;
use crate::server::listeners::Listeners;
use crate::state::{StateDir, Tables};
use crate::worker::Snapshot;

const START_TIMEOUT: Duration = Duration::from_secs(60);
/// Copying the keys takes a few seconds for each million, and far longer on a busy machine.
const TIME_PER_MILLION_KEYS: Duration = Duration::from_secs(30);
const MAX_START_TIMEOUT: Duration = Duration::from_secs(600);
/// How long a process that has failed gets to write its log and exit.
const EXIT_TIMEOUT: Duration = Duration::from_secs(2);
const EXIT_POLL: Duration = Duration::from_millis(10);

/// What a new process is given at its start.
pub(crate) struct Handover {
    descriptors: Vec<(Descriptor, OwnedFd)>,
    health: Vec<InheritedHealth>,
    time_limit: Duration,
}

fn time_limit(keys: usize) -> Duration {
    let millions = u32::try_from(keys / 1_000_000).unwrap_or(u32::MAX);
    (START_TIMEOUT + TIME_PER_MILLION_KEYS * millions).min(MAX_START_TIMEOUT)
}

impl Handover {
    pub(crate) fn new(
        listeners: &Listeners,
        state_dir: Option<&StateDir>,
        snapshot: &Snapshot,
    ) -> io::Result<Self> {
        let mut descriptors = Vec::new();
        for (usage, bound) in listeners.sockets() {
            let requested = bound.requested;
            let kind = Descriptor::Listener { usage, requested, is_from_systemd: bound.inherited };
            descriptors.push((kind, bound.socket.try_clone()?.into()));
        }
        if let Some(state_dir) = state_dir {
            descriptors.push((Descriptor::StateLock, state_dir.lock().try_clone_to_owned()?));
            if let Some(socket) = &state_dir.socket {
                descriptors.push((Descriptor::ControlSocket, socket.try_clone()?.into()));
            }
        }
        let health = snapshot.pools.iter().flat_map(|pool| InheritedHealth::of(&pool.members));
        let time_limit = time_limit(Tables::of(snapshot).key_count());
        Ok(Self { descriptors, health: health.collect(), time_limit })
    }

    async fn send(self, stream: UnixStream) -> io::Result<Channel> {
        let borrowed: Vec<_> = self.descriptors.iter().map(|(_, it)| it.as_fd()).collect();
        send_descriptors(&stream, &borrowed).await?;
        let descriptors = self.descriptors.iter().map(|(kind, _)| *kind).collect();
        let mut channel = Channel::new(stream);
        channel.writer.send([Message::Hello(Hello { descriptors, health: self.health })]).await?;
        Ok(channel)
    }
}

/// A new process that is serving.
///
/// This process never waits for it. So its id cannot be reused, and if it ends first, its exit
/// status is left for the service manager.
pub(crate) struct Successor {
    pub pid: u32,
    pub version: String,
    pub link: Link,
}

impl Successor {
    /// An error is a message for the operator. Dropping the future kills the new process.
    pub(crate) async fn start(
        program: &Program,
        handover: Handover,
        links: Rc<Links>,
    ) -> Result<Self, String> {
        let path = program.path.display();
        let cannot_start = |error| format!("cannot start {path}: {error}");
        let (child, stream) = program.start().map_err(cannot_start)?;
        let pid = child.id();
        let mut starting = Starting(Some(child));
        info!(%path, new_pid = pid, "upgrading");
        let stream = UnixStream::from_std(stream).map_err(cannot_start)?;
        let limit = handover.time_limit;
        let Ok(result) = timeout(limit, hand_over(handover, stream, &links)).await else {
            let limit = humantime::format_duration(limit);
            return Err(format!("{path} did not take over within {limit}, and was killed"));
        };
        match result {
            Ok((link, version)) => {
                starting.0 = None;
                Ok(Self { pid, version, link })
            }
            Err(reason) => {
                let end = starting.describe_end().await;
                Err(reason.unwrap_or_else(|| format!("{path} {end} without taking over")))
            }
        }
    }

    pub(crate) fn signal(&self, signal: Signal) {
        if let Some(pid) = Pid::from_raw(self.pid as i32) {
            let _ = kill_process(pid, signal);
        }
    }
}

/// Returns the link and the new version, or else the reason that the new process gave, if any.
async fn hand_over(
    handover: Handover,
    stream: UnixStream,
    links: &Rc<Links>,
) -> Result<(Link, String), Option<String>> {
    let mut channel = handover.send(stream).await.map_err(|_| None)?;
    match channel.reader.next().await {
        Some(Message::Step(Step::Prepared)) => {}
        Some(Message::Step(Step::Failed(reason))) => return Err(Some(reason)),
        _ => return Err(None),
    }
    let mut link = links.start(Neighbour::Newer, channel);
    match link.next().await {
        Some(Step::Serving { version }) => Ok((link, version)),
        _ => Err(None),
    }
}

/// A new process that has not taken over. It is killed when this is dropped.
struct Starting(Option<Child>);

impl Starting {
    async fn describe_end(&mut self) -> String {
        let exit = async {
            loop {
                if let Some(Ok(Some(status))) = self.0.as_mut().map(Child::try_wait) {
                    return format!("ended ({status})");
                }
                sleep(EXIT_POLL).await;
            }
        };
        timeout(EXIT_TIMEOUT, exit).await.unwrap_or_else(|_| "closed its input".to_owned())
    }
}

impl Drop for Starting {
    fn drop(&mut self) {
        let Some(mut child) = self.0.take() else { return };
        let _ = child.kill();
        // A process that is stuck in the kernel may take any time to end.
        let _ = std::thread::Builder::new().name("wait".into()).spawn(move || child.wait());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_for_an_upgrade_grows_with_the_keys_up_to_a_limit() {
        let seconds = [0, 999_999, 10_000_000, usize::MAX].map(|keys| time_limit(keys).as_secs());
        assert_eq!(seconds, [60, 60, 360, 600]);
    }
}
