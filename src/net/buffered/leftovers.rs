//! Sockets that may still be sending after their exchanges are over. If the process exited then, a
//! late byte from the peer would make the kernel discard the rest.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::time::Duration;

use super::{BufferedSocket, SocketState};

const POLL_INTERVAL: Duration = Duration::from_millis(10);

thread_local! {
    static SOCKETS: RefCell<Vec<Weak<RefCell<SocketState>>>> = const { RefCell::new(Vec::new()) };
}

impl BufferedSocket {
    /// Has [`leftovers_sent`] wait for this socket, for as long as it is open.
    pub(crate) fn delay_exit_until_sent(&self) {
        SOCKETS.with_borrow_mut(|sockets| {
            if sockets.len() == sockets.capacity() {
                sockets.retain(|socket| socket.strong_count() > 0);
            }
            sockets.push(Rc::downgrade(&self.0));
        });
    }
}

/// Returns once none of this thread's listed sockets has bytes that wait for their peer.
pub(crate) async fn leftovers_sent() {
    let is_sending = |sockets: &Vec<Weak<_>>| {
        sockets.iter().filter_map(Weak::upgrade).any(|it| BufferedSocket(it).has_unsent_bytes())
    };
    while SOCKETS.with_borrow(is_sending) {
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
