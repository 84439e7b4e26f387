//! A socket as the kernel and the runtime have it.

use std::io::{self, IoSlice};
use std::mem;
use std::os::fd::{AsFd, BorrowedFd};
use std::pin::Pin;
use std::task::{Context, Poll};

use rustix::net::{SendFlags, send};
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::{TcpStream, UnixStream};

pub enum Raw {
    Tcp(TcpStream),
    Unix(UnixStream),
    /// The runtime is told of it only when there is something to wait for.
    Unwatched(std::net::TcpStream),
    /// The runtime could not take it, and closed it.
    Lost,
}

macro_rules! on_watched {
    ($raw:expr, $socket:ident => $action:expr) => {{
        $raw.watch()?;
        match $raw {
            Raw::Tcp($socket) => $action,
            Raw::Unix($socket) => $action,
            Raw::Unwatched(_) | Raw::Lost => Err(io::Error::from(io::ErrorKind::NotConnected))?,
        }
    }};
}

impl Raw {
    pub fn fd(&self) -> io::Result<BorrowedFd<'_>> {
        match self {
            Self::Tcp(socket) => Ok(socket.as_fd()),
            Self::Unix(socket) => Ok(socket.as_fd()),
            Self::Unwatched(socket) => Ok(socket.as_fd()),
            Self::Lost => Err(io::ErrorKind::NotConnected.into()),
        }
    }

    pub fn is_unwatched(&self) -> bool {
        matches!(self, Self::Unwatched(_))
    }

    pub fn watch(&mut self) -> io::Result<()> {
        if self.is_unwatched()
            && let Self::Unwatched(socket) = mem::replace(self, Self::Lost)
        {
            *self = Self::Tcp(TcpStream::from_std(socket)?);
        }
        Ok(())
    }

    /// Does not wait, and leaves the runtime out of it.
    pub fn send(&self, bytes: &[u8], flags: SendFlags) -> io::Result<usize> {
        Ok(send(self.fd()?, bytes, flags | SendFlags::NOSIGNAL)?)
    }

    /// Calls `read` if the runtime has news. `WouldBlock` from it says that the news is used up.
    pub fn try_read(&mut self, read: impl FnOnce(BorrowedFd) -> io::Result<()>) -> io::Result<()> {
        on_watched!(self, socket => socket.try_io(Interest::READABLE, || read(socket.as_fd())))
    }

    pub fn poll_read_ready(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_watched!(self, socket => socket.poll_read_ready(cx))
    }

    pub fn poll_read(&mut self, cx: &mut Context<'_>, buf: &mut ReadBuf) -> Poll<io::Result<()>> {
        on_watched!(self, socket => Pin::new(socket).poll_read(cx, buf))
    }

    pub fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        bufs: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        on_watched!(self, socket => Pin::new(socket).poll_write_vectored(cx, bufs))
    }
}
