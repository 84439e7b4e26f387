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

pub struct Metered {
    pub stream: Stream,
    pub meter: Rc<Meter>,
}

impl Metered {
    fn settle<T>(&self, result: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        let meter = &self.meter;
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
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.meter.read_limit.get().is_some_and(|limit| self.meter.read.get() > limit) {
            return Poll::Ready(Err(io::ErrorKind::InvalidData.into()));
        }
        let before = buf.filled().len();
        let result = ready!(Pin::new(&mut self.stream).poll_read(cx, buf));
        if self.meter.is_http1 {
            self.meter.interim.borrow_mut().observe(&buf.filled()[before..]);
        }
        self.meter.read.update(|read| read.saturating_add(buf.filled().len() - before));
        if let Some(waker) = self.meter.on_read.take() {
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
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let probed = self.meter.probe_first.take();
        if probed && !self.stream.socket().is_silent() {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        let result = Pin::new(&mut self.stream).poll_write_vectored(cx, bufs);
        if probed {
            // Time in the outbox would be time for the upstream to close.
            let _ = self.stream.socket().poll_drain(cx);
        }
        let count = ready!(self.settle(result))?;
        self.meter.written.update(|written| written.saturating_add(count));
        Poll::Ready(Ok(count))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let result = Pin::new(&mut self.stream).poll_flush(cx);
        self.settle(result)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
