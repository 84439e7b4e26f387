//! Watches the bytes of an upstream connection, which tell whether a request can have arrived.

use std::cell::{Cell, RefCell};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::interim::Interim;
use crate::net::Stream;

#[derive(Default)]
pub struct Meter {
    /// `None` between HTTP/1 exchanges.
    pub stream: RefCell<Option<Stream>>,
    /// Bytes since the current HTTP/1 request began, or since an HTTP/2 connection did.
    pub read: Cell<usize>,
    pub written: Cell<usize>,
    /// Makes reads fail once `read` is past it.
    pub read_limit: Cell<Option<usize>>,
    pub write_blocked: Cell<bool>,
    /// Makes the next write fail if the peer has closed.
    pub probe_first: Cell<bool>,
    pub is_http1: bool,
    pub interim: RefCell<Interim>,
    pub on_read: Cell<Option<Waker>>,
}

pub struct Metered(pub Rc<Meter>);

impl Metered {
    fn on_stream<T>(
        &self,
        poll: impl FnOnce(Pin<&mut Stream>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        match &mut *self.0.stream.borrow_mut() {
            Some(stream) => poll(Pin::new(stream)),
            None => Poll::Ready(Err(io::ErrorKind::NotConnected.into())),
        }
    }

    fn settle<T>(&self, result: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        let meter = &self.0;
        // An upstream may refuse an upload and close. A broken socket is also readable, so the
        // task is woken to read that answer.
        let result = match result {
            Poll::Ready(Err(_)) if meter.is_http1 && meter.written.get() > 0 => Poll::Pending,
            result => result,
        };
        meter.write_blocked.set(result.is_pending());
        result
    }
}

impl AsyncRead for Metered {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.0.read_limit.get().is_some_and(|limit| self.0.read.get() > limit) {
            return Poll::Ready(Err(io::ErrorKind::InvalidData.into()));
        }
        let before = buf.filled().len();
        let result = ready!(self.on_stream(|stream| stream.poll_read(cx, buf)));
        if self.0.is_http1 {
            self.0.interim.borrow_mut().observe(&buf.filled()[before..]);
        }
        self.0.read.update(|read| read.saturating_add(buf.filled().len() - before));
        if let Some(waker) = self.0.on_read.take() {
            waker.wake();
        }
        Poll::Ready(result)
    }
}

impl AsyncWrite for Metered {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let probed = self.0.probe_first.take();
        let result = self.on_stream(|mut stream| {
            if probed && !stream.socket().is_silent() {
                return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
            }
            let result = stream.as_mut().poll_write_vectored(cx, bufs);
            if probed {
                // Time in the outbox would be time for the upstream to close.
                let _ = stream.socket().poll_drain(cx);
            }
            result
        });
        let count = ready!(self.settle(result))?;
        self.0.written.update(|written| written.saturating_add(count));
        Poll::Ready(Ok(count))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let result = self.on_stream(|stream| stream.poll_flush(cx));
        self.settle(result)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.on_stream(|stream| stream.poll_shutdown(cx))
    }
}
