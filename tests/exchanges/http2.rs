//! Bodies on HTTP/2 streams, for clients and upstreams alike.

use std::future::poll_fn;

use bytes::Bytes;
use fastrand::Rng;
use h2::{Reason, RecvStream, SendStream};

use crate::message::{Framing, How, Message, Step, pause};
use crate::record::{Body, trailers_of};

/// So large that a stalled stream never holds up the others.
pub const CONNECTION_WINDOW: u32 = 1 << 30;

pub fn stream_window(rng: &mut Rng) -> u32 {
    [5000, 65_535, 65_535, 1 << 20][rng.usize(..4)]
}

/// Whether the head ends the stream.
pub fn is_only_head(message: &Message) -> bool {
    message.length == 0 && message.framing == Framing::Length && message.cut.is_none()
}

/// The head counts as one byte before the body, and the stream's end as one after it.
pub fn steps(message: &Message) -> Vec<Step> {
    message.steps(1, message.length + 2)
}

pub fn reason(how: How) -> Reason {
    match how {
        How::Close => Reason::CANCEL,
        How::HalfClose => Reason::NO_ERROR,
        How::Reset => Reason::INTERNAL_ERROR,
    }
}

/// Takes the `steps` of a message whose head has been sent. A failure shows to the stream's reader.
pub async fn send(
    stream: &mut SendStream<Bytes>,
    message: &Message,
    steps: &[Step],
    tag: usize,
) -> Option<()> {
    if is_only_head(message) {
        return Some(());
    }
    let mut rest = message.body();
    for step in steps {
        match step {
            Step::Pause(time) => pause(*time).await,
            // The stream ends in order, short of its stated length.
            Step::Cut(How::HalfClose) if message.framing == Framing::Length && !rest.is_empty() => {
                stream.send_data(Bytes::new(), true).ok()?;
            }
            Step::Cut(how) => {
                // A reset drops the frames that the connection's task has yet to write.
                tokio::task::yield_now().await;
                stream.send_reset(reason(*how));
            }
            Step::Send(range) => {
                let left_after = (message.length + 1).saturating_sub(range.end);
                let is_last = range.end == message.length + 2;
                let mut has_ended = false;
                while rest.len() > left_after {
                    stream.reserve_capacity(rest.len() - left_after);
                    while stream.capacity() == 0 {
                        poll_fn(|cx| stream.poll_capacity(cx)).await?.ok()?;
                    }
                    let data = rest.split_to(stream.capacity().min(rest.len() - left_after));
                    has_ended = is_last && rest.is_empty() && !message.has_trailers;
                    stream.send_data(data, has_ended).ok()?;
                }
                if is_last && message.has_trailers {
                    stream.send_trailers(trailers_of(tag)).ok()?;
                } else if is_last && !has_ended {
                    stream.send_data(Bytes::new(), true).ok()?;
                }
            }
        }
    }
    Some(())
}

/// Reads until `body` has ended or has `enough` bytes. A later call goes on from there.
pub async fn read(stream: &mut RecvStream, body: &Body, enough: usize) {
    while body.end.get().is_none() && body.received.get() < enough {
        match stream.data().await {
            Some(Ok(data)) => {
                body.add(&data);
                let _ = stream.flow_control().release_capacity(data.len());
            }
            Some(Err(error)) => body.finish(Err(error)),
            None => {
                let trailers = stream.trailers().await;
                body.finish(trailers.map(|found| body.add_trailers(&found.unwrap_or_default())));
            }
        }
    }
}
