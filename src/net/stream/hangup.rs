//! Notices that a peer has gone, while nothing is being read from it.

use std::cell::RefCell;
use std::io;
use std::rc::{Rc, Weak};
use std::task::Poll;
use std::thread::LocalKey;
use std::time::Duration;

use rustix::event::PollFlags;

use super::{State, Stream};

/// How long a new socket may stay out of the runtime's sight.
const MAX_UNWATCHED: Duration = Duration::from_millis(10);
/// The runtime has no event for an end behind unread bytes, so the kernel is asked this often.
const ASK_EVERY: Duration = Duration::from_millis(500);

type Line = RefCell<Vec<Weak<RefCell<State>>>>;

thread_local! {
    static TO_WATCH: Line = const { RefCell::new(Vec::new()) };
    static TO_ASK_ABOUT: Line = const { RefCell::new(Vec::new()) };
}

/// How far a peer has gone, from the mildest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hangup {
    /// It will send no more, but may still be reading.
    Finished,
    /// It reads no more either. It closed in order, so all that it sent can still be read.
    Closed,
    /// The connection was reset, and bytes may be lost in both directions.
    Broken,
}

impl Hangup {
    pub(super) fn of(error: io::ErrorKind) -> Self {
        match error {
            io::ErrorKind::UnexpectedEof => Self::Finished,
            io::ErrorKind::BrokenPipe => Self::Closed,
            _ => Self::Broken,
        }
    }
}

#[derive(Default, PartialEq)]
pub enum Lookout {
    #[default]
    Off,
    InLine,
    Due,
}

impl Stream {
    /// Ready once the peer has gone further than is `tolerated`. Bytes that come meanwhile stay in
    /// the read buffer.
    pub fn poll_hangup(&self, tolerated: Option<Hangup>) -> Poll<()> {
        let state = &mut *self.0.borrow_mut();
        // An owner with nothing more to write or read calls only this, so it has to flush.
        let _ = state.poll_backlog();
        if state.outbox.error.map(Hangup::of) > tolerated {
            return Poll::Ready(());
        }
        let is_due = state.inbox.lookout == Lookout::Due;
        if is_due {
            state.inbox.lookout = Lookout::Off;
        } else if state.transport.socket().is_unwatched() {
            return self.look_later(state, &TO_WATCH, MAX_UNWATCHED);
        }
        let mut hangup = None;
        if state.inbox.unread().is_empty() {
            hangup = match std::task::ready!(state.poll_fill()) {
                Ok(count) => (count == 0).then_some(Hangup::Finished),
                Err(error) => Some(Hangup::of(error.kind())),
            };
        }
        if is_due {
            hangup = hangup.max(state.ask_kernel());
            let _ = state.transport.socket().watch();
        }
        if hangup > tolerated {
            return Poll::Ready(());
        }
        self.look_later(state, &TO_ASK_ABOUT, ASK_EVERY)
    }

    /// Asks the kernel, not the runtime's last news, whether the peer has neither sent nor closed.
    pub fn is_silent(&self) -> bool {
        let State { inbox, transport, .. } = &mut *self.0.borrow_mut();
        inbox.unread().is_empty() && transport.socket().events_now(PollFlags::IN).is_empty()
    }

    fn look_later(
        &self,
        state: &mut State,
        line: &'static LocalKey<Line>,
        delay: Duration,
    ) -> Poll<()> {
        if std::mem::replace(&mut state.inbox.lookout, Lookout::InLine) == Lookout::InLine {
            return Poll::Pending;
        }
        line.with_borrow_mut(|waiting| {
            if waiting.is_empty() {
                tokio::task::spawn_local(async move {
                    tokio::time::sleep(delay).await;
                    for state in line.take().iter().filter_map(Weak::upgrade) {
                        let state = &mut *state.borrow_mut();
                        state.inbox.lookout = Lookout::Due;
                        state.task.wake_by_ref();
                    }
                });
            }
            waiting.push(Rc::downgrade(&self.0));
        });
        Poll::Pending
    }
}

impl State {
    fn ask_kernel(&mut self) -> Option<Hangup> {
        let events = self.transport.socket().events_now(PollFlags::RDHUP);
        if events.contains(PollFlags::ERR)
            && let Some(error) = self.transport.socket().take_error()
        {
            return Some(Hangup::of(self.fail(error).kind()));
        }
        if events.contains(PollFlags::HUP) {
            return Some(Hangup::Closed);
        }
        (!events.is_empty()).then_some(Hangup::Finished)
    }
}
