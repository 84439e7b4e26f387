//! One request to an HTTP/1 upstream.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use http::{HeaderName, HeaderValue, Request, Response, Version};
use http::{header, request, response};
use hyper::body::Incoming;
use hyper::client::conn::http1::{Builder, Connection, SendRequest};
use hyper_util::rt::TokioIo;

use super::spares::{Kind, SpareCodecs};
use super::wire::{self, Intake, Io, Outgoing, OutgoingBody, Output, Wire};
use super::{MAX_BUFFER, encode, interim};
use crate::net::Stream;
use crate::protocol::failure::Failure;
use crate::protocol::{
    Broken, Length, MAX_FIELDS, MAX_RESPONSE_HEAD, Piece, Reach, SendError, Sending, Sent, Sink,
    Source,
};

/// More than this before a response is no longer a hint.
const MAX_INTERIM_BYTES: usize = 1 << 20;

thread_local! {
    static SPARES: SpareCodecs<Codec> = const { SpareCodecs::new() };
}

pub fn trim_spares() {
    SPARES.with(SpareCodecs::trim);
}

type Hyper = (SendRequest<OutgoingBody>, Connection<TokioIo<Io>, OutgoingBody>);
type ResponseFuture = Pin<Box<dyn Future<Output = hyper::Result<Response<Incoming>>>>>;

struct Codec {
    /// `None` once it has ended.
    hyper: Option<Hyper>,
    wire: Rc<RefCell<Wire>>,
    kind: Kind,
}

impl Codec {
    fn new(kind: Kind) -> Box<Self> {
        let wire = Rc::<RefCell<Wire>>::default();
        let handshake = Builder::new()
            .max_buf_size(MAX_BUFFER)
            .max_header_size(MAX_RESPONSE_HEAD)
            .max_headers(MAX_FIELDS)
            .preserve_header_case(kind.keeps_case)
            .title_case_headers(kind.keeps_case)
            .writev(!kind.copies_body)
            // RFC 9112, sections 5.1 and 5.2: a proxy mends these in a response.
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .handshake(TokioIo::new(Io(wire.clone())));
        let hyper = handshake.now_or_never().and_then(Result::ok);
        Box::new(Self { hyper, wire, kind })
    }

    /// Gives `None`, and lets hyper read, once there is something other than a 1xx response.
    fn poll_interim(&self, stream: &Stream) -> Poll<Result<Option<response::Parts>, SendError>> {
        let invalid = |failure| SendError::new(failure, Reach::Final);
        let next = std::task::ready!(interim::poll_next(stream)).map_err(invalid)?;
        let wire = &mut *self.wire.borrow_mut();
        let Some((head, size)) = next else {
            wire.intake = Intake::All;
            return Poll::Ready(Ok(None));
        };
        wire.read += size;
        let is_endless = wire.read > MAX_INTERIM_BYTES;
        Poll::Ready(if is_endless {
            Err(invalid(Failure::InvalidResponse))
        } else {
            Ok(Some(head))
        })
    }

    fn drive(&mut self, stream: &Stream) {
        let Some((_, connection)) = &mut self.hyper else { return };
        if wire::drive(|cx| Pin::new(&mut *connection).poll(cx)).is_ready()
            && let Some((_, connection)) = self.hyper.take()
        {
            // After a 101, what follows is the tunnel's.
            Wire::outlive(&self.wire, || stream.put_back(&connection.into_parts().read_buf));
        }
    }
}

pub struct Link {
    stream: Stream,
    /// `None` until the request is sent.
    codec: Option<Box<Codec>>,
    /// A copy of the request's head, for another attempt.
    head: Option<Box<request::Parts>>,
    answer: Answer,
    is_urgent: bool,
    /// After a response in HTTP/1.0, hyper would speak that to the next upstream.
    was_old: bool,
}

enum Answer {
    None,
    Awaited(ResponseFuture),
    Coming(Incoming),
    Whole,
}

impl Link {
    pub fn new(stream: Stream) -> Self {
        Self {
            stream,
            codec: None,
            head: None,
            answer: Answer::None,
            is_urgent: false,
            was_old: false,
        }
    }

    pub fn send_head<'a>(
        &mut self,
        mut head: Box<request::Parts>,
        added: impl IntoIterator<Item = (&'a HeaderName, &'a HeaderValue)>,
        sending: Sending,
    ) {
        let Sending { length, keeps_header_case, is_urgent } = sending;
        let kind = Kind { keeps_case: keeps_header_case, copies_body: length == Length::NoBody };
        let spare = SPARES.with(|spares| spares.take(kind));
        let codec = self.codec.insert(spare.unwrap_or_else(|| Codec::new(kind)));
        self.is_urgent = is_urgent;
        // hyper has to see an upstream that has closed before it writes to it.
        let intake = if self.stream.has_news() { Intake::All } else { Intake::Nothing };
        let mut wire = codec.wire.borrow_mut();
        wire.begin(self.stream.clone(), intake, Output::Copied);
        wire.head_end.clear();
        encode::end_head(&mut wire.head_end, added, keeps_header_case);
        drop(wire);
        self.head = Some(head.clone());

        // Left to itself, hyper drops the body of a GET whose length it does not know.
        if length == Length::Unknown {
            head.headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        head.version = Version::HTTP_11;
        let request = Request::from_parts(*head, OutgoingBody { wire: codec.wire.clone(), length });
        if let Some((sender, _)) = &mut codec.hyper {
            self.answer = Answer::Awaited(Box::pin(sender.send_request(request)));
        }
    }

    pub fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(response::Parts, Length), SendError>> {
        let (Some(codec), Answer::Awaited(response)) = (&mut self.codec, &mut self.answer) else {
            return Poll::Ready(Err(SendError::new(Failure::UpstreamClosed, Reach::Unsent)));
        };
        self.stream.attend(cx);
        if matches!(codec.wire.borrow().intake, Intake::Nothing) && codec.hyper.is_some() {
            if codec.wire.borrow().has_output() {
                codec.drive(&self.stream);
            }
            if std::mem::take(&mut self.is_urgent) {
                let _ = self.stream.poll_drain();
            }
            if codec.hyper.is_some()
                && let Some(interim) = std::task::ready!(codec.poll_interim(&self.stream))?
            {
                return Poll::Ready(Ok((interim, Length::NoBody)));
            }
        }
        codec.drive(&self.stream);
        let response = std::task::ready!(wire::drive(|cx| response.as_mut().poll(cx)));
        let (head, body) =
            response.map_err(|error| diagnose(&error, &codec.wire.borrow()))?.into_parts();
        let length = wire::length_of(&body);
        self.was_old = head.version != Version::HTTP_11;
        self.answer = if length == Length::NoBody { Answer::Whole } else { Answer::Coming(body) };
        Poll::Ready(Ok((head, length)))
    }

    pub fn take_head(&mut self) -> Option<Box<request::Parts>> {
        self.head.take()
    }

    pub fn into_tunnel(mut self) -> Option<Stream> {
        let codec = self.codec.as_mut()?;
        codec.drive(&self.stream);
        codec.hyper.is_none().then_some(self.stream)
    }

    /// The connection, if the exchange is over on both sides and it can take another.
    pub fn into_idle(self) -> Option<Stream> {
        let mut codec = self.codec.filter(|_| matches!(self.answer, Answer::Whole))?;
        let is_ready = |codec: &Codec| codec.hyper.as_ref().is_some_and(|(it, _)| it.is_ready());
        if !is_ready(&codec) {
            codec.drive(&self.stream);
        }
        // hyper is ready for another request even while the last one's end is still going out.
        if !is_ready(&codec) || codec.wire.borrow().sent() != Poll::Ready(Sent::Whole) {
            return None;
        }
        let (moved, kind) = (codec.wire.borrow_mut().end(), codec.kind);
        if !self.was_old {
            SPARES.with(|spares| spares.keep(codec, kind, moved));
        }
        Some(self.stream)
    }
}

fn diagnose(error: &hyper::Error, wire: &Wire) -> SendError {
    let (failure, reach) = match (wire.written, wire.read) {
        (0, _) => (Failure::UpstreamClosed, Reach::Unsent),
        (_, 0) => (Failure::UpstreamClosed, Reach::Unanswered),
        _ if error.is_parse() => (Failure::InvalidResponse, Reach::Final),
        _ => (Failure::ResponseCut, Reach::Final),
    };
    SendError { broken: failure.into(), reach, ended_connection: true }
}

impl Source for Link {
    fn poll_piece(&mut self, _: &mut Context<'_>) -> Poll<Result<Piece, Broken>> {
        let (Some(codec), Answer::Coming(body)) = (&mut self.codec, &mut self.answer) else {
            return Poll::Ready(Ok(Piece::Last(bytes::Bytes::new())));
        };
        let mut taken = wire::take_piece(body);
        if taken.is_pending() {
            codec.drive(&self.stream);
            taken = wire::take_piece(body);
        }
        let piece = std::task::ready!(taken).map_err(|_| Failure::ResponseCut)?;
        if piece.is_end() {
            self.answer = Answer::Whole;
        }
        Poll::Ready(Ok(piece))
    }

    fn pause(&mut self, _: &mut Context<'_>) {}
}

impl Sink for Link {
    fn has_room(&self) -> bool {
        self.codec.as_ref().is_some_and(|codec| codec.wire.borrow().has_room())
    }

    fn push(&mut self, piece: Piece) {
        if let Some(codec) = &self.codec {
            codec.wire.borrow_mut().outgoing = Outgoing::Waiting(piece);
        }
    }

    fn progress(&self) -> usize {
        self.codec.as_ref().map_or(0, |codec| codec.wire.borrow().written)
    }

    fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<Sent> {
        let Some(codec) = &mut self.codec else { return Poll::Ready(Sent::Refused) };
        if codec.wire.borrow().has_output() {
            self.stream.attend(cx);
            codec.drive(&self.stream);
        }
        codec.wire.borrow().poll_sent(&self.stream)
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use tokio::net::UnixStream;

    use super::*;
    use crate::net::{Socket, Transport};

    #[test]
    fn a_long_upload_is_not_whole_while_its_end_is_in_the_outbox() {
        crate::net::runtime().unwrap().block_on(async {
            let (near, _far) = UnixStream::pair().unwrap();
            socket2::SockRef::from(&near).set_send_buffer_size(1).unwrap();
            let mut link = Link::new(Stream::new(Transport::Plain(Socket::Unix(near))));
            let length = Length::Known(48_000);
            let sending = Sending { length, keeps_header_case: false, is_urgent: false };
            link.send_head(Request::post("/").body(()).unwrap().into_parts().0.into(), [], sending);
            for _ in 0..3 {
                assert!(poll_fn(|cx| link.poll_sent(cx)).await == Sent::SoFar);
                link.push(Piece::Data(vec![0; 16_000].into()));
            }
            assert!(poll_fn(|cx| Poll::Ready(link.poll_sent(cx))).await.is_pending());
        });
    }
}
