//! Notices that a peer has gone, while nothing is being read from it.

use std::cell::RefCell;
use std::io;
use std::rc::{Rc, Weak};
use std::task::Poll;
use std::thread::LocalKey;
use std::time::Duration;

use rustix::event::PollFlags;

use super::{BufferedSocket, SocketState};

/// How long a new socket may stay unregistered with the runtime.
const MAX_UNREGISTERED: Duration = Duration::from_millis(10);
/// The runtime reports no new event for a close behind unread bytes, so the kernel is asked this
/// often.
const ASK_EVERY: Duration = Duration::from_millis(500);

type SocketList = RefCell<Vec<Weak<RefCell<SocketState>>>>;

thread_local! {
    static TO_REGISTER: SocketList = const { RefCell::new(Vec::new()) };
    static TO_ASK_ABOUT: SocketList = const { RefCell::new(Vec::new()) };
}

/// How far a peer has gone, from the mildest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Hangup {
    /// It will send no more, but may still be reading.
    Finished,
    /// It reads no more either. It closed in order, so all that it sent can still be read.
    Closed,
    /// The connection was reset, and bytes may be lost in both directions.
    Reset,
}

impl Hangup {
    pub(super) fn of(error: io::ErrorKind) -> Self {
        match error {
            io::ErrorKind::UnexpectedEof => Self::Finished,
            io::ErrorKind::BrokenPipe => Self::Closed,
            _ => Self::Reset,
        }
    }
}

#[derive(Default, PartialEq)]
pub(crate) enum HangupCheck {
    #[default]
    Off,
    Scheduled,
    Due,
}

impl BufferedSocket {
    /// Ready once the peer has gone further than is `tolerated`. Bytes that come meanwhile stay in
    /// the read buffer.
    pub(crate) fn poll_hangup(&self, tolerated: Option<Hangup>) -> Poll<()> {
        let state = &mut *self.0.borrow_mut();
        // An owner with nothing more to write or read calls only this, so it has to flush.
        let _ = state.poll_backlog();
        if state.write_buffer.error.map(Hangup::of) > tolerated {
            return Poll::Ready(());
        }
        let is_due = state.read_buffer.hangup_check == HangupCheck::Due;
        if is_due {
            state.read_buffer.hangup_check = HangupCheck::Off;
        } else if state.transport.socket().is_unregistered() {
            return self.check_later(state, &TO_REGISTER, MAX_UNREGISTERED);
        }
        let mut hangup = None;
        if state.read_buffer.unread().is_empty() {
            hangup = match std::task::ready!(state.poll_fill()) {
                Ok(count) => (count == 0).then_some(Hangup::Finished),
                Err(error) => Some(Hangup::of(error.kind())),
            };
        }
        if is_due {
            hangup = hangup.max(state.ask_kernel());
            let _ = state.transport.socket().register();
        }
        if hangup > tolerated {
            return Poll::Ready(());
        }
        self.check_later(state, &TO_ASK_ABOUT, ASK_EVERY)
    }

    /// Asks the kernel whether the peer has neither sent anything nor closed.
    pub(crate) fn is_silent(&self) -> bool {
        let SocketState { read_buffer, transport, .. } = &mut *self.0.borrow_mut();
        read_buffer.unread().is_empty() && transport.socket().events_now(PollFlags::IN).is_empty()
    }

    fn check_later(
        &self,
        state: &mut SocketState,
        list: &'static LocalKey<SocketList>,
        delay: Duration,
    ) -> Poll<()> {
        if std::mem::replace(&mut state.read_buffer.hangup_check, HangupCheck::Scheduled)
            == HangupCheck::Scheduled
        {
            return Poll::Pending;
        }
        list.with_borrow_mut(|waiting| {
            if waiting.is_empty() {
                tokio::task::spawn_local(async move {
                    tokio::time::sleep(delay).await;
                    for state in list.take().iter().filter_map(Weak::upgrade) {
                        let state = &mut *state.borrow_mut();
                        state.read_buffer.hangup_check = HangupCheck::Due;
                        state.task.wake_by_ref();
                    }
                });
            }
            waiting.push(Rc::downgrade(&self.0));
        });
        Poll::Pending
    }
}

impl SocketState {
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
