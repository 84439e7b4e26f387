//! One request of an HTTP/2 client.

use std::task::{Context, Poll};

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream};
use http::{Response, StatusCode, header, response};

use super::flow::{self, Inflow, Outflow};
use crate::net;
use crate::protocol::body::{Broken, Length, Piece, Request, Sent, Sink, Source};
use crate::protocol::failure::Failure;
use crate::protocol::fields::expects_continue;
use crate::runtime::clock;

/// `Host` and the three `X-Forwarded` fields.
const ADDED_FIELDS: usize = 4;
const MAX_INTERIM_BYTES: usize = 64 << 10;

pub struct Downstream {
    /// `None` for a request without one.
    body: Option<Inflow>,
    answer: Answer,
    awaits_continue: bool,
    interim_bytes: usize,
}

enum Answer {
    Owed(SendResponse<Bytes>),
    Begun(Outflow),
    Impossible,
}

impl Downstream {
    pub(super) fn accept(
        request: http::Request<RecvStream>,
        responder: SendResponse<Bytes>,
    ) -> Request<Self> {
        let (head, body) = request.into_parts();
        let mut head = Box::new(head);
        // h2 leaves no room, and a map that grows a field at a time is rebuilt for most of them.
        let _ = head.headers.try_reserve(ADDED_FIELDS);
        let length = flow::length_of(&head.headers, &body);
        let body = (length != Length::NoBody).then(|| Inflow::new(body));
        let awaits_continue = body.is_some() && expects_continue(&head.headers);
        let side =
            Self { body, answer: Answer::Owed(responder), awaits_continue, interim_bytes: 0 };
        Request { head, sent_target: None, length, downstream: side }
    }

    pub fn poll_gone(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match &mut self.answer {
            Answer::Owed(responder) => responder.poll_reset(cx).map(drop),
            Answer::Begun(outflow) => outflow.stream.poll_reset(cx).map(drop),
            Answer::Impossible => Poll::Ready(()),
        }
    }

    pub fn send_interim(&mut self, head: response::Parts) {
        let sizes = head.headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 32);
        self.interim_bytes = self.interim_bytes.saturating_add(sizes.sum::<usize>() + 32);
        if let Answer::Owed(responder) = &mut self.answer
            && self.interim_bytes <= MAX_INTERIM_BYTES
        {
            let _ = responder.send_informational(Response::from_parts(head, ()));
        }
    }

    pub fn send_head(&mut self, mut head: response::Parts, length: Length) {
        let Answer::Owed(responder) = &mut self.answer else { return };
        head.headers.entry(header::DATE).or_insert_with(clock::http_date);
        let sent =
            responder.send_response(Response::from_parts(head, ()), length == Length::NoBody);
        self.answer = sent.map_or(Answer::Impossible, |it| Answer::Begun(Outflow::new(it, length)));
    }

    pub async fn abort(mut self, broken: Broken) {
        let reason = match broken.reset.map(Reason::from) {
            // These would tell a client that the body is whole, or that the request had no effect.
            Some(Reason::NO_ERROR | Reason::REFUSED_STREAM) => Reason::INTERNAL_ERROR,
            Some(reason) => reason,
            None if broken.failure.status().is_client_error() => Reason::CANCEL,
            None => Reason::INTERNAL_ERROR,
        };
        if broken.failure != Failure::ClientClosed {
            // A reset drops what h2 has yet to write.
            net::next_turn().await;
        }
        match &mut self.answer {
            Answer::Owed(responder) => responder.send_reset(reason),
            Answer::Begun(outflow) if outflow.sent != Sent::Whole => {
                outflow.stream.send_reset(reason)
            }
            _ => {}
        }
    }
}

impl Source for Downstream {
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Result<Piece, Broken>> {
        if std::mem::take(&mut self.awaits_continue) {
            let (mut head, ()) = Response::new(()).into_parts();
            head.status = StatusCode::CONTINUE;
            self.interim_bytes = 0;
            self.send_interim(head);
        }
        let Some(body) = &mut self.body else { return Poll::Ready(Ok(Piece::Last(Bytes::new()))) };
        body.poll_piece(cx).map_err(|error| match error.is_library() && error.is_reset() {
            true => Failure::BadRequest.into(),
            false => Failure::ClientClosed.into(),
        })
    }

    fn pause(&mut self, cx: &mut Context<'_>) {
        self.body.iter_mut().for_each(|body| body.pause(cx));
    }
}

impl Sink for Downstream {
    fn has_room(&self) -> bool {
        matches!(&self.answer, Answer::Begun(outflow) if outflow.has_room())
    }

    fn push(&mut self, piece: Piece) {
        if let Answer::Begun(outflow) = &mut self.answer {
            outflow.push(piece);
        }
    }

    fn progress(&self) -> usize {
        if let Answer::Begun(outflow) = &self.answer { outflow.bytes_sent } else { 0 }
    }

    fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<Sent> {
        match &mut self.answer {
            Answer::Begun(outflow) => outflow.poll_sent(cx),
            _ => Poll::Ready(Sent::Refused),
        }
    }
}
