//! A connection after `101 Switching Protocols`: bytes in both directions.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::Instant;

use super::exchange::Outcome;
use super::pump::Progress;
use super::record::Record;
use super::websocket::{CLOSE_FOR_RESTART, Frames};
use crate::net::{Deadline, Hangup, Quota, Stream};
use crate::protocol::Fate;
use crate::protocol::failure::Failure;
use crate::worker::Watched;

/// The work of a read and a write, however small, as the bytes that take as long to move.
const READ_COST: usize = 4 << 10;

/// How long a frame that is under way may hold up the close after a move.
const FRAME_WAIT: Duration = Duration::from_secs(1);

pub struct Tunnel {
    up: Direction,
    down: Direction,
    idle_limit: Duration,
    progress: Progress,
    watched: Option<Watched>,
}

struct Direction {
    from: Stream,
    to: Stream,
    state: State,
    bytes: u64,
    /// Towards a WebSocket client.
    frames: Option<Frames>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Open,
    /// Its key has moved, so it passes no more than the rest of a frame.
    Leaving,
    /// Its source has finished, which `to` has yet to be told.
    Closing,
    Closed,
}

impl Tunnel {
    pub fn new(
        client: Stream,
        upstream: Stream,
        idle_limit: Duration,
        is_websocket: bool,
        watched: Option<Watched>,
    ) -> Self {
        let between = |from: &Stream, to: &Stream, frames| Direction {
            from: from.clone(),
            to: to.clone(),
            state: State::Open,
            bytes: 0,
            frames,
        };
        let down = between(&upstream, &client, is_websocket.then(Frames::default));
        let progress = Progress::new(Instant::now());
        Self { up: between(&client, &upstream, None), down, idle_limit, progress, watched }
    }

    /// Runs until both sides have closed, one has failed, or neither has sent for too long.
    pub fn run(
        mut self: Box<Self>,
        timer: &mut Deadline,
        quota: &Quota,
        mut record: Record<'_>,
    ) -> impl Future<Output = Fate> {
        poll_fn(move |cx| {
            let polled = self.poll(cx, timer, quota);
            record.bytes = self.down.bytes;
            let outcome = ready!(polled);
            record.close(outcome);
            Poll::Ready(if let Outcome::Whole = outcome { Fate::Close } else { Fate::Linger })
        })
    }

    fn poll(&mut self, cx: &mut Context<'_>, timer: &mut Deadline, quota: &Quota) -> Poll<Outcome> {
        if let Some(left_at) = self.watched.as_ref().and_then(Watched::left_at) {
            let is_over = self.down.poll_leave(cx, quota).is_ready()
                || timer.passed(cx, left_at + FRAME_WAIT);
            return if is_over {
                Poll::Ready(Outcome::Cut(Failure::KeyMoved.into()))
            } else {
                Poll::Pending
            };
        }
        // The key has come back in time.
        if self.down.state == State::Leaving {
            self.down.state = State::Open;
        }
        let (up, down) = (self.up.poll(cx, quota), self.down.poll(cx, quota));
        // Protocols end with a reset too often for one to be a fault.
        match (up, down) {
            (Poll::Ready(_), Poll::Ready(_)) => return Poll::Ready(Outcome::Whole),
            (Poll::Ready(Err(_)), _) | (_, Poll::Ready(Err(_))) => {
                return Poll::Ready(Outcome::Whole);
            }
            _ => {}
        }
        let moved = self.progress.last_change((self.up.bytes + self.down.bytes) as usize);
        let failure = match self.down.from.unread().is_empty() {
            true => Failure::StreamTimeout,
            false => Failure::ReaderTimeout,
        };
        match timer.passed(cx, moved + self.idle_limit) {
            true => Poll::Ready(Outcome::Cut(failure.into())),
            false => Poll::Pending,
        }
    }
}

impl Direction {
    /// Ready once a WebSocket client is told to reconnect, or there is no more to tell.
    fn poll_leave(&mut self, cx: &Context<'_>, quota: &Quota) -> Poll<()> {
        if self.frames.is_some() && self.state == State::Open {
            self.state = State::Leaving;
        }
        let is_between_frames =
            self.state == State::Leaving && ready!(self.poll(cx, quota)).is_ok();
        // The upstream may have finished before its frame did.
        if is_between_frames && self.state == State::Leaving {
            self.to.queue(CLOSE_FOR_RESTART);
        }
        Poll::Ready(())
    }

    /// Ready once all that `from` will ever send is passed on.
    fn poll(&mut self, cx: &Context<'_>, quota: &Quota) -> Poll<io::Result<()>> {
        // Once `to` has closed its side, nothing else would write what the kernel left.
        let _ = self.to.poll_flush();
        let is_in_frame =
            |frames: &Option<Frames>| frames.as_ref().is_some_and(|it| !it.is_between());
        while self.state == State::Open
            || (self.state == State::Leaving && is_in_frame(&self.frames))
        {
            if self.from.unread().is_empty() {
                ready!(quota.poll(cx));
                match ready!(self.from.poll_fill()) {
                    Ok(0) => self.state = State::Closing,
                    Ok(count) => quota.spend(count + READ_COST),
                    // Many TLS peers close without saying so. The other direction may have more.
                    Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                        self.state = State::Closing
                    }
                    Err(error) => return Poll::Ready(Err(error)),
                }
                continue;
            }
            let Poll::Ready(count) = self.poll_write()? else {
                // A sender that resets would else wait for as long as its bytes do.
                ready!(self.from.poll_hangup(Some(Hangup::Finished)));
                return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
            };
            self.from.consume(count);
            self.bytes += count as u64;
        }
        if self.state == State::Closing {
            ready!(self.to.poll_shutdown())?;
            self.state = State::Closed;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_write(&mut self) -> Poll<io::Result<usize>> {
        let unread = self.from.unread();
        let most = match (&self.frames, self.state) {
            (Some(frames), State::Leaving) => frames.clone().pass_one(&unread),
            _ => unread.len(),
        };
        let count = ready!(self.to.poll_write(&[IoSlice::new(&unread[..most])]))?;
        self.frames.iter_mut().for_each(|frames| frames.pass(&unread[..count]));
        Poll::Ready(Ok(count))
    }
}
