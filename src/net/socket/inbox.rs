//! Reads each socket as the runtime hears of it, before any of their tasks run.

use std::cell::RefCell;
use std::io;
use std::mem::{self, MaybeUninit};
use std::os::fd::BorrowedFd;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use rustix::net::{RecvFlags, recv};
use slab::Slab;
use tokio::io::ReadBuf;

use super::State;

/// The most that is read ahead of a socket's owner. Longer streams are read without the copy.
const MAX_AHEAD: usize = 16 << 10;
/// How long the close of a socket may go unnoticed while the runtime does not watch it.
const MAX_UNWATCHED: Duration = Duration::from_millis(10);

type Handle = Weak<RefCell<State>>;

thread_local! {
    static SOCKETS: RefCell<Slab<Handle>> = const { RefCell::new(Slab::new()) };
    static TO_WATCH: RefCell<Vec<Handle>> = const { RefCell::new(Vec::new()) };
    static SCRATCH: RefCell<Box<[MaybeUninit<u8>]>> = Box::new_uninit_slice(MAX_AHEAD).into();
}

pub struct Inbox {
    /// What a read gave that the owner has yet to take. No bytes is the end of the stream.
    news: Option<io::Result<Vec<u8>>>,
    taken: u32,
    /// The socket's place in `SOCKETS`.
    key: usize,
    /// What the runtime wakes in place of `reader`.
    bell: Waker,
    reader: Option<Waker>,
    /// The runtime has the bell, so there is nothing to read until it rings.
    listening: bool,
    /// The last read was a long one.
    streaming: bool,
    in_line_to_watch: bool,
}

/// A waker must be `Send`, so it has a key and not the socket.
struct Bell(usize);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        let socket = SOCKETS.try_with(|sockets| sockets.borrow().get(self.0)?.upgrade());
        let reader = socket.ok().flatten().and_then(|socket| {
            let state = &mut *socket.borrow_mut();
            if mem::take(&mut state.inbox.listening) && !state.inbox.streaming {
                state.read_ahead();
            }
            state.inbox.reader.take()
        });
        reader.into_iter().for_each(Waker::wake);
    }
}

impl Inbox {
    pub fn new(socket: Handle) -> Self {
        let key = SOCKETS.with_borrow_mut(|sockets| sockets.insert(socket));
        let (news, taken, reader, listening, streaming, in_line_to_watch) = Default::default();
        let bell = Arc::new(Bell(key)).into();
        Self { news, taken, key, bell, reader, listening, streaming, in_line_to_watch }
    }

    pub fn has_news(&self) -> bool {
        self.news.is_some()
    }

    /// Reads once, and says whether there may be more.
    pub fn receive(&mut self, fd: BorrowedFd) -> bool {
        let received = SCRATCH.with_borrow_mut(|scratch| {
            recv(fd, &mut scratch[..], RecvFlags::empty()).map(|((bytes, _), _)| bytes.to_vec())
        });
        let length = match &received {
            Err(rustix::io::Errno::AGAIN) => return false,
            received => received.as_ref().map_or(0, Vec::len),
        };
        self.news = Some(received.map_err(Into::into));
        self.streaming = length == MAX_AHEAD;
        self.streaming || length == 0
    }

    fn hand_over(&mut self, buf: &mut ReadBuf<'_>) -> io::Result<()> {
        let bytes = self.news.take().transpose()?.unwrap_or_default();
        let start = mem::take(&mut self.taken) as usize;
        let end = bytes.len().min(start + buf.remaining());
        buf.put_slice(&bytes[start..end]);
        if end < bytes.len() {
            (self.news, self.taken) = (Some(Ok(bytes)), end as u32);
        }
        Ok(())
    }

    fn wait<T>(&mut self, cx: &Context<'_>) -> Poll<T> {
        self.reader.get_or_insert_with(|| cx.waker().clone()).clone_from(cx.waker());
        Poll::Pending
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        let _ = SOCKETS.try_with(|sockets| sockets.borrow_mut().remove(self.key));
    }
}

impl State {
    pub(super) fn poll_readable(&mut self, cx: &Context<'_>) -> Poll<()> {
        while !self.inbox.has_news() {
            if self.inbox.listening {
                return self.inbox.wait(cx);
            }
            match self.raw.poll_read_ready(&mut Context::from_waker(&self.inbox.bell)) {
                Poll::Pending => self.inbox.listening = true,
                Poll::Ready(Ok(())) => self.read_ahead(),
                Poll::Ready(Err(error)) => self.inbox.news = Some(Err(error)),
            }
        }
        Poll::Ready(())
    }

    /// Like `poll_readable`, but a socket that is closed soon never gets to the runtime.
    pub(super) fn poll_readable_soon(
        &mut self,
        cx: &Context<'_>,
        own: &Rc<RefCell<Self>>,
    ) -> Poll<()> {
        if !self.raw.is_unwatched() || self.inbox.has_news() {
            return self.poll_readable(cx);
        }
        if !mem::replace(&mut self.inbox.in_line_to_watch, true) {
            watch_soon(Rc::downgrade(own));
        }
        self.inbox.wait(cx)
    }

    pub(super) fn poll_read(
        &mut self,
        cx: &Context<'_>,
        buf: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let Self { inbox, raw, .. } = self;
        let room = buf.remaining();
        if inbox.streaming && room >= MAX_AHEAD && !inbox.has_news() && !inbox.listening {
            if raw.poll_read(&mut Context::from_waker(&inbox.bell), buf)?.is_ready() {
                inbox.streaming = room - buf.remaining() >= MAX_AHEAD;
                return Poll::Ready(Ok(()));
            }
            inbox.listening = true;
        }
        self.poll_readable(cx).map(|()| self.inbox.hand_over(buf))
    }

    fn read_ahead(&mut self) {
        let Self { inbox, raw, .. } = self;
        let _ = raw.try_read(|fd| match inbox.receive(fd) {
            true => Ok(()),
            false => Err(io::ErrorKind::WouldBlock.into()),
        });
    }
}

fn watch_soon(socket: Handle) {
    TO_WATCH.with_borrow_mut(|waiting| {
        if waiting.is_empty() {
            tokio::task::spawn_local(async {
                tokio::time::sleep(MAX_UNWATCHED).await;
                for socket in TO_WATCH.take().iter().filter_map(Weak::upgrade) {
                    let State { inbox, raw, .. } = &mut *socket.borrow_mut();
                    // The reader's next poll starts listening, or finds that the socket is lost.
                    let _ = raw.watch();
                    inbox.reader.take().into_iter().for_each(Waker::wake);
                }
            });
        }
        waiting.push(socket);
    });
}
