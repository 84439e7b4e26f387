//! The new process's side of an upgrade.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;
use std::time::Duration;

use tokio::net::UnixStream;
use tokio::time::timeout;
use tracing::warn;

use super::link::{Link, Links};
use super::message::{Channel, Descriptor, Message, Step, VARIABLE, VERSION, receive_descriptors};
use crate::pool::InheritedHealth;
use crate::runtime::overlap::Neighbour;
use crate::server::sockets::{ListenerSocket, SocketUse};

/// How long the old process gets to finish writing the state file.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(20);

/// What the old process has handed over.
#[derive(Default)]
pub(crate) struct Inheritance {
    pub listeners: Vec<(SocketUse, ListenerSocket)>,
    pub from_systemd: Vec<ListenerSocket>,
    pub state_lock: Option<OwnedFd>,
    pub control_socket: Option<OwnedFd>,
    pub health: Vec<InheritedHealth>,
}

/// The process that has started this one to take its place, and is still serving.
pub(crate) struct Predecessor(Channel);

impl Predecessor {
    /// `None` if this process was not started by an upgrade.
    pub(crate) async fn meet() -> io::Result<Option<(Self, Inheritance)>> {
        let Some(version) = std::env::var_os(VARIABLE) else { return Ok(None) };
        if version != VERSION {
            return Err(io::Error::other("this release cannot take over from that one; restart"));
        }
        let input = io::stdin().as_fd().try_clone_to_owned()?;
        let stream = std::os::unix::net::UnixStream::from(input);
        stream.local_addr().map_err(|_| io::Error::other(format!("do not set {VARIABLE}")))?;
        stream.set_nonblocking(true)?;
        let stream = UnixStream::from_std(stream)?;
        let descriptors = receive_descriptors(&stream).await?;
        let mut channel = Channel::new(stream);
        let Some(Message::Hello(hello)) = channel.reader.next().await else { return Err(gone()) };

        let mut inheritance = Inheritance { health: hello.health, ..Inheritance::default() };
        for (kind, descriptor) in hello.descriptors.into_iter().zip(descriptors) {
            match kind {
                Descriptor::StateLock => inheritance.state_lock = Some(descriptor),
                Descriptor::ControlSocket => inheritance.control_socket = Some(descriptor),
                Descriptor::Listener { usage, requested, is_from_systemd } => {
                    let bound = ListenerSocket::new(requested, descriptor.into(), is_from_systemd)?;
                    inheritance.from_systemd.extend(is_from_systemd.then(|| bound.clone()));
                    inheritance.listeners.extend(usage.map(|usage| (usage, bound)));
                }
            }
        }
        Ok(Some((Self(channel), inheritance)))
    }

    /// Says why this process cannot start, so that `ringway upgrade` can print it.
    pub(crate) async fn report_failure(mut self, reason: String) {
        let _ = self.0.writer.send([Message::Step(Step::Failed(reason))]).await;
    }

    /// Returns once this process has the old one's keys and drains. Its pools have to be published.
    pub(crate) async fn copy_state(mut self, links: &Rc<Links>) -> io::Result<Link> {
        self.0.writer.send([Message::Step(Step::Prepared)]).await?;
        if !links.receive_copy(&mut self.0.reader).await {
            return Err(gone());
        }
        Ok(links.start(Neighbour::Older, self.0))
    }

    /// Says that this process accepts connections, and waits until it is the only one that does. It
    /// serves on if the old process dies or hangs, since nothing else would.
    pub(crate) async fn take_over(link: &mut Link) {
        link.send(Step::Serving { version: env!("CARGO_PKG_VERSION").to_owned() });
        if timeout(RELEASE_TIMEOUT, link.next()).await != Ok(Some(Step::Released)) {
            warn!("the old process has not confirmed the upgrade; taking over all the same");
        }
    }
}

fn gone() -> io::Error {
    io::Error::other("the old process ended during the upgrade")
}
