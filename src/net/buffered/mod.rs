//! A socket with its read and write buffers. An idle one holds no buffer.

mod buffers;
mod close;
mod hangup;
mod leftovers;
mod read;
mod read_waker;
mod transport;
mod write;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Waker};

pub(crate) use buffers::trim_spare_buffers;
pub(crate) use hangup::Hangup;
pub(crate) use leftovers::leftovers_sent;
pub(crate) use transport::Transport;

use super::quota::Quota;
use read::ReadBuffer;
use read_waker::ReadWaker;
use write::WriteBuffer;

/// A shared handle to a connection. Dropping the last one closes it.
///
/// The socket belongs to one task at a time, which registers with [`Self::set_waker`]. That task is
/// woken after any method has returned `Pending`.
#[derive(Clone)]
pub(crate) struct BufferedSocket(Rc<RefCell<SocketState>>);

struct SocketState {
    transport: Transport,
    task: Waker,
    read_buffer: ReadBuffer,
    write_buffer: WriteBuffer,
    read_waker: Arc<ReadWaker>,
    /// Every read is charged here, whatever its bytes turn out to be.
    quota: Quota,
}

impl BufferedSocket {
    pub(crate) fn new(transport: Transport) -> Self {
        Self(Rc::new_cyclic(|own| {
            RefCell::new(SocketState {
                transport,
                task: Waker::noop().clone(),
                read_buffer: ReadBuffer::default(),
                write_buffer: WriteBuffer::default(),
                quota: Quota::default(),
                read_waker: ReadWaker::new(own.clone()),
            })
        }))
    }

    /// Whether this is a TLS connection whose handshake chose no application protocol.
    pub(crate) fn lacks_alpn(&self) -> bool {
        matches!(&self.0.borrow().transport, Transport::Tls(tls) if tls.get_ref().1.alpn_protocol().is_none())
    }

    #[inline]
    pub(crate) fn set_waker(&self, cx: &Context<'_>) {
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

    /// Writes small pieces until the kernel is full and the write buffer has a backlog.
    async fn fill(socket: &BufferedSocket) -> Vec<u8> {
        poll_fn(|cx| {
            socket.set_waker(cx);
            Poll::Ready(())
        })
        .await;
        let mut written = Vec::new();
        for piece in (0..=u8::MAX).cycle().map(|byte| [byte; 1000]).take(100_000) {
            match socket.poll_write(&[IoSlice::new(&piece)]) {
                Poll::Ready(count) => written.extend(&piece[..count.unwrap()]),
                Poll::Pending => return written,
            }
            yield_now().await;
        }
        panic!("a peer that does not read has taken 100 MB");
    }

    #[test]
    fn what_the_write_buffer_could_not_write_goes_out_while_its_owner_waits_or_closes() {
        crate::net::runtime().unwrap().block_on(async {
            let (near, mut far) = UnixStream::pair().unwrap();
            let socket = BufferedSocket::new(Transport::Plain(Socket::Unix(near)));

            let written = fill(&socket).await;
            let mut read = vec![0; written.len()];
            tokio::select! {
                _ = poll_fn(|_| socket.poll_fill()) => panic!("the peer sent nothing"),
                result = far.read_exact(&mut read) => assert_eq!(result.unwrap(), written.len()),
            }
            assert_eq!(read, written);

            socket.put_back(b"a pipelined request");
            let written = fill(&socket).await;
            let mut read = vec![0; written.len()];
            tokio::select! {
                () = poll_fn(|_| socket.poll_hangup(None)) => panic!("the peer is still there"),
                () = tokio::time::sleep(Duration::from_secs(30)) => panic!("bytes were left"),
                result = far.read_exact(&mut read) => assert_eq!(result.unwrap(), written.len()),
            }
            assert_eq!(read, written);

            let (written, mut read) = (fill(&socket).await, Vec::new());
            let shutdown = poll_fn(|_| socket.poll_shutdown());
            tokio::try_join!(shutdown, far.read_to_end(&mut read)).unwrap();
            assert_eq!(read, written);
        });
    }
}
