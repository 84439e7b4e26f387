//! One request to an HTTP/2 upstream.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::Reason;
use h2::client::ResponseFuture;
use http::uri::{self, Authority};
use http::{Request, Uri, Version, header, request, response};
use tokio::time::Instant;

use super::Connection;
use super::flow::{self, Inflow, Outflow};
use crate::protocol::body::{Broken, Length, Piece, Sent, Sink, Source};
use crate::protocol::failure::Failure;
use crate::protocol::send::{ErrorScope, Reach, SendError, Sending};

/// More than this before a response is no longer a hint.
const MAX_INTERIM_RESPONSES: u16 = 10_000;

/// Servers take many resets for an attack and end the connection, with every other client's
/// streams. So a connection takes no new requests once this many were cancelled on it.
const MAX_CANCELLED_STREAMS: u32 = 16;

pub struct Link {
    connection: Rc<Connection>,
    body: Option<Outflow>,
    answer: Answer,
}

enum Answer {
    Failed(SendError),
    /// With the number of 1xx responses so far.
    Awaited(ResponseFuture, u16),
    Coming(Inflow),
}

impl Link {
    pub fn new(connection: Rc<Connection>) -> Self {
        connection.streams.update(|streams| streams + 1);
        let unsent = SendError::of_connection(Failure::UpstreamClosed, Reach::Unsent);
        Self { connection, body: None, answer: Answer::Failed(unsent) }
    }

    pub fn send_head(&mut self, mut head: request::Parts, Sending { length, .. }: Sending) {
        let mut uri = uri::Parts::from(head.uri);
        uri.scheme = Some(self.connection.scheme.clone());
        let host = head.headers.remove(header::HOST);
        uri.authority = host.and_then(|host| Authority::try_from(host.as_bytes()).ok());
        let Ok(uri) = Uri::from_parts(uri) else {
            // Any host put in its place would be one that the routes have not seen.
            self.answer = Answer::Failed(SendError::new(Failure::BadHost, Reach::Final));
            return;
        };
        head.uri = uri;
        head.version = Version::HTTP_2;

        let request = Request::from_parts(head, ());
        match self.connection.sender.clone().send_request(request, length == Length::NoBody) {
            Ok((response, body)) => {
                self.connection.pulse.note_request();
                self.body = Some(Outflow::of_request(body, length));
                self.answer = Answer::Awaited(response, 0);
            }
            Err(_) => self.retire(),
        }
    }

    pub fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(response::Parts, Length), SendError>> {
        let invalid = SendError::new(Failure::InvalidResponse, Reach::Final);
        let (response, interim_count) = match &mut self.answer {
            Answer::Awaited(response, count @ ..MAX_INTERIM_RESPONSES) => (response, count),
            Answer::Failed(error) => return Poll::Ready(Err(*error)),
            _ => return Poll::Ready(Err(invalid)),
        };
        let answered = match ready!(response.poll_informational(cx)) {
            Some(Ok(interim)) if interim.status() == 101 => return Poll::Ready(Err(invalid)),
            Some(Ok(interim)) => {
                *interim_count += 1;
                return Poll::Ready(Ok((interim.into_parts().0, Length::NoBody)));
            }
            Some(Err(error)) => Err(error),
            None => ready!(Pin::new(response).poll(cx)),
        };
        let answered = answered.map_err(|error| self.diagnose(&error));
        let (head, body) =
            answered.inspect_err(|error| self.answer = Answer::Failed(*error))?.into_parts();
        let length = flow::length_of(&head.headers, &body);
        self.answer = Answer::Coming(Inflow::new(body));
        Poll::Ready(Ok((head, length)))
    }

    /// Opens no more streams on this connection.
    pub fn retire(&self) {
        self.connection.pulse.is_retired.set(true);
    }

    fn diagnose(&self, error: &h2::Error) -> SendError {
        // RFC 9113, section 8.7: these promise that the request was not processed.
        let is_refused = error.is_remote()
            && match error.reason() {
                Some(Reason::REFUSED_STREAM) => error.is_reset(),
                Some(Reason::NO_ERROR) => error.is_go_away(),
                _ => false,
            };
        let ended_connection = is_refused || !error.is_reset();
        let (failure, reach) = match error.is_library() {
            _ if is_refused => (Failure::UpstreamClosed, Reach::Unsent),
            // Another stream's response may have been what h2 could not read.
            true if ended_connection => (Failure::InvalidResponse, Reach::Unanswered),
            true => (Failure::InvalidResponse, Reach::Final),
            false => (Failure::UpstreamClosed, Reach::Unanswered),
        };
        if ended_connection {
            self.retire();
        }
        let scope = match error.reason() {
            _ if !ended_connection => ErrorScope::Request,
            Some(reason) if error.is_go_away() && reason != Reason::NO_ERROR => {
                ErrorScope::ConnectionError
            }
            _ => ErrorScope::Connection,
        };
        SendError { broken: broken_by(error, failure), reach, scope }
    }
}

fn broken_by(error: &h2::Error, failure: Failure) -> Broken {
    let reset = error.reason().filter(|_| error.is_reset() && error.is_remote());
    Broken { failure, reset: reset.map(u32::from) }
}

impl Drop for Link {
    fn drop(&mut self) {
        let is_cancelled = match &self.answer {
            Answer::Failed(_) => false,
            Answer::Awaited(..) => true,
            Answer::Coming(body) => {
                !body.has_ended() || self.body.as_ref().is_some_and(|it| it.sent == Sent::SoFar)
            }
        };
        self.connection.cancelled_streams.update(|count| count + u32::from(is_cancelled));
        if self.connection.cancelled_streams.get() >= MAX_CANCELLED_STREAMS {
            self.retire();
        }
        self.connection.streams.update(|streams| streams - 1);
        if self.connection.streams.get() == 0 {
            self.connection.last_used.set(Some(Instant::now()));
        }
    }
}

impl Source for Link {
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Result<Piece, Broken>> {
        let Answer::Coming(body) = &mut self.answer else {
            return Poll::Ready(Ok(Piece::Last(Bytes::new())));
        };
        body.poll_piece(cx).map_err(|error| broken_by(&error, Failure::ResponseCut))
    }

    fn pause(&mut self, cx: &mut Context<'_>) {
        if let Answer::Coming(body) = &mut self.answer {
            body.pause(cx);
        }
    }
}

impl Sink for Link {
    fn has_room(&self) -> bool {
        self.body.as_ref().is_some_and(Outflow::has_room)
    }

    fn push(&mut self, piece: Piece) {
        if let Some(body) = &mut self.body {
            body.push(piece);
        }
    }

    fn progress(&self) -> usize {
        self.body.as_ref().map_or(0, |body| body.bytes_sent)
    }

    fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<Sent> {
        let Some(body) = &mut self.body else { return Poll::Ready(Sent::Refused) };
        match ready!(body.poll_sent(cx)) {
            // An upstream that has answered resets the stream if it wants no more.
            Sent::SoFar if body.stream.poll_reset(cx).is_ready() => Poll::Ready(Sent::Refused),
            sent => Poll::Ready(sent),
        }
    }
}
