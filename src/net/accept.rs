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

/// It does not block, and belongs to no runtime.
pub type ListenSocket = Arc<std::net::TcpListener>;

pub struct Acceptor {
    socket: ListenSocket,
    /// A duplicate that this thread's runtime watches, made on first use. It poses as a stream,
    /// since tokio's listener would have the runtime watch each connection too.
    registered: Option<tokio::net::TcpStream>,
    /// Since the queue was last found empty.
    has_accepted: Cell<bool>,
    log_throttle: Throttle,
}

impl Acceptor {
    pub fn new(socket: ListenSocket) -> Self {
        Self {
            socket,
            registered: None,
            has_accepted: Cell::new(false),
            log_throttle: Throttle::new(),
        }
    }

    /// The next connection. Without a file descriptor for it, it leaves it queued and waits.
    pub async fn accept(&mut self) -> (TcpStream, SocketAddr) {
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

    /// A connection that the kernel has queued, whether or not the runtime has heard of it.
    pub fn accept_queued(&self) -> io::Result<(TcpStream, SocketAddr)> {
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
            // An accept that finds nothing has made a socket first, and costs far more than a poll.
            let mut asked = [PollFd::new(&*self.socket, PollFlags::IN)];
            let is_empty =
                self.has_accepted.get() && poll(&mut asked, Some(&Timespec::default())) == Ok(0);
            self.has_accepted.set(!is_empty);
            if is_empty { Err(io::ErrorKind::WouldBlock.into()) } else { self.accept_queued() }
        };
        registered.async_io(Interest::READABLE, accept).await
    }
}
