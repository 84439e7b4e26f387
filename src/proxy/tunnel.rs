//! A connection after `101 Switching Protocols`: bytes in both directions.
//!
//! A tunnel has no framing, so each side sees an orderly end only if the other side ended in order
//! and all its bytes were passed on. Anything else ends in a reset.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::Instant;

use super::pump::Progress;
use super::record::{ExchangeRecord, Outcome};
use super::websocket::{CLOSE_FOR_RESTART, FrameTracker};
use crate::net::{BufferedSocket, Deadline, Hangup};
use crate::protocol::AfterExchange;
use crate::protocol::failure::Failure;
use crate::worker::StreamRegistration;

/// When a key has moved, how long a frame that is under way may delay the close.
const FRAME_WAIT: Duration = Duration::from_secs(1);

pub(crate) struct Tunnel {
    to_upstream: Direction,
    to_client: Direction,
    idle_timeout: Duration,
    progress: Progress,
    watched: Option<StreamRegistration>,
}

struct Direction {
    from: BufferedSocket,
    to: BufferedSocket,
    state: DirectionState,
    bytes: u64,
    /// Only towards a WebSocket client.
    frames: Option<FrameTracker>,
    /// A WebSocket's frames show its receiver whether anything is missing.
    shows_cuts: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum DirectionState {
    Open,
    /// The key has moved, so only the rest of the current frame is passed on.
    FinishingFrame,
    /// `from` has finished, and `to` is told once it has been sent everything.
    Closing,
    Closed,
    /// `from` has ended without TLS's close_notify alert, so bytes may be missing. `to` is reset
    /// once it has been sent those that came.
    Truncated,
    /// `to` takes no more. What `from` sends is discarded, so that it still gets to read.
    Discarding,
}

/// The sending side's connection was reset.
struct SenderReset;

impl Tunnel {
    pub(crate) fn new(
        client: BufferedSocket,
        upstream: BufferedSocket,
        idle_timeout: Duration,
        is_websocket: bool,
        watched: Option<StreamRegistration>,
    ) -> Self {
        let between = |from: &BufferedSocket, to: &BufferedSocket, frames| {
            to.set_reset_unless_shut_down(true);
            Direction {
                from: from.clone(),
                to: to.clone(),
                state: DirectionState::Open,
                bytes: 0,
                frames,
                shows_cuts: is_websocket,
            }
        };
        Self {
            to_upstream: between(&client, &upstream, None),
            to_client: between(&upstream, &client, is_websocket.then(FrameTracker::default)),
            idle_timeout,
            progress: Progress::new(Instant::now()),
            watched,
        }
    }

    /// Runs until both sides have closed, one has failed, or neither has sent for too long.
    pub(crate) fn run(
        mut self: Box<Self>,
        timer: &mut Deadline,
        mut record: ExchangeRecord<'_>,
    ) -> impl Future<Output = AfterExchange> {
        poll_fn(move |cx| {
            let polled = self.poll(cx, timer);
            record.bytes = self.to_client.bytes;
            let result = ready!(polled);
            record
                .close(result.map_or_else(|cause| Outcome::Cut(cause.into()), |()| Outcome::Whole));
            Poll::Ready(result.map_or_else(|cause| self.cut(cause), |()| AfterExchange::Abort))
        })
    }

    fn poll(&mut self, cx: &mut Context<'_>, timer: &mut Deadline) -> Poll<Result<(), Failure>> {
        if let Some(closing) = self.watched.as_ref().and_then(StreamRegistration::closing) {
            let is_over = self.to_client.poll_close_frame().is_ready()
                || timer.passed(cx, closing.since + FRAME_WAIT);
            return if is_over { Poll::Ready(Err(closing.cause)) } else { Poll::Pending };
        }
        // The key has come back before the frame ended.
        if self.to_client.state == DirectionState::FinishingFrame {
            self.to_client.state = DirectionState::Open;
        }
        let _ = self.to_upstream.poll().map_err(|SenderReset| Failure::ClientClosed)?;
        let _ = self.to_client.poll().map_err(|SenderReset| Failure::ResponseCut)?;
        match (self.to_upstream.state, self.to_client.state) {
            (DirectionState::Closed, DirectionState::Closed) => return Poll::Ready(Ok(())),
            (DirectionState::Discarding, DirectionState::Closed) => {
                return Poll::Ready(Err(Failure::ResponseCut));
            }
            (DirectionState::Closed | DirectionState::Discarding, DirectionState::Discarding) => {
                return Poll::Ready(Err(Failure::ClientClosed));
            }
            _ => {}
        }
        let moved =
            self.progress.last_change((self.to_upstream.bytes + self.to_client.bytes) as usize);
        if !timer.passed(cx, moved + self.idle_timeout) {
            return Poll::Pending;
        }
        let is_read = self.to_client.from.unread().is_empty();
        Poll::Ready(Err(if is_read { Failure::StreamTimeout } else { Failure::ReaderTimeout }))
    }

    /// Ends both connections with a reset. A WebSocket that Ringway ends of its own accord is
    /// closed in order instead, because its frames show the peers whether anything is missing.
    fn cut(&self, cause: Failure) -> AfterExchange {
        let Direction { from: upstream, to: client, shows_cuts, .. } = &self.to_client;
        if *shows_cuts
            && matches!(cause, Failure::KeyMoved | Failure::Shutdown | Failure::StreamTimeout)
        {
            let _ = upstream.poll_shutdown();
            return AfterExchange::Linger;
        }
        client.set_reset_unless_shut_down(true);
        upstream.set_reset_unless_shut_down(true);
        match cause {
            Failure::ClientClosed | Failure::ReaderTimeout => AfterExchange::Abort,
            _ => AfterExchange::AbortOnceSent,
        }
    }
}

impl Direction {
    /// Ready once a WebSocket client has been told to reconnect, or cannot be.
    fn poll_close_frame(&mut self) -> Poll<()> {
        if self.frames.is_some() && self.state == DirectionState::Open {
            self.state = DirectionState::FinishingFrame;
        }
        if self.state != DirectionState::FinishingFrame || ready!(self.poll()).is_err() {
            return Poll::Ready(());
        }
        // The state has changed if the upstream finished before its frame did.
        if self.state == DirectionState::FinishingFrame {
            self.to.queue(CLOSE_FOR_RESTART);
            self.state = DirectionState::Closing;
        }
        Poll::Ready(())
    }

    /// Ready once there is nothing more to pass on.
    fn poll(&mut self) -> Poll<Result<(), SenderReset>> {
        // A small write is flushed later, so this is where its backlog or its failure shows.
        if self.state != DirectionState::Closed
            && matches!(self.to.poll_flush(), Poll::Ready(Err(_)))
        {
            self.state = DirectionState::Discarding;
        }
        loop {
            match self.state {
                DirectionState::FinishingFrame
                    if self.frames.as_ref().is_some_and(FrameTracker::is_between) =>
                {
                    break;
                }
                DirectionState::Open | DirectionState::FinishingFrame => ready!(self.poll_copy())?,
                DirectionState::Closing if ready!(self.to.poll_all_sent()).is_err() => {
                    self.state = DirectionState::Discarding
                }
                DirectionState::Closing => {
                    let _ = ready!(self.to.poll_shutdown());
                    self.state = DirectionState::Closed;
                }
                DirectionState::Truncated => {
                    return self.to.poll_all_sent().map(|_| Err(SenderReset));
                }
                DirectionState::Discarding => return self.from.poll_discard(&mut 0).map(Ok),
                DirectionState::Closed => break,
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Makes one read or one write.
    fn poll_copy(&mut self) -> Poll<Result<(), SenderReset>> {
        if self.from.unread().is_empty() {
            match ready!(self.from.poll_fill()) {
                Ok(1..) => {}
                Ok(0) => self.state = DirectionState::Closing,
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                    self.state = match self.shows_cuts {
                        true => DirectionState::Closing,
                        false => DirectionState::Truncated,
                    }
                }
                Err(_) => return Poll::Ready(Err(SenderReset)),
            }
            return Poll::Ready(Ok(()));
        }
        match self.poll_write() {
            Poll::Ready(Ok(count)) => {
                self.from.consume(count);
                self.bytes += count as u64;
            }
            Poll::Ready(Err(_)) => self.state = DirectionState::Discarding,
            // Without this, a sender's reset would go unnoticed for as long as its bytes wait.
            Poll::Pending => {
                return self.from.poll_hangup(Some(Hangup::Closed)).map(|()| Err(SenderReset));
            }
        }
        Poll::Ready(Ok(()))
    }

    fn poll_write(&mut self) -> Poll<io::Result<usize>> {
        let unread = self.from.unread();
        let most = match (&self.frames, self.state) {
            (Some(frames), DirectionState::FinishingFrame) => frames.clone().pass_one(&unread),
            _ => unread.len(),
        };
        let count = ready!(self.to.poll_write(&[IoSlice::new(&unread[..most])]))?;
        self.frames.iter_mut().for_each(|frames| frames.pass(&unread[..count]));
        Poll::Ready(Ok(count))
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::os::unix::net::UnixStream;

    use super::*;
    use crate::net::{Socket, Transport};

    #[test]
    fn a_direction_that_always_has_more_does_not_starve_the_other() {
        crate::net::runtime().unwrap().block_on(async {
            let [(mut client, from_client), (mut upstream, to_upstream)] = [(); 2].map(|()| {
                let (far, near) = UnixStream::pair().unwrap();
                [&far, &near].iter().for_each(|end| end.set_nonblocking(true).unwrap());
                let near = Socket::Unix(tokio::net::UnixStream::from_std(near).unwrap());
                (far, BufferedSocket::new(Transport::Plain(near)))
            });
            let ends = [from_client.clone(), to_upstream.clone()];
            let mut tunnel =
                Tunnel::new(from_client, to_upstream, Duration::from_secs(60), false, None);
            let mut timer = Deadline::default();
            let mut block = vec![0; 1 << 16];
            let mut turns = 0;
            upstream.write_all(b"!").unwrap();
            poll_fn(|cx| {
                ends.iter().for_each(|end| end.set_waker(cx));
                while client.write(&block).is_ok() {}
                while upstream.read(&mut block).is_ok() {}
                assert!(tunnel.poll(cx, &mut timer).is_pending());
                turns += 1;
                assert!(turns < 10, "the upstream's byte never came");
                if client.read(&mut block).is_ok() { Poll::Ready(()) } else { Poll::Pending }
            })
            .await;
        });
    }
}
