//! A connection's bytes, in both directions. An idle one holds no buffer.

mod bell;
mod buffers;
mod close;
mod hangup;
mod inbox;
mod outbox;
mod transport;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Waker};

pub use buffers::trim_spare_buffers;
pub use hangup::Hangup;
pub use transport::Transport;

use super::quota::Quota;
use bell::Bell;
use inbox::Inbox;
use outbox::Outbox;

/// A handle; the last one closes the connection.
///
/// A stream belongs to one task at a time, which says so with [`Self::attend`]. Whatever returns
/// `Pending` wakes that task.
#[derive(Clone)]
pub struct Stream(Rc<RefCell<State>>);

struct State {
    transport: Transport,
    task: Waker,
    inbox: Inbox,
    outbox: Outbox,
    bell: Arc<Bell>,
    /// Every read is charged here, whatever its bytes turn out to be.
    quota: Quota,
}

impl Stream {
    pub fn new(transport: Transport) -> Self {
        Self(Rc::new_cyclic(|own| {
            RefCell::new(State {
                transport,
                task: Waker::noop().clone(),
                inbox: Inbox::default(),
                outbox: Outbox::default(),
                quota: Quota::default(),
                bell: Bell::new(own.clone()),
            })
        }))
    }

    #[inline]
    pub fn attend(&self, cx: &Context<'_>) {
        self.0.borrow_mut().task.clone_from(cx.waker());
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::io::IoSlice;
    use std::task::Poll;
    use std::time::Duration;

    use tokio::io::AsyncReadExt;
    use tokio::net::UnixStream;
    use tokio::task::yield_now;

    use super::*;
    use crate::net::Socket;

    /// Writes small pieces until the kernel is full and the outbox has left some behind.
    async fn fill(stream: &Stream) -> Vec<u8> {
        poll_fn(|cx| {
            stream.attend(cx);
            Poll::Ready(())
        })
        .await;
        let mut written = Vec::new();
        for piece in (0..=u8::MAX).cycle().map(|byte| [byte; 1000]).take(100_000) {
            match stream.poll_write(&[IoSlice::new(&piece)]) {
                Poll::Ready(count) => written.extend(&piece[..count.unwrap()]),
                Poll::Pending => return written,
            }
            yield_now().await;
        }
        panic!("a peer that does not read has taken 100 MB");
    }

    #[test]
    fn what_the_outbox_could_not_write_goes_out_while_its_owner_waits_or_closes() {
        crate::net::runtime().unwrap().block_on(async {
            let (near, mut far) = UnixStream::pair().unwrap();
            let stream = Stream::new(Transport::Plain(Socket::Unix(near)));

            let written = fill(&stream).await;
            let mut read = vec![0; written.len()];
            tokio::select! {
                _ = poll_fn(|_| stream.poll_fill()) => panic!("the peer sent nothing"),
                result = far.read_exact(&mut read) => assert_eq!(result.unwrap(), written.len()),
            }
            assert_eq!(read, written);

            stream.put_back(b"a pipelined request");
            let written = fill(&stream).await;
            let mut read = vec![0; written.len()];
            tokio::select! {
                () = poll_fn(|_| stream.poll_hangup(None)) => panic!("the peer is still there"),
                () = tokio::time::sleep(Duration::from_secs(30)) => panic!("bytes were left"),
                result = far.read_exact(&mut read) => assert_eq!(result.unwrap(), written.len()),
            }
            assert_eq!(read, written);

            let (written, mut read) = (fill(&stream).await, Vec::new());
            let shutdown = poll_fn(|_| stream.poll_shutdown());
            tokio::try_join!(shutdown, far.read_to_end(&mut read)).unwrap();
            assert_eq!(read, written);
        });
    }
}
