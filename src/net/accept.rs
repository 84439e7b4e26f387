//! Accepts connections, also after the process has run out of file descriptors.

use std::cell::Cell;
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{SocketFlags, acceptfrom_with};
use tokio::io::Interest;
use tokio::time::sleep;
use tracing::error;

use crate::runtime::throttle::Throttle;

const BACKOFF: Duration = Duration::from_millis(50);

/// A non-blocking listening socket that is not registered with any runtime.
pub(crate) type ListenSocket = Arc<std::net::TcpListener>;

pub(crate) struct Acceptor {
    socket: ListenSocket,
    /// A duplicate of the socket, registered with this thread's runtime on first use. It is wrapped
    /// as a stream, because tokio's listener would also register each connection that it accepts.
    registered: Option<tokio::net::TcpStream>,
    /// Whether a connection was accepted since the accept queue was last found empty.
    has_accepted: Cell<bool>,
    log_throttle: Throttle,
}

impl Acceptor {
    pub(crate) fn new(socket: ListenSocket) -> Self {
        Self {
            socket,
            registered: None,
            has_accepted: Cell::new(false),
            log_throttle: Throttle::new(),
        }
    }

    /// Returns the next connection. If the process has no file descriptor left, the connection
    /// stays in the kernel's queue until it has one.
    pub(crate) async fn accept(&mut self) -> (TcpStream, SocketAddr) {
        loop {
            match self.try_accept().await {
                Ok(accepted) => return accepted,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if self.log_throttle.admit().is_some() {
                        error!("cannot accept connections, and will keep trying: {error}");
                    }
                    sleep(BACKOFF).await;
                }
            }
        }
    }

    /// Accepts a connection that the kernel has queued, without waiting for the runtime's event.
    pub(crate) fn accept_queued(&self) -> io::Result<(TcpStream, SocketAddr)> {
        let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
        let (stream, peer) = acceptfrom_with(&*self.socket, flags)?;
        let peer = peer.and_then(|peer| peer.try_into().ok());
        Ok((stream.into(), peer.ok_or(io::ErrorKind::ConnectionAborted)?))
    }

    async fn try_accept(&mut self) -> io::Result<(TcpStream, SocketAddr)> {
        if self.registered.is_none() {
            let duplicate = OwnedFd::from(self.socket.try_clone()?);
            self.registered = Some(tokio::net::TcpStream::from_std(duplicate.into())?);
        }
        let registered = self.registered.as_ref().expect("it has just been set");
        let accept = || {
            // The kernel allocates a socket before it looks at the queue, so an accept that finds
            // nothing costs far more than asking with poll(2) first.
            let mut asked = [PollFd::new(&*self.socket, PollFlags::IN)];
            let is_empty =
                self.has_accepted.get() && poll(&mut asked, Some(&Timespec::default())) == Ok(0);
            self.has_accepted.set(!is_empty);
            if is_empty { Err(io::ErrorKind::WouldBlock.into()) } else { self.accept_queued() }
        };
        registered.async_io(Interest::READABLE, accept).await
    }
}
