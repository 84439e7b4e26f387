//! A client's stream as hyper's HTTP/1 server borrows it.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::net::Stream;
use crate::proxy::Client;

#[derive(Default)]
pub struct WireState {
    /// A byte has moved since this was last taken.
    pub progress: Cell<bool>,
    pub has_read: Cell<bool>,
    /// From a request's head until its response is written.
    pub owes_response: Cell<bool>,
    /// hyper has refused a request. Its bare answer is held back for one that names the cause.
    pub refused: Cell<bool>,
}

pub struct Wire<'a> {
    pub stream: &'a mut Stream,
    /// Bytes that an earlier exchange read past its end.
    pub unread: Bytes,
    pub state: &'a WireState,
    pub client: &'a Client,
}

/// Moves as much of `unread` to `buf` as fits, and says whether there was any.
pub fn read_back(unread: &mut Bytes, buf: &mut ReadBuf<'_>) -> bool {
    if unread.is_empty() {
        return false;
    }
    buf.put_slice(&unread.split_to(unread.len().min(buf.remaining())));
    true
}

impl Wire<'_> {
    fn write(&mut self, cx: &mut Context<'_>, bufs: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let result = Pin::new(&mut *self.stream).poll_write_vectored(cx, bufs);
        self.client.signals.write_blocked.set(result.is_pending());
        self.state.progress.update(|progress| progress || result.is_ready());
        result
    }

    fn write_interim(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut interim = self.client.signals.interim.borrow_mut();
        while !interim.is_empty() {
            match ready!(self.write(cx, &[IoSlice::new(&interim)]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => *interim = interim.split_off(count),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Wire<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { stream, unread, state, client } = &mut *self;
        if !read_back(unread, buf) {
            // With the whole request read, hyper is only looking whether the client has left.
            if state.owes_response.get() && client.signals.unread_bodies.get() == 0 {
                ready!(stream.poll_readable_soon(cx));
            }
            ready!(Pin::new(stream).poll_read(cx, buf))?;
        }
        self.state.has_read.set(true);
        self.state.progress.set(true);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Wire<'_> {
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
        let is_head = || bufs.first().is_some_and(|first| first.starts_with(b"HTTP/1."));
        if !self.state.owes_response.get() && is_head() {
            self.state.refused.set(true);
            return Poll::Ready(Ok(bufs.iter().map(|buf| buf.len()).sum()));
        }
        ready!(self.write_interim(cx))?;
        self.write(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper calls this when its own buffer is empty.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.write_interim(cx))?;
        let result = Pin::new(&mut *self.stream).poll_flush(cx);
        let signals = &self.client.signals;
        signals.write_blocked.set(result.is_pending());
        if result.is_ready() && signals.active.get() == 0 {
            self.state.owes_response.set(false);
        }
        result
    }

    /// The connection outlives hyper's use of it.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
