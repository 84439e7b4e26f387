//! Moves a body from one side to the other.

use std::task::{Context, Poll};

use tokio::time::Instant;

use crate::net::Quota;
use crate::protocol::{BodyPiece, BodySink, BodySource, SendState, StreamError};

/// What a piece costs the quota, however small, counted as the bytes that take as long to move.
const PIECE_COST: usize = 2 << 10;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Flow {
    WaitsForSource,
    WaitsForSink,
    Whole,
    /// The sink takes no more.
    Refused,
}

/// Copies until one side has to be waited for, or `quota` is spent. At most one piece is between
/// the two, so a slow sink slows the source down.
pub(crate) fn pump(
    cx: &mut Context<'_>,
    source: &mut impl BodySource,
    sink: &mut impl BodySink,
    quota: &Quota,
) -> Result<Flow, StreamError> {
    loop {
        let mut is_starved = sink.has_room();
        if is_starved && quota.poll(cx).is_pending() {
            source.pause(cx);
        } else if is_starved && let Poll::Ready(piece) = source.poll_piece(cx)? {
            quota.spend(cost_of(&piece));
            sink.push(piece);
            is_starved = false;
        }
        return Ok(match sink.poll_sent(cx) {
            Poll::Ready(SendState::Partial) if is_starved => Flow::WaitsForSource,
            Poll::Ready(SendState::Partial) => continue,
            Poll::Ready(SendState::Complete) => Flow::Whole,
            Poll::Ready(SendState::Refused) => Flow::Refused,
            Poll::Pending => {
                source.pause(cx);
                Flow::WaitsForSink
            }
        });
    }
}

pub(crate) fn cost_of(piece: &BodyPiece) -> usize {
    piece.data().len() + PIECE_COST
}

/// When an exchange last made progress. The clock is read only when the exchange has to wait.
pub(crate) struct Progress {
    mark: usize,
    at: Instant,
}

impl Progress {
    pub(crate) fn new(at: Instant) -> Self {
        Self { mark: 0, at }
    }

    /// Returns when `mark` last changed. It can be any number that changes with progress.
    pub(crate) fn last_change(&mut self, mark: usize) -> Instant {
        if mark != self.mark {
            *self = Self { mark, at: Instant::now() };
        }
        self.at
    }

    /// Makes the next call count as progress, whatever its mark.
    pub(crate) fn restart(&mut self) {
        self.mark = usize::MAX;
    }
}
