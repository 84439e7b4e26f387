//! What an exchange sends its client of its own accord: an answer, or the end of a broken response.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use http::{HeaderMap, response};

use super::exchange::{Exchange, Outcome};
use super::response::{self as client_response};
use crate::protocol::failure::Failure;
use crate::protocol::local_response::LocalResponse;
use crate::protocol::{Broken, Fate, Length, Piece, Sent, Sink, Source};

impl Exchange<'_> {
    /// Sends a response of Ringway's own.
    pub async fn answer(&mut self, answer: LocalResponse) -> Outcome {
        // A gRPC client reads a status from how the stream was reset, as it would directly.
        let is_passed_on = |broken: &Broken| broken.reset.is_some() && self.is_native_grpc();
        let failure = match answer.0.broken {
            Some(broken) if broken.failure == Failure::ClientClosed => return Outcome::Cut(broken),
            Some(broken) if is_passed_on(&broken) && !broken.was_refused() => {
                return Outcome::Cut(broken);
            }
            broken => broken.map(|broken| broken.failure),
        };
        self.record.answered_locally(&answer);
        // What follows a malformed request or a CONNECT may be anything.
        let is_in_the_way =
            failure.is_some_and(Failure::ends_connection) || self.upload.is_past_skipping();
        let (head, body) = answer.into_response(&self.asked, self.edits.as_deref());
        let length = body.as_ref().map_or(Length::NoBody, |body| Length::Known(body.len() as u64));
        self.send_head(head, length, is_in_the_way);
        if let Some(body) = body {
            self.record.bytes = body.len() as u64;
            self.downstream.push(Piece::Last(body));
        }
        let limit = self.client.listener.config().idle_timeout;
        match self.deliver(limit).await {
            Ok(()) => failure.map_or(Outcome::Whole, Outcome::Refused),
            Err(cut) => Outcome::Cut(failure.unwrap_or(cut).into()),
        }
    }

    /// Ends a response that cannot be whole.
    pub async fn abort(mut self: Box<Self>, broken: Broken) -> Fate {
        // A reset would read as INTERNAL, where a client that lost its own connection gets
        // UNAVAILABLE and knows to try again.
        let has_status = broken.reset.is_none() && broken.failure != Failure::ClientClosed;
        if self.is_native_grpc() && has_status && self.downstream.can_end_with_trailers() {
            let mut trailers = HeaderMap::new();
            client_response::add_grpc_status(&mut trailers, broken.failure);
            self.downstream.push(Piece::Trailers(trailers.into()));
            let _ = poll_fn(|cx| Poll::Ready(self.downstream.poll_sent(cx))).await;
        }
        self.downstream.abort(broken).await
    }

    /// gRPC-Web, and gRPC over HTTP/1, can read a status neither from trailers nor from a reset.
    fn is_native_grpc(&self) -> bool {
        let is_web =
            |kind: &http::HeaderValue| kind.as_bytes().starts_with(b"application/grpc-web");
        matches!(self.downstream, crate::protocol::Downstream::Http2(_))
            && self.asked.grpc.as_ref().is_some_and(|kind| !is_web(kind))
    }

    pub fn send_head(&mut self, head: response::Parts, length: Length, is_in_the_way: bool) {
        let is_last = is_in_the_way || self.client.listener.closed_at().is_some();
        self.downstream.send_head(head, length, is_last);
        self.progress.restart();
    }

    /// Waits until the client has taken a response that is all there.
    pub async fn deliver(&mut self, limit: Duration) -> Result<(), Failure> {
        poll_fn(|cx| match self.downstream.poll_sent(cx) {
            Poll::Ready(Sent::Whole) => Poll::Ready(Ok(())),
            Poll::Ready(_) => Poll::Ready(Err(Failure::ClientClosed)),
            Poll::Pending => {
                self.downstream.pause(cx);
                let progress = self.downstream.progress();
                self.poll_stall(cx, progress, limit, Failure::ReaderTimeout).map(Err)
            }
        })
        .await
    }
}
