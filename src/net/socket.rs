//! A TCP or Unix socket, without buffers or TLS.

use std::io::{self, IoSlice};
use std::mem;
use std::os::fd::{AsFd, BorrowedFd};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::buffer::spare_capacity;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, Shutdown, recv, send, shutdown};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::{TcpStream, UnixStream};

pub(crate) enum Socket {
    Tcp(TcpStream),
    Unix(UnixStream),
    /// A client's non-blocking socket. It is registered with the runtime only once there is
    /// something to wait for, so a short connection is never added to epoll.
    Unregistered(std::net::TcpStream),
    /// Registering the socket with the runtime failed, which closed it.
    Lost,
}

macro_rules! on_registered {
    ($this:expr, $socket:ident => $action:expr) => {{
        $this.register()?;
        match $this {
            Socket::Tcp($socket) => $action,
            Socket::Unix($socket) => $action,
            _ => Poll::Ready(Err(io::ErrorKind::NotConnected.into())),
        }
    }};
}

impl Socket {
    pub(crate) fn fd(&self) -> io::Result<BorrowedFd<'_>> {
        match self {
            Self::Tcp(socket) => Ok(socket.as_fd()),
            Self::Unix(socket) => Ok(socket.as_fd()),
            Self::Unregistered(socket) => Ok(socket.as_fd()),
            Self::Lost => Err(io::ErrorKind::NotConnected.into()),
        }
    }

    pub(crate) fn is_unregistered(&self) -> bool {
        matches!(self, Self::Unregistered(_))
    }

    pub(crate) fn register(&mut self) -> io::Result<()> {
        if self.is_unregistered()
            && let Self::Unregistered(socket) = mem::replace(self, Self::Lost)
        {
            *self = Self::Tcp(TcpStream::from_std(socket)?);
        }
        Ok(())
    }

    /// Reads once into the spare capacity of `bytes`, after the runtime has reported the socket
    /// readable. `Pending` means that there is no more to read, and that `cx` will be woken again.
    #[inline]
    pub(crate) fn read_ready(
        &self,
        cx: &mut Context<'_>,
        bytes: &mut Vec<u8>,
    ) -> io::Result<Poll<()>> {
        let fd = self.fd()?;
        let read = || match recv(fd, spare_capacity(bytes), RecvFlags::empty())?.0 {
            // A short read has emptied the socket. Saying so saves a read that would find nothing.
            1.. if bytes.len() < bytes.capacity() => Err(io::ErrorKind::WouldBlock.into()),
            _ => Ok(()),
        };
        let read = match self {
            Self::Tcp(socket) => socket.try_io(Interest::READABLE, read),
            Self::Unix(socket) => socket.try_io(Interest::READABLE, read),
            _ => Ok(()),
        };
        match (read, self) {
            (Err(error), _) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
            (Err(_), Self::Tcp(socket)) => Ok(socket.poll_read_ready(cx).map(drop)),
            (Err(_), Self::Unix(socket)) => Ok(socket.poll_read_ready(cx).map(drop)),
            _ => Ok(Poll::Ready(())),
        }
    }

    /// Waits for bytes of a client, and copies them without taking them.
    pub(crate) async fn peek(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.register()?;
        let Self::Tcp(socket) = self else { return Err(io::ErrorKind::NotConnected.into()) };
        socket.peek(into).await
    }

    /// Asks the kernel which of `events` hold now; the runtime may not have heard yet. An error is
    /// always reported.
    pub(crate) fn events_now(&self, events: PollFlags) -> PollFlags {
        let Ok(fd) = self.fd() else { return PollFlags::ERR };
        let mut asked = [PollFd::new(&fd, events)];
        poll(&mut asked, Some(&Timespec::default())).map_or(events, |_| asked[0].revents())
    }

    pub(crate) fn set_reset_on_close(&self, resets: bool) {
        let linger = resets.then_some(Duration::ZERO);
        let _ = self.fd().and_then(|fd| SockRef::from(&fd).set_linger(linger));
    }

    /// Takes the error that the kernel would report to the next read or write.
    pub(crate) fn take_error(&self) -> Option<io::Error> {
        self.fd().and_then(|fd| SockRef::from(&fd).take_error()).unwrap_or_else(Some)
    }

    /// Ready once the kernel has no unsent bytes. A Unix socket never has any.
    pub(crate) fn poll_all_sent(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        // With this mark, a socket is writable only once it has sent everything.
        if self.set_unsent_mark(1).is_err() {
            return Poll::Ready(Ok(()));
        }
        let check = |this: &Self| match this.events_now(PollFlags::OUT) {
            events if events.is_empty() => Err(io::ErrorKind::WouldBlock.into()),
            events => Ok(events.contains(PollFlags::ERR)),
        };
        let mut has_failed = check(self);
        while has_failed.is_err() {
            self.register()?;
            let Self::Tcp(socket) = &*self else { break };
            ready!(socket.poll_write_ready(cx))?;
            has_failed = socket.try_io(Interest::WRITABLE, || check(self));
        }
        Poll::Ready(if has_failed? { Err(io::ErrorKind::BrokenPipe.into()) } else { Ok(()) })
    }

    /// Undoes [`Self::poll_all_sent`], for a connection that goes on.
    pub(crate) fn stop_waiting_for_all_sent(&self) {
        let _ = self.set_unsent_mark(0);
    }

    fn set_unsent_mark(&self, bytes: u32) -> io::Result<()> {
        SockRef::from(&self.fd()?).set_tcp_notsent_lowat(bytes)
    }

    /// Sends without waiting, and without involving the runtime.
    pub(crate) fn send(&self, bytes: &[u8], flags: SendFlags) -> io::Result<usize> {
        Ok(send(self.fd()?, bytes, flags | SendFlags::NOSIGNAL)?)
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if let Self::Unregistered(socket) = this {
            // Without `unsafe`, reading into `buf` in place would first zero all of it, and it may
            // be large. Copying from the stack is cheaper.
            let mut first = [mem::MaybeUninit::uninit(); 8 << 10];
            let room = first.len().min(buf.remaining());
            match recv(socket, &mut first[..room], RecvFlags::empty()) {
                Err(Errno::AGAIN) => {}
                read => {
                    buf.put_slice(read?.0.0);
                    return Poll::Ready(Ok(()));
                }
            }
        }
        on_registered!(this, socket => Pin::new(socket).poll_read(cx, buf))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        match this.send(buf, SendFlags::empty()) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                on_registered!(this, socket => Pin::new(socket).poll_write(cx, buf))
            }
            sent => Poll::Ready(sent),
        }
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let [only] = bufs {
            return self.poll_write(cx, only);
        }
        let this = self.get_mut();
        on_registered!(this, socket => Pin::new(socket).poll_write_vectored(cx, bufs))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(match shutdown(self.fd()?, Shutdown::Write) {
            Err(Errno::NOTCONN) => Ok(()),
            result => result.map_err(Into::into),
        })
    }
}
