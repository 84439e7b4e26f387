//! Reads each socket as soon as the runtime reports it readable, before any task runs. Doing all of
//! a batch's reads together keeps the kernel's code in the processor's caches.

use std::cell::RefCell;
use std::rc::Weak;
use std::sync::Arc;
use std::task::Wake;

use slab::Slab;

use super::SocketState;

thread_local! {
    static SOCKETS: RefCell<Slab<Weak<RefCell<SocketState>>>> = const { RefCell::new(Slab::new()) };
}

/// The waker that the runtime gets in place of the socket's task. A waker has to be `Send`, so it
/// holds the socket's slot in `SOCKETS`. The slot is freed only when the last copy of the waker is
/// dropped, so a late wake-up can never reach another socket.
pub(crate) struct ReadWaker(usize);

impl ReadWaker {
    pub(super) fn new(socket: Weak<RefCell<SocketState>>) -> Arc<Self> {
        Arc::new(Self(SOCKETS.with_borrow_mut(|sockets| sockets.insert(socket))))
    }
}

impl Wake for ReadWaker {
    fn wake(self: Arc<Self>) {
        let socket = SOCKETS.try_with(|sockets| sockets.borrow().get(self.0)?.upgrade());
        let Ok(Some(socket)) = socket else { return };
        match socket.try_borrow_mut() {
            Ok(mut state) => {
                state.read_ahead(&self.into());
                state.task.wake_by_ref();
            }
            // The TLS layer may wake this from within a read, while the socket is borrowed.
            Err(_) => drop(tokio::task::spawn_local(async { self.wake() })),
        }
    }
}

impl Drop for ReadWaker {
    fn drop(&mut self) {
        let _ = SOCKETS.try_with(|sockets| sockets.borrow_mut().try_remove(self.0));
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::io::{ErrorKind, Write};
    use std::net::{TcpListener, TcpStream};
    use std::task::Poll;
    use std::time::Duration;

    use crate::net::{self, BufferedSocket, Socket, Transport};

    /// Returns a socket whose task has been woken by what its peer did.
    async fn after(act: impl FnOnce(TcpStream)) -> BufferedSocket {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let near = tokio::net::TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let socket = BufferedSocket::new(Transport::Plain(Socket::Tcp(near)));
        let mut act = Some(act);
        poll_fn(|cx| {
            let Some(act) = act.take() else { return Poll::Ready(()) };
            socket.set_waker(cx);
            assert!(socket.poll_fill().is_pending());
            act(listener.accept().unwrap().0);
            Poll::Pending
        })
        .await;
        socket
    }

    #[test]
    fn bytes_are_in_the_read_buffer_before_the_task_runs_and_the_end_follows_them() {
        net::runtime().unwrap().block_on(async {
            let socket = after(|mut far| far.write_all(b"news").unwrap()).await;
            assert_eq!(*socket.unread(), *b"news");
            assert_eq!(poll_fn(|_| socket.poll_fill()).await.unwrap(), 0);
        });
    }

    #[test]
    fn a_reset_that_is_read_ahead_does_not_look_like_a_clean_end() {
        net::runtime().unwrap().block_on(async {
            let reset = |far| socket2::SockRef::from(&far).set_linger(Some(Duration::ZERO));
            let socket = after(|far| reset(far).unwrap()).await;
            let error = poll_fn(|_| socket.poll_fill()).await.unwrap_err();
            assert_eq!(error.kind(), ErrorKind::ConnectionReset);
        });
    }
}
