//! One request of an HTTP/1 client.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{HeaderValue, Response, Version, header, request, response};
use hyper::body::Incoming;
use hyper::server::conn::http1::{Builder, Connection};
use hyper::service::Service;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::spares::{Kind, SpareCodecs};
use super::wire::{self, Intake, Io, Outgoing, OutgoingBody, Output, Wire};
use super::{Head, MAX_BUFFER, encode_head, target};
use crate::net::{Hangup, Stream};
use crate::protocol::failure::Failure;
use crate::protocol::fields::has_item;
use crate::protocol::{self, Broken, Fate, Length, MAX_FIELDS, Piece, Request, Sent, Sink, Source};

/// Up to here hyper parses a head without allocating, and a spare will do.
const MAX_USUAL_FIELDS: u16 = 100;
const MAX_INTERIM_BYTES: usize = 64 << 10;

thread_local! {
    static SPARES: SpareCodecs<Codec> = const { SpareCodecs::new() };
}

pub fn trim_spares() {
    SPARES.with(SpareCodecs::trim);
}

/// A listener's settings for HTTP/1.
#[derive(Clone, Copy)]
pub struct Manners {
    pub keeps_header_case: bool,
    pub allows_half_close: bool,
}

impl Manners {
    fn kind(self) -> Kind {
        Kind { keeps_case: self.keeps_header_case, copies_body: false }
    }
}

struct Codec {
    /// `None` once it has ended.
    hyper: Option<Connection<TokioIo<Io>, Counter>>,
    wire: Rc<RefCell<Wire>>,
    desk: Rc<Desk>,
    is_usual: bool,
}

/// Where hyper leaves a request and finds its response.
#[derive(Default)]
struct Desk {
    request: Cell<Option<(Box<request::Parts>, Incoming)>>,
    response: RefCell<Option<Response<OutgoingBody>>>,
}

/// hyper's side of the desk: its service, and that service's future.
struct Counter(Rc<Desk>);

impl Service<http::Request<Incoming>> for Counter {
    type Response = Response<OutgoingBody>;
    type Error = Infallible;
    type Future = Self;

    fn call(&self, request: http::Request<Incoming>) -> Self {
        let (head, body) = request.into_parts();
        self.0.request.set(Some((Box::new(head), body)));
        Self(self.0.clone())
    }
}

impl Future for Counter {
    type Output = Result<Response<OutgoingBody>, Infallible>;

    fn poll(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Self::Output> {
        // Looking first saves moving a large nothing.
        if self.0.response.borrow().is_none() {
            return Poll::Pending;
        }
        self.0.response.take().map_or(Poll::Pending, |response| Poll::Ready(Ok(response)))
    }
}

impl Codec {
    fn new(keeps_case: bool, is_usual: bool) -> Box<Self> {
        let (wire, desk): (Rc<RefCell<Wire>>, Rc<Desk>) = Default::default();
        let mut builder = Builder::new();
        // The size of a head, its time and the client's leaving are judged outside.
        builder.header_read_timeout(None).half_close(true).max_buf_size(MAX_BUFFER);
        builder.preserve_header_case(keeps_case).title_case_headers(keeps_case);
        if !is_usual {
            builder.max_headers(MAX_FIELDS).max_buf_size(4 << 20);
        }
        let hyper = builder.serve_connection(TokioIo::new(Io(wire.clone())), Counter(desk.clone()));
        Box::new(Self { hyper: Some(hyper), wire, desk, is_usual })
    }

    fn drive(&mut self) -> hyper::Result<()> {
        let Some(hyper) = &mut self.hyper else { return Ok(()) };
        let Poll::Ready(result) = wire::drive(|cx| Pin::new(&mut *hyper).poll(cx)) else {
            return Ok(());
        };
        Wire::outlive(&self.wire, || self.hyper = None);
        result
    }
}

pub struct Downstream {
    codec: Box<Codec>,
    stream: Stream,
    manners: Manners,
    version: Version,
    /// `None` once it has ended.
    body: Option<Incoming>,
    /// What hyper may read of the body, while it is being asked for a piece.
    intake: Intake,
    after: After,
    /// Only the connection's close ends the response's body.
    is_close_delimited: bool,
}

/// What comes after the response.
#[derive(Clone, Copy, PartialEq)]
enum After {
    /// Another request, if hyper is still there.
    AsHyperSays,
    /// Another request. Had hyper stayed until a chunked body ended after its response, it would
    /// have read on into that request, so it is made to end with the body.
    NextRequest,
    Close,
}

/// Parses the head that is at the start of `stream`'s inbox.
pub fn read_request(stream: &Stream, head: Head, manners: Manners) -> Result<Request, Failure> {
    let (head_bytes, sent_target) = mend_target(stream, head);
    let is_usual = head.fields <= MAX_USUAL_FIELDS && head_bytes < MAX_BUFFER;
    let spare = is_usual.then(|| SPARES.with(|spares| spares.take(manners.kind())));
    let mut codec =
        spare.flatten().unwrap_or_else(|| Codec::new(manners.keeps_header_case, is_usual));
    let intake = Intake::Exactly(head_bytes as u64);
    codec.wire.borrow_mut().begin(stream.clone(), intake, Output::Dropped);
    let driven = codec.drive();
    let Some((mut parts, body)) = codec.desk.request.take() else {
        let is_too_large = driven.is_err_and(|error| error.is_parse_too_large());
        return Err(if is_too_large { Failure::HeadersTooLarge } else { Failure::BadRequest });
    };
    codec.wire.borrow_mut().output = Output::Flowing;

    if !parts.extensions.is_empty() {
        parts.extensions.remove::<OnUpgrade>();
    }
    let length = wire::length_of(&body);
    let (intake, after) = match length {
        Length::NoBody => (Intake::Nothing, After::AsHyperSays),
        Length::Known(length) => (Intake::Exactly(length), After::AsHyperSays),
        Length::Unknown => (Intake::Chunks(Default::default()), after_chunks(&parts, head)),
    };
    let downstream = protocol::Downstream::Http1(Downstream {
        codec,
        stream: stream.clone(),
        manners,
        version: parts.version,
        body: (length != Length::NoBody).then_some(body),
        intake,
        after,
        is_close_delimited: false,
    });
    Ok(Request { head: parts, sent_target, length, downstream })
}

/// Gives the head's new size, and the target as it was if it had to change.
fn mend_target(stream: &Stream, head: Head) -> (usize, Option<Bytes>) {
    let found = match target::may_need_mending(&stream.unread(), head.first_line_bytes as usize) {
        true => target::mend(&stream.unread()[..head.first_line_bytes as usize]),
        false => None,
    };
    let Some((range, mended)) = found else { return (head.bytes as usize, None) };
    let start = Bytes::copy_from_slice(&stream.unread()[..range.end]);
    stream.consume(range.end);
    stream.put_back(&[&start[..range.start], &mended].concat());
    (head.bytes as usize + mended.len() - range.len(), Some(start.slice(range)))
}

/// RFC 9112, section 6.1: a request with both a length and chunks is its connection's last.
fn after_chunks(request: &request::Parts, head: Head) -> After {
    let mut options = request.headers.get_all(header::CONNECTION).iter();
    match head.states_length || options.any(|options| has_item(options, "close")) {
        true => After::Close,
        false => After::AsHyperSays,
    }
}

impl Downstream {
    pub fn poll_gone(&mut self, _: &mut Context<'_>) -> Poll<()> {
        // A client that has its response may well close behind the last of its upload.
        let is_answered = matches!(self.codec.wire.borrow().outgoing, Outgoing::Ended);
        let tolerated = self.manners.allows_half_close || is_answered;
        self.stream.poll_hangup(tolerated.then_some(Hangup::Finished))
    }

    pub fn send_interim(&mut self, head: response::Parts) {
        let encoded = encode_head(head.status, &head.headers, self.manners.keeps_header_case);
        let wire = &mut *self.codec.wire.borrow_mut();
        let has_room = wire.has_room() && wire.written + encoded.len() <= MAX_INTERIM_BYTES;
        if has_room && self.version == Version::HTTP_11 {
            wire.written += encoded.len();
            self.stream.queue(&encoded);
        }
    }

    pub fn send_head(&mut self, mut head: response::Parts, length: Length, is_last: bool) {
        // hyper closes after an HTTP/1.0 response, as it must when nothing else ends the body.
        self.is_close_delimited = self.version == Version::HTTP_10 && length == Length::Unknown;
        head.version = if self.is_close_delimited { Version::HTTP_10 } else { Version::HTTP_11 };
        if is_last {
            head.headers.insert(header::CONNECTION, const { HeaderValue::from_static("close") });
            self.after = After::Close;
        }
        let body = OutgoingBody { wire: self.codec.wire.clone(), length };
        *self.codec.desk.response.borrow_mut() = Some(Response::from_parts(head, body));
    }

    pub fn may_stay_open(&self) -> bool {
        match self.after {
            After::AsHyperSays => self.codec.hyper.is_some(),
            after => after == After::NextRequest,
        }
    }

    pub fn take_tunnel(&mut self) -> Stream {
        (self.codec.hyper, self.after) = (None, After::Close);
        self.stream.clone()
    }

    pub fn finish(self) -> Fate {
        let is_read = self.body.is_none() && !matches!(self.intake, Intake::Over);
        if !(is_read && self.may_stay_open()) {
            return if is_read { Fate::Close } else { Fate::Linger };
        }
        if self.codec.hyper.is_some() && self.codec.is_usual {
            let moved = self.codec.wire.borrow_mut().end();
            SPARES.with(|spares| spares.keep(self.codec, self.manners.kind(), moved));
        }
        Fate::KeepOpen
    }

    pub async fn abort(mut self, broken: Broken) -> Fate {
        self.drive();
        let sent = self.codec.wire.borrow().sent();
        match sent {
            Poll::Ready(Sent::Whole) => Fate::Linger,
            Poll::Ready(Sent::SoFar) if !self.is_close_delimited => Fate::Drop,
            _ if broken.failure == Failure::ClientClosed && !self.is_close_delimited => Fate::Drop,
            _ => {
                self.stream.reset_on_close();
                Fate::Drop
            }
        }
    }

    fn has_output(&self) -> bool {
        self.codec.desk.response.borrow().is_some() || self.codec.wire.borrow().has_output()
    }

    fn drive(&mut self) {
        // What went wrong shows in the body or on the wire.
        let _ = self.codec.drive();
        if let (Intake::Chunks(_), Some(_)) = (self.intake, &self.body)
            && self.after == After::AsHyperSays
            && matches!(self.codec.wire.borrow().outgoing, Outgoing::Ended)
            && let Some(hyper) = &mut self.codec.hyper
        {
            Pin::new(hyper).graceful_shutdown();
            self.after = After::NextRequest;
        }
    }
}

impl Source for Downstream {
    fn poll_piece(&mut self, _: &mut Context<'_>) -> Poll<Result<Piece, Broken>> {
        let take = |body: &mut Option<Incoming>| match body {
            Some(body) => wire::take_piece(body),
            None => Poll::Ready(Ok(Piece::Last(Bytes::new()))),
        };
        let mut taken = take(&mut self.body);
        if taken.is_pending() {
            // Apart from the read, so that hyper is told to end before it can see the body's end.
            if matches!(self.intake, Intake::Chunks(_)) && self.has_output() {
                self.drive();
            }
            self.codec.wire.borrow_mut().intake = self.intake;
            self.drive();
            self.intake = std::mem::take(&mut self.codec.wire.borrow_mut().intake);
            taken = take(&mut self.body);
        }
        taken.map(|taken| match taken {
            Ok(piece) => {
                if piece.is_end() {
                    (self.body, self.intake) = (None, Intake::Nothing);
                }
                Ok(piece)
            }
            Err(_) if matches!(self.intake, Intake::Over) => Err(Failure::ClientClosed.into()),
            Err(_) => Err(Failure::BadRequest.into()),
        })
    }

    fn pause(&mut self, _: &mut Context<'_>) {}
}

impl Sink for Downstream {
    fn has_room(&self) -> bool {
        self.codec.wire.borrow().has_room()
    }

    fn push(&mut self, piece: Piece) {
        self.codec.wire.borrow_mut().outgoing = Outgoing::Waiting(piece);
    }

    fn progress(&self) -> usize {
        self.codec.wire.borrow().written
    }

    fn poll_sent(&mut self, _: &mut Context<'_>) -> Poll<Sent> {
        if self.has_output() {
            self.drive();
        }
        self.codec.wire.borrow().poll_sent(&self.stream)
    }
}
