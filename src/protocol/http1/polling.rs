//! Polls hyper and its bodies from the exchange that owns them, without a task of their own.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming};
use tokio::task::coop::unconstrained;

use crate::protocol::body::{BodyLength, BodyPiece};

#[derive(Default)]
struct WantsAnotherPoll(AtomicBool);

impl Wake for WantsAnotherPoll {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

thread_local! {
    static WAKER: (Arc<WantsAnotherPoll>, Waker) = {
        let flag = Arc::<WantsAnotherPoll>::default();
        (flag.clone(), flag.into())
    };
}

/// Polls hyper until it can do no more. hyper gets a waker that only sets a flag: with the task's
/// own, its channels would schedule the task again for work that this loop is already doing.
pub(crate) fn drive<T>(mut poll: impl FnMut(&mut Context<'_>) -> Poll<T>) -> Poll<T> {
    WAKER.with(|(again, waker)| {
        loop {
            again.0.store(false, Relaxed);
            // When tokio's budget runs out it wakes the waker later, which this one would miss.
            let polled =
                pin!(unconstrained(poll_fn(&mut poll))).poll(&mut Context::from_waker(waker));
            if polled.is_ready() || !again.0.load(Relaxed) {
                return polled;
            }
        }
    })
}

pub(crate) fn length_of(body: &Incoming) -> BodyLength {
    match body.size_hint().exact() {
        Some(0) => BodyLength::NoBody,
        Some(length) => BodyLength::Known(length),
        None => BodyLength::Unknown,
    }
}

/// Takes the piece that hyper has decoded, if any. Only a poll of hyper brings another.
pub(crate) fn take_piece(body: &mut Incoming) -> Poll<hyper::Result<BodyPiece>> {
    let frame = ready!(Pin::new(&mut *body).poll_frame(&mut Context::from_waker(Waker::noop())));
    Poll::Ready(Ok(match frame.transpose()?.map(Frame::into_data) {
        Some(Ok(data)) if body.is_end_stream() => BodyPiece::Last(data),
        Some(Ok(data)) => BodyPiece::Data(data),
        Some(Err(frame)) => BodyPiece::Trailers(frame.into_trailers().unwrap_or_default().into()),
        None => BodyPiece::Last(Bytes::new()),
    }))
}
