//! One request of an HTTP/1 client.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{HeaderValue, Response, Version, header, request, response};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;

use super::codec_io::{IoState, MAX_BUFFER, Outgoing, OutgoingBody, ReadMode, WriteState};
use super::encode::encode_head;
use super::head::ScannedHead;
use super::server_codec::{AfterExchange, CodecSettings, ServerCodec};
use super::{polling, target};
use crate::net::{BufferedSocket, Hangup};
use crate::protocol::body::{
    BodyLength, BodyPiece, BodySink, BodySource, Request, SendState, StreamError,
};
use crate::protocol::failure::Failure;
use crate::protocol::fields::has_item;

/// hyper's default limit, up to which it parses a head without allocating.
const MAX_USUAL_FIELDS: u16 = 100;
const MAX_INTERIM_BYTES: usize = 64 << 10;
/// For a chunked body's padding, extensions and trailers together.
const MAX_BODY_OVERHEAD: usize = 64 << 10;

/// A listener's settings for HTTP/1.
#[derive(Clone, Copy)]
pub(crate) struct Http1Options {
    pub keeps_header_case: bool,
    pub allows_half_close: bool,
}

pub(crate) struct Downstream {
    codec: Box<ServerCodec>,
    allows_half_close: bool,
    version: Version,
    /// `None` once it has ended.
    body: Option<Incoming>,
    /// What hyper may read of the body. It gets this only while it is being asked for a piece.
    read_mode: ReadMode,
    persistence: Persistence,
    /// Nothing but the connection's close marks the end of the response's body.
    is_close_delimited: bool,
}

/// Whether the connection takes another request.
#[derive(Clone, Copy, PartialEq)]
enum Persistence {
    /// Yes, unless hyper has ended.
    AsHyperSays,
    /// Yes, but this codec was told to shut down. When a chunked body ends after its response,
    /// hyper would otherwise read on into the next request.
    WithNewCodec,
    No,
}

/// Parses the head that is at the start of `socket`'s read buffer. `codec` is the one that the
/// connection's last exchange gave back.
pub(crate) fn read_request(
    socket: &BufferedSocket,
    codec: Option<Box<ServerCodec>>,
    mut head: ScannedHead,
    options: Http1Options,
) -> Result<Request<Downstream>, Failure> {
    let sent_target = escape_target(socket, &mut head);
    let settings = CodecSettings {
        keeps_header_case: options.keeps_header_case,
        takes_large_head: head.fields > MAX_USUAL_FIELDS || head.bytes as usize >= MAX_BUFFER,
    };
    let mut codec = codec
        .filter(|codec| codec.settings == settings)
        .unwrap_or_else(|| ServerCodec::new(socket.clone(), settings));
    *codec.io.state() = IoState::new(ReadMode::Exactly(head.bytes.into()), WriteState::Discarding);
    let driven = codec.drive();
    let Some((mut parts, body)) = codec.slot.request.take() else {
        let is_too_large = driven.is_err_and(|error| error.is_parse_too_large());
        return Err(if is_too_large { Failure::HeadersTooLarge } else { Failure::BadRequest });
    };
    codec.io.state().write_state = WriteState::Flowing;

    if !parts.extensions.is_empty() {
        parts.extensions.remove::<OnUpgrade>();
    }
    let length = polling::length_of(&body);
    let read_mode = match length {
        BodyLength::NoBody => ReadMode::Nothing,
        BodyLength::Known(length) => ReadMode::Exactly(length),
        BodyLength::Unknown => {
            codec.io.state().limit_overhead(MAX_BODY_OVERHEAD);
            ReadMode::Chunks(Default::default())
        }
    };
    let is_last = length == BodyLength::Unknown && is_last_chunked_request(&parts, head);
    let downstream = Downstream {
        codec,
        allows_half_close: options.allows_half_close,
        version: parts.version,
        body: (length != BodyLength::NoBody).then_some(body),
        read_mode,
        persistence: if is_last { Persistence::No } else { Persistence::AsHyperSays },
        is_close_delimited: false,
    };
    Ok(Request { head: parts, sent_target, length, downstream })
}

/// Percent-encodes what would make hyper refuse the target, and returns the target as it was sent.
/// `None` if nothing had to change.
fn escape_target(socket: &BufferedSocket, head: &mut ScannedHead) -> Option<Bytes> {
    let line_bytes = head.first_line_bytes as usize;
    if !target::may_need_escaping(&socket.unread(), line_bytes) {
        return None;
    }
    let (range, escaped) = target::escape(&socket.unread()[..line_bytes])?;
    let start = Bytes::copy_from_slice(&socket.unread()[..range.end]);
    socket.consume(range.end);
    socket.put_back(&[&start[..range.start], &escaped].concat());
    head.bytes += (escaped.len() - range.len()) as u32;
    Some(start.slice(range))
}

/// RFC 9112, section 6.1: a request with both a length and chunks is its connection's last.
fn is_last_chunked_request(request: &request::Parts, head: ScannedHead) -> bool {
    let mut options = request.headers.get_all(header::CONNECTION).iter();
    head.states_length || options.any(|options| has_item(options, "close"))
}

impl Downstream {
    pub(crate) fn poll_gone(&mut self, _: &mut Context<'_>) -> Poll<()> {
        // A client that has its response may close right behind the last byte of its upload.
        let tolerates_end = self.allows_half_close || self.has_responded();
        self.codec.io.socket().poll_hangup(tolerates_end.then_some(Hangup::Finished))
    }

    pub(crate) fn send_interim(&mut self, head: response::Parts) {
        let encoded =
            encode_head(head.status, &head.headers, self.codec.settings.keeps_header_case);
        let mut io = self.codec.io.state();
        let has_room = io.has_room() && io.bytes_written + encoded.len() <= MAX_INTERIM_BYTES;
        if has_room && self.version == Version::HTTP_11 {
            io.bytes_written += encoded.len();
            self.codec.io.socket().queue(&encoded);
        }
    }

    pub(crate) fn send_head(
        &mut self,
        mut head: response::Parts,
        length: BodyLength,
        is_last: bool,
    ) {
        self.is_close_delimited = self.version == Version::HTTP_10 && length == BodyLength::Unknown;
        // hyper closes after an HTTP/1.0 response, as it must when nothing else ends the body.
        head.version = if self.is_close_delimited { Version::HTTP_10 } else { Version::HTTP_11 };
        if self.is_close_delimited {
            self.codec.io.socket().set_reset_unless_shut_down(true);
        }
        if is_last {
            head.headers.insert(header::CONNECTION, const { HeaderValue::from_static("close") });
            self.persistence = Persistence::No;
        }
        let body = OutgoingBody { io: self.codec.io.clone(), length };
        *self.codec.slot.response.borrow_mut() = Some(Response::from_parts(head, body));
    }

    pub(crate) fn may_stay_open(&self) -> bool {
        match self.persistence {
            Persistence::AsHyperSays => self.codec.hyper.is_some(),
            other => other == Persistence::WithNewCodec,
        }
    }

    pub(crate) fn take_tunnel(&mut self) -> BufferedSocket {
        self.codec.hyper = None;
        self.persistence = Persistence::No;
        self.codec.io.socket().clone()
    }

    pub(crate) fn finish(self) -> AfterExchange {
        if self.body.is_some() {
            AfterExchange::Linger
        } else if self.may_stay_open() {
            AfterExchange::KeepAlive(
                (self.persistence == Persistence::AsHyperSays).then_some(self.codec),
            )
        } else {
            AfterExchange::Close
        }
    }

    /// The kernel may still hold the end of an earlier response, which a reset would destroy.
    pub(crate) fn abort(mut self, failure: Failure) -> AfterExchange {
        self.drive();
        if self.codec.io.state().sent() == Poll::Ready(SendState::Complete) {
            return AfterExchange::Linger;
        }
        if matches!(failure, Failure::ClientClosed | Failure::ReaderTimeout) {
            return AfterExchange::Abort;
        }
        // An orderly close is safe, because the client sees that the body is shorter than its
        // Content-Length or has no last chunk.
        if !self.is_close_delimited {
            return AfterExchange::Linger;
        }
        AfterExchange::AbortOnceSent
    }

    fn has_responded(&self) -> bool {
        matches!(self.codec.io.state().outgoing, Outgoing::Ended)
    }

    fn has_output(&self) -> bool {
        self.codec.slot.response.borrow().is_some() || self.codec.io.state().has_output()
    }

    fn drive(&mut self) {
        // An error also shows in the body or in the state of the writes, and is handled there.
        let _ = self.codec.drive();
        if matches!(self.read_mode, ReadMode::Chunks(_))
            && self.persistence == Persistence::AsHyperSays
            && self.has_responded()
            && let Some(hyper) = &mut self.codec.hyper
        {
            Pin::new(hyper).graceful_shutdown();
            self.persistence = Persistence::WithNewCodec;
        }
    }

    fn take_piece(&mut self) -> Poll<hyper::Result<BodyPiece>> {
        self.body
            .as_mut()
            .map_or(Poll::Ready(Ok(BodyPiece::Last(Bytes::new()))), polling::take_piece)
    }
}

impl BodySource for Downstream {
    fn poll_piece(&mut self, _: &mut Context<'_>) -> Poll<Result<BodyPiece, StreamError>> {
        let mut taken = self.take_piece();
        if taken.is_pending() {
            // The response is written first, so that hyper is told to shut down before it can
            // read the body's end.
            if matches!(self.read_mode, ReadMode::Chunks(_)) && self.has_output() {
                self.drive();
            }
            self.codec.io.state().read_mode = self.read_mode;
            self.drive();
            self.read_mode = std::mem::take(&mut self.codec.io.state().read_mode);
            taken = self.take_piece();
        }
        let piece = ready!(taken).map_err(|_| match self.read_mode {
            ReadMode::Ended => Failure::ClientClosed,
            _ => Failure::BadRequest,
        })?;
        self.codec.io.state().note_decoded(&piece);
        if piece.is_end() {
            self.body = None;
            self.read_mode = ReadMode::Nothing;
        }
        Poll::Ready(Ok(piece))
    }

    fn pause(&mut self, _: &mut Context<'_>) {}
}

impl BodySink for Downstream {
    fn has_room(&self) -> bool {
        self.codec.io.state().has_room()
    }

    fn push(&mut self, piece: BodyPiece) {
        self.codec.io.state().outgoing = Outgoing::HasPiece(piece);
    }

    fn progress(&self) -> usize {
        self.codec.io.state().bytes_written
    }

    fn poll_sent(&mut self, _: &mut Context<'_>) -> Poll<SendState> {
        if self.has_output() {
            self.drive();
        }
        self.codec.io.poll_sent()
    }
}
