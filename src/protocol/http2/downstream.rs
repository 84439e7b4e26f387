//! One request of an HTTP/2 client.

use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream};
use http::{Response, StatusCode, header, response};

use super::flow::{self, ReceiveHalf, SendHalf, size_of_fields};
use crate::net;
use crate::protocol::body::{
    BodyLength, BodyPiece, BodySink, BodySource, Request, SendState, StreamError,
};
use crate::protocol::failure::Failure;
use crate::protocol::fields::expects_continue;
use crate::runtime::clock;

/// The fields that are added to a request: `Host` and the three `X-Forwarded` ones.
const ADDED_FIELDS: usize = 4;
const MAX_INTERIM_BYTES: usize = 64 << 10;
/// This is well below the size at which h2 starts to drop trailers without an error.
const MAX_TRAILER_BYTES: usize = 64 << 10;

pub(crate) struct Downstream {
    /// `None` for a request without a body.
    body: Option<ReceiveHalf>,
    response: ResponseSender,
    awaits_continue: bool,
    interim_bytes: usize,
}

enum ResponseSender {
    Head(SendResponse<Bytes>),
    Body(SendHalf),
    Closed,
}

impl Downstream {
    pub(super) fn accept(
        request: http::Request<RecvStream>,
        responder: SendResponse<Bytes>,
    ) -> Request<Self> {
        let (head, body) = request.into_parts();
        let mut head = Box::new(head);
        // h2's map has no spare room, and growing it one field at a time would rebuild it
        // repeatedly.
        let _ = head.headers.try_reserve(ADDED_FIELDS);
        let length = flow::length_of(&head.headers, &body);
        let body = (length != BodyLength::NoBody).then(|| ReceiveHalf::new(body));
        let awaits_continue = body.is_some() && expects_continue(&head.headers);
        let side = Self {
            body,
            response: ResponseSender::Head(responder),
            awaits_continue,
            interim_bytes: 0,
        };
        Request { head, sent_target: None, length, downstream: side }
    }

    pub(crate) fn poll_gone(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match &mut self.response {
            ResponseSender::Head(responder) => responder.poll_reset(cx).map(drop),
            ResponseSender::Body(body) => body.stream.poll_reset(cx).map(drop),
            ResponseSender::Closed => Poll::Ready(()),
        }
    }

    pub(crate) fn send_interim(&mut self, head: response::Parts) {
        self.interim_bytes = self.interim_bytes.saturating_add(size_of_fields(&head.headers) + 32);
        if let ResponseSender::Head(responder) = &mut self.response
            && self.interim_bytes <= MAX_INTERIM_BYTES
        {
            let _ = responder.send_informational(Response::from_parts(head, ()));
        }
    }

    pub(crate) fn send_head(&mut self, mut head: response::Parts, length: BodyLength) {
        let ResponseSender::Head(responder) = &mut self.response else { return };
        head.headers.entry(header::DATE).or_insert_with(clock::http_date);
        let sent =
            responder.send_response(Response::from_parts(head, ()), length == BodyLength::NoBody);
        self.response = sent
            .map_or(ResponseSender::Closed, |it| ResponseSender::Body(SendHalf::new(it, length)));
    }

    pub(crate) async fn abort(mut self, error: StreamError) {
        let reason = match error.reset.map(Reason::from) {
            // These would tell a client that the body is whole, or that the request had no effect.
            Some(Reason::NO_ERROR | Reason::REFUSED_STREAM) => Reason::INTERNAL_ERROR,
            Some(reason) => reason,
            None if error.failure.status().is_client_error() => Reason::CANCEL,
            None => Reason::INTERNAL_ERROR,
        };
        if error.failure != Failure::ClientClosed {
            // A reset discards the frames that h2 has not written yet, so h2 gets a turn first.
            net::next_turn().await;
        }
        match &mut self.response {
            ResponseSender::Head(responder) => responder.send_reset(reason),
            ResponseSender::Body(body) if body.sent != SendState::Complete => {
                body.stream.send_reset(reason)
            }
            _ => {}
        }
    }
}

impl BodySource for Downstream {
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Result<BodyPiece, StreamError>> {
        if std::mem::take(&mut self.awaits_continue) {
            let (mut head, ()) = Response::new(()).into_parts();
            head.status = StatusCode::CONTINUE;
            self.interim_bytes = 0;
            self.send_interim(head);
        }
        let Some(body) = &mut self.body else {
            return Poll::Ready(Ok(BodyPiece::Last(Bytes::new())));
        };
        let piece = ready!(body.poll_piece(cx)).map_err(|error| {
            match error.is_library() && error.is_reset() {
                true => Failure::BadRequest,
                false => Failure::ClientClosed,
            }
        })?;
        Poll::Ready(match &piece {
            BodyPiece::Trailers(trailers) if size_of_fields(trailers) > MAX_TRAILER_BYTES => {
                Err(Failure::HeadersTooLarge.into())
            }
            _ => Ok(piece),
        })
    }

    fn pause(&mut self, cx: &mut Context<'_>) {
        self.body.iter_mut().for_each(|body| body.pause(cx));
    }
}

impl BodySink for Downstream {
    fn has_room(&self) -> bool {
        matches!(&self.response, ResponseSender::Body(body) if body.has_room())
    }

    fn push(&mut self, piece: BodyPiece) {
        if let ResponseSender::Body(body) = &mut self.response {
            body.push(piece);
        }
    }

    fn progress(&self) -> usize {
        if let ResponseSender::Body(body) = &self.response { body.bytes_sent } else { 0 }
    }

    fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<SendState> {
        match &mut self.response {
            ResponseSender::Body(body) => body.poll_sent(cx),
            _ => Poll::Ready(SendState::Refused),
        }
    }
}
