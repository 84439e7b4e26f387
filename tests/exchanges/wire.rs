//! A socket that can end in a reset, or at a chosen byte beneath TLS and HTTP/2.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use fastrand::Rng;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::message::How;

pub trait Stream: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Stream for T {}

pub trait Socket: Stream + AsFd {}
impl<T: Stream + AsFd> Socket for T {}

/// What the user of a wire can still reach once TLS has wrapped it.
#[derive(Default)]
pub struct Control {
    pub resets_on_drop: Cell<bool>,
    pub has_broken: Cell<bool>,
}

pub struct Wire {
    socket: Option<Box<dyn Socket>>,
    pub control: Rc<Control>,
    /// How many more bytes it writes before it breaks.
    budget: usize,
    breaks_by: How,
    /// The kernel reports a reset once. If a write got it, a read would see a clean end.
    was_reset: bool,
}

impl Wire {
    pub fn new(socket: Box<dyn Socket>, is_unreliable: bool, rng: &mut Rng) -> Self {
        let most = 1 << rng.u8(6..19);
        Self {
            socket: Some(socket),
            control: Rc::default(),
            budget: if is_unreliable { rng.usize(..most) } else { usize::MAX },
            breaks_by: How::draw(rng),
            was_reset: false,
        }
    }

    pub fn end(&mut self, how: How) {
        let Some(socket) = &self.socket else { return };
        let descriptor = socket.as_fd();
        let _ = match how {
            How::Close => Ok(()),
            How::HalfClose => SockRef::from(&descriptor).shutdown(Shutdown::Write),
            How::Reset => SockRef::from(&descriptor).set_linger(Some(Duration::ZERO)),
        };
        if how != How::HalfClose {
            self.socket = None;
        }
    }

    fn socket(&mut self) -> io::Result<Pin<&mut Box<dyn Socket>>> {
        self.socket.as_mut().map(Pin::new).ok_or(ErrorKind::NotConnected.into())
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        if self.control.resets_on_drop.get() {
            self.end(How::Reset);
        }
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(self.socket()?.poll_read(cx, buffer))?;
        let is_cut = self.was_reset && buffer.filled().len() == before;
        Poll::Ready(if is_cut { Err(ErrorKind::ConnectionReset.into()) } else { Ok(()) })
    }
}

impl AsyncWrite for Wire {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        let wire = self.get_mut();
        let allowed = &data[..data.len().min(wire.budget)];
        let written = ready!(wire.socket()?.poll_write(cx, allowed));
        let count = written.inspect_err(|error| {
            wire.was_reset |= error.kind() == ErrorKind::ConnectionReset;
        })?;
        wire.budget -= count;
        if wire.budget == 0 {
            wire.control.has_broken.set(true);
            wire.end(wire.breaks_by);
            // The same task may be waiting to read from the socket that has just gone.
            cx.waker().wake_by_ref();
        }
        Poll::Ready(Ok(count))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket()?.poll_shutdown(cx)
    }
}
