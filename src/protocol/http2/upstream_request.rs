//! One request to an HTTP/2 upstream.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::Reason;
use h2::client::ResponseFuture;
use http::uri::{self, Authority};
use http::{HeaderMap, Request, Uri, Version, header, request};
use tokio::time::Instant;

use super::flow::{self, ReceiveHalf, SendHalf, size_of_fields};
use super::upstream_connection::UpstreamConnection;
use crate::protocol::body::{BodyLength, BodyPiece, BodySink, BodySource, SendState, StreamError};
use crate::protocol::failure::Failure;
use crate::protocol::fields::MAX_RESPONSE_HEAD;
use crate::protocol::send::{Delivery, ErrorScope, ResponseHead, SendError, SendOptions};

/// An upstream that sends more 1xx responses than this is taken to be broken.
const MAX_INTERIM_RESPONSES: u16 = 10_000;

/// Servers take many resets for an attack and end the connection, with every other client's
/// streams. So a connection takes no new requests once this many were cancelled on it.
const MAX_CANCELLED_STREAMS: u32 = 16;

/// Half of the smallest window that a connection starts with. Once its open streams have uploaded
/// more, even a short body waits for room, so that a window that is used up is noticed.
const SURE_WINDOW: usize = 32 << 10;

pub(crate) struct UpstreamRequest {
    connection: Rc<UpstreamConnection>,
    body: Option<SendHalf>,
    waits_for_window: bool,
    response: ResponseState,
}

enum ResponseState {
    Failed(SendError),
    /// The number counts the 1xx responses so far.
    Awaited(ResponseFuture, u16),
    Coming(ReceiveHalf),
}

impl UpstreamRequest {
    pub(crate) fn new(connection: Rc<UpstreamConnection>) -> Self {
        connection.streams.update(|streams| streams + 1);
        let unsent = SendError::of_connection(Failure::UpstreamClosed, Delivery::NotSent);
        Self {
            connection,
            body: None,
            waits_for_window: false,
            response: ResponseState::Failed(unsent),
        }
    }

    pub(crate) fn send_head(
        &mut self,
        mut head: request::Parts,
        SendOptions { length, .. }: SendOptions,
    ) {
        let mut uri = uri::Parts::from(head.uri);
        uri.scheme = Some(self.connection.scheme.clone());
        let host = head.headers.remove(header::HOST);
        uri.authority = host.and_then(|host| Authority::try_from(host.as_bytes()).ok());
        let Ok(uri) = Uri::from_parts(uri) else {
            // Any host put in its place would be one that the routes have not seen.
            self.response =
                ResponseState::Failed(SendError::new(Failure::BadHost, Delivery::Final));
            return;
        };
        head.uri = uri;
        head.version = Version::HTTP_2;

        let request = Request::from_parts(head, ());
        match self.connection.sender.clone().send_request(request, length == BodyLength::NoBody) {
            Ok((response, body)) => {
                self.connection.status.note_request();
                self.body = Some(match self.connection.uploaded.get() < SURE_WINDOW {
                    true => SendHalf::with_head(body, length),
                    false => SendHalf::new(body, length),
                });
                self.response = ResponseState::Awaited(response, 0);
            }
            Err(_) => self.retire(),
        }
    }

    pub(crate) fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<ResponseHead, SendError>> {
        let invalid = SendError::new(Failure::InvalidResponse, Delivery::Final);
        let (response, interim_count) = match &mut self.response {
            ResponseState::Awaited(response, count @ ..MAX_INTERIM_RESPONSES) => (response, count),
            ResponseState::Failed(error) => return Poll::Ready(Err(*error)),
            _ => return Poll::Ready(Err(invalid)),
        };
        let answered = match ready!(response.poll_informational(cx)) {
            Some(Ok(interim)) if interim.status() == 101 || is_too_large(interim.headers()) => {
                return Poll::Ready(Err(invalid));
            }
            Some(Ok(interim)) => {
                *interim_count += 1;
                return Poll::Ready(Ok(ResponseHead {
                    head: interim.into_parts().0,
                    length: BodyLength::NoBody,
                }));
            }
            Some(Err(error)) => Err(error),
            None => ready!(Pin::new(response).poll(cx)),
        };
        let answered = match answered {
            Ok(response) if is_too_large(response.headers()) => Err(invalid),
            answered => answered.map_err(|error| self.diagnose(&error)),
        };
        let (head, body) = answered
            .inspect_err(|error| self.response = ResponseState::Failed(*error))?
            .into_parts();
        let length = flow::length_of(&head.headers, &body);
        self.response = ResponseState::Coming(ReceiveHalf::new(body));
        Poll::Ready(Ok(ResponseHead { head, length }))
    }

    /// Opens no more streams on this connection.
    pub(crate) fn retire(&self) {
        self.connection.status.is_retired.set(true);
    }

    fn diagnose(&self, error: &h2::Error) -> SendError {
        // RFC 9113, section 8.7: these promise that the request was not processed.
        let is_refused = error.is_remote()
            && match error.reason() {
                Some(Reason::REFUSED_STREAM) => error.is_reset(),
                Some(Reason::NO_ERROR) => error.is_go_away(),
                _ => false,
            };
        // Node.js resets every new stream with this code while its connection buffers too much
        // for one slow reader.
        let is_overloaded = error.is_remote() && error.reason() == Some(Reason::ENHANCE_YOUR_CALM);
        let ended_connection = is_refused || is_overloaded || !error.is_reset();
        let (failure, delivery) = match error.is_library() {
            _ if is_refused => (Failure::UpstreamClosed, Delivery::NotSent),
            // The invalid frame that ended the connection may belong to another request.
            true if ended_connection => (Failure::InvalidResponse, Delivery::Unanswered),
            true => (Failure::InvalidResponse, Delivery::Final),
            false => (Failure::UpstreamClosed, Delivery::Unanswered),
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
        SendError { error: stream_error(error, failure), delivery, scope }
    }
}

fn is_too_large(fields: &HeaderMap) -> bool {
    size_of_fields(fields) > MAX_RESPONSE_HEAD
}

fn stream_error(error: &h2::Error, failure: Failure) -> StreamError {
    let reset = error.reason().filter(|_| error.is_reset() && error.is_remote());
    StreamError { failure, reset: reset.map(u32::from) }
}

impl Drop for UpstreamRequest {
    fn drop(&mut self) {
        let is_cancelled = match &self.response {
            // h2 resets the stream of a response that it cannot read.
            ResponseState::Failed(failed) => failed.error.failure == Failure::InvalidResponse,
            ResponseState::Awaited(..) => true,
            ResponseState::Coming(body) => {
                !body.has_ended()
                    || self.body.as_ref().is_some_and(|it| it.sent == SendState::Partial)
            }
        };
        self.connection.cancelled_streams.update(|count| count + u32::from(is_cancelled));
        if self.connection.cancelled_streams.get() >= MAX_CANCELLED_STREAMS {
            self.retire();
        }
        self.connection.uploaded.update(|total| total.wrapping_sub(self.progress()));
        self.connection.streams.update(|streams| streams - 1);
        if self.connection.streams.get() == 0 {
            self.connection.last_used.set(Some(Instant::now()));
        }
    }
}

impl BodySource for UpstreamRequest {
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Result<BodyPiece, StreamError>> {
        let ResponseState::Coming(body) = &mut self.response else {
            return Poll::Ready(Ok(BodyPiece::Last(Bytes::new())));
        };
        Poll::Ready(match ready!(body.poll_piece(cx)) {
            Ok(BodyPiece::Trailers(trailers)) if is_too_large(&trailers) => {
                Err(Failure::ResponseCut.into())
            }
            piece => piece.map_err(|error| stream_error(&error, Failure::ResponseCut)),
        })
    }

    fn pause(&mut self, cx: &mut Context<'_>) {
        if let ResponseState::Coming(body) = &mut self.response {
            body.pause(cx);
        }
    }
}

impl BodySink for UpstreamRequest {
    fn has_room(&self) -> bool {
        self.body.as_ref().is_some_and(SendHalf::has_room)
    }

    fn push(&mut self, piece: BodyPiece) {
        if let Some(body) = &mut self.body {
            body.push(piece);
        }
    }

    fn progress(&self) -> usize {
        self.body.as_ref().map_or(0, |body| body.bytes_sent)
    }

    fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<SendState> {
        let Some(body) = &mut self.body else { return Poll::Ready(SendState::Refused) };
        let (sent_before, stalled_since) =
            (body.bytes_sent, &self.connection.uploads_stalled_since);
        let sent = body.poll_sent(cx);
        let newly_sent = body.bytes_sent.wrapping_sub(sent_before);
        self.connection.uploaded.update(|total| total.wrapping_add(newly_sent));
        if self.waits_for_window && newly_sent > 0 {
            stalled_since.set(None);
        }
        self.waits_for_window = sent.is_pending();
        if self.waits_for_window {
            stalled_since.update(|since| since.or_else(|| Some(Instant::now())));
        }
        match ready!(sent) {
            // An upstream that has answered resets the stream if it wants no more.
            SendState::Partial if body.stream.poll_reset(cx).is_ready() => {
                Poll::Ready(SendState::Refused)
            }
            sent => Poll::Ready(sent),
        }
    }
}
