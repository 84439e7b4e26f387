//! One request to an HTTP/1 upstream, and the connection between its requests.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::FutureExt;
use http::{HeaderValue, Request, Response, StatusCode, Version, header, request, response};
use hyper::body::Incoming;
use hyper::client::conn::http1::{Builder, Connection, SendRequest};
use hyper_util::rt::TokioIo;

use super::codec_io::{
    CodecIo, IoState, MAX_BUFFER, MAX_SHORT_MESSAGE, Outgoing, OutgoingBody, ReadMode, StreamEnd,
    WriteState,
};
use super::{interim, polling};
use crate::net::BufferedSocket;
use crate::protocol::body::{BodyLength, BodyPiece, BodySink, BodySource, SendState, StreamError};
use crate::protocol::failure::Failure;
use crate::protocol::fields::{MAX_FIELDS, MAX_RESPONSE_HEAD};
use crate::protocol::send::{Delivery, ResponseHead, SendError, SendOptions};

/// An upstream that sends more 1xx responses than this is taken to be broken.
const MAX_INTERIM_BYTES: usize = 1 << 20;

type HyperConnection = Connection<TokioIo<CodecIo>, OutgoingBody>;
type ResponseFuture = Pin<Box<dyn Future<Output = hyper::Result<Response<Incoming>>>>>;

/// hyper's client side, for one upstream connection.
struct ClientCodec {
    /// `None` once it has ended.
    hyper: Option<(SendRequest<OutgoingBody>, HyperConnection)>,
    io: CodecIo,
    keeps_header_case: bool,
}

impl ClientCodec {
    fn new(socket: BufferedSocket, keeps_header_case: bool) -> Box<Self> {
        let io = CodecIo::new(socket);
        let handshake = Builder::new()
            .max_buf_size(MAX_BUFFER)
            .max_header_size(MAX_RESPONSE_HEAD)
            .max_headers(MAX_FIELDS)
            .preserve_header_case(keeps_header_case)
            .title_case_headers(keeps_header_case)
            // RFC 9112, sections 5.1 and 5.2: a proxy repairs these in a response.
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .handshake(TokioIo::new(io.clone()));
        Box::new(Self {
            hyper: handshake.now_or_never().and_then(Result::ok),
            io,
            keeps_header_case,
        })
    }

    fn drive(&mut self) {
        let Some((_, connection)) = &mut self.hyper else { return };
        if polling::drive(|cx| Pin::new(&mut *connection).poll(cx)).is_ready()
            && let Some((_, connection)) = self.hyper.take()
        {
            // After a 101, what hyper has read past the head belongs to the tunnel.
            self.io.end_hyper(|| self.io.socket().put_back(&connection.into_parts().read_buf));
        }
    }

    /// Lets hyper read the end of the socket if that was hidden from it, and returns whether it
    /// was.
    fn show_end(&mut self) -> bool {
        let is_hidden = self.io.state().hidden_end.take().is_some();
        if is_hidden {
            self.io.state().read_mode = ReadMode::All;
            self.drive();
        }
        is_hidden
    }

    fn is_ready(&self) -> bool {
        self.hyper.as_ref().is_some_and(|(sender, _)| sender.is_ready())
    }
}

/// A connection whose last request was sent whole, and whose last response was read whole with
/// nothing behind it. Only [`UpstreamRequest::finish`] makes one, and only this can take another
/// request.
pub(crate) struct IdleConnection {
    socket: BufferedSocket,
    codec: Option<Box<ClientCodec>>,
}

impl IdleConnection {
    pub(crate) fn socket(&self) -> &BufferedSocket {
        &self.socket
    }

    /// Frees hyper's buffers. The next request makes a new codec.
    pub(crate) fn drop_codec(&mut self) {
        self.codec = None;
    }

    pub(crate) fn reuse(self, keeps_header_case: bool) -> UpstreamRequest {
        match self.codec.filter(|codec| codec.keeps_header_case == keeps_header_case) {
            Some(codec) => UpstreamRequest::with_codec(codec),
            None => UpstreamRequest::new(self.socket, keeps_header_case),
        }
    }
}

pub(crate) struct UpstreamRequest {
    codec: Box<ClientCodec>,
    response: ResponseState,
    flushes_at_once: bool,
    /// After a response in HTTP/1.0, hyper would send the next request in that version.
    got_http_1_0: bool,
    /// The response began before the request had been sent whole.
    got_early_response: bool,
    /// Nothing but the connection's close marks the end of the response's body.
    is_close_delimited: bool,
}

enum ResponseState {
    NotRequested,
    Awaited(ResponseFuture),
    Coming(Incoming),
    /// The body is kept, because hyper ends if it is dropped before hyper has seen its end.
    Complete {
        _body: Incoming,
    },
}

impl UpstreamRequest {
    /// For a connection that has had no request yet.
    pub(crate) fn new(socket: BufferedSocket, keeps_header_case: bool) -> Self {
        Self::with_codec(ClientCodec::new(socket, keeps_header_case))
    }

    fn with_codec(codec: Box<ClientCodec>) -> Self {
        *codec.io.state() = IoState::default();
        Self {
            codec,
            response: ResponseState::NotRequested,
            flushes_at_once: false,
            got_http_1_0: false,
            got_early_response: false,
            is_close_delimited: false,
        }
    }

    pub(crate) fn send_head(&mut self, mut head: request::Parts, options: SendOptions) {
        let ClientCodec { hyper, io, .. } = &mut *self.codec;
        // Whatever the upstream has sent before the request, a close or bytes, is no response to
        // it.
        let (Some((sender, _)), false) = (hyper, io.socket().is_readable()) else {
            io.state().write_state = WriteState::Failed;
            return;
        };
        io.state().write_state = WriteState::HeadPending;
        self.flushes_at_once = options.is_urgent;

        // Without this field, hyper drops the body of a GET whose length it does not know.
        if options.length == BodyLength::Unknown {
            head.headers.remove(header::CONTENT_LENGTH);
            head.headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        // The upstream may switch, and would take a plain close for the orderly end of its tunnel.
        if head.headers.contains_key(header::UPGRADE) {
            io.socket().set_reset_unless_shut_down(true);
        }
        head.version = Version::HTTP_11;
        let body = OutgoingBody { io: io.clone(), length: options.length };
        let response = sender.send_request(Request::from_parts(head, body));
        self.response = ResponseState::Awaited(Box::pin(response));
    }

    pub(crate) fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<ResponseHead, SendError>> {
        let ResponseState::Awaited(response) = &mut self.response else {
            return Poll::Ready(Err(SendError::of_connection(
                Failure::UpstreamClosed,
                Delivery::NotSent,
            )));
        };
        let codec = &mut self.codec;
        codec.io.socket().set_waker(cx);
        if matches!(codec.io.state().read_mode, ReadMode::Nothing) {
            if codec.io.state().has_output() {
                codec.drive();
            }
            if std::mem::take(&mut self.flushes_at_once) {
                let _ = codec.io.socket().poll_drain();
            }
            if codec.hyper.is_some()
                && let Some(interim) = ready!(poll_interim(&codec.io))?
            {
                return Poll::Ready(Ok(ResponseHead { head: interim, length: BodyLength::NoBody }));
            }
        }
        codec.drive();
        let mut poll_response = || polling::drive(|cx| response.as_mut().poll(cx));
        let polled = ready!(match poll_response() {
            Poll::Pending if codec.show_end() => poll_response(),
            polled => polled,
        });
        let mut io = codec.io.state();
        let (head, body) = polled.map_err(|error| diagnose(&error, &io))?.into_parts();
        let length = polling::length_of(&body);
        if length == BodyLength::Unknown {
            io.limit_overhead(MAX_RESPONSE_HEAD);
            self.is_close_delimited = !head.headers.contains_key(header::TRANSFER_ENCODING);
        }
        if head.status != StatusCode::SWITCHING_PROTOCOLS {
            codec.io.socket().set_reset_unless_shut_down(false);
        }
        self.got_http_1_0 = head.version != Version::HTTP_11;
        self.got_early_response = io.sent() != Poll::Ready(SendState::Complete);
        self.response = match length {
            BodyLength::NoBody => ResponseState::Complete { _body: body },
            _ => ResponseState::Coming(body),
        };
        Poll::Ready(Ok(ResponseHead { head, length }))
    }

    pub(crate) fn into_tunnel(mut self) -> Option<BufferedSocket> {
        self.codec.drive();
        self.codec.hyper.is_none().then(|| self.codec.io.socket().clone())
    }

    /// Returns the connection if both bodies have ended cleanly and it can take another request.
    pub(crate) fn finish(self) -> Option<IdleConnection> {
        let Self { mut codec, response: ResponseState::Complete { .. }, .. } = self else {
            return None;
        };
        if !codec.is_ready() {
            codec.drive();
        }
        // hyper is ready for another request even while the last one's end is still going out.
        if codec.io.state().sent() != Poll::Ready(SendState::Complete) {
            return None;
        }
        let socket = codec.io.socket().clone();
        let is_long = codec.io.state().bytes_written > MAX_SHORT_MESSAGE;
        if self.got_early_response || (is_long && socket.has_unsent_bytes()) {
            // The upstream may still be reading the upload. Another request would wait behind it,
            // and a plain close could cut it.
            socket.delay_exit_until_sent();
            socket.close_in_background();
            return None;
        }
        if !codec.is_ready() {
            return None;
        }
        Some(IdleConnection { socket, codec: (!self.got_http_1_0).then_some(codec) })
    }
}

/// Returns the next 1xx response. Once something else is next, it returns `None` and lets hyper
/// read.
fn poll_interim(io: &CodecIo) -> Poll<Result<Option<response::Parts>, SendError>> {
    let invalid = SendError::new(Failure::InvalidResponse, Delivery::Final);
    let next = ready!(interim::poll_next(io.socket())).map_err(|_| invalid)?;
    let mut io = io.state();
    let Some((head, size)) = next else {
        let is_uploading = io.sent() != Poll::Ready(SendState::Complete);
        io.read_mode = if is_uploading { ReadMode::AllButEnd } else { ReadMode::All };
        return Poll::Ready(Ok(None));
    };
    io.bytes_read += size;
    Poll::Ready(if io.bytes_read > MAX_INTERIM_BYTES { Err(invalid) } else { Ok(Some(head)) })
}

fn diagnose(error: &hyper::Error, io: &IoState) -> SendError {
    let (failure, delivery) = match (io.bytes_written, io.bytes_read) {
        (0, _) => (Failure::UpstreamClosed, Delivery::NotSent),
        (_, 0) => (Failure::UpstreamClosed, Delivery::Unanswered),
        _ if error.is_parse() => (Failure::InvalidResponse, Delivery::Final),
        _ => (Failure::ResponseCut, Delivery::Final),
    };
    SendError::of_connection(failure, delivery)
}

impl BodySource for UpstreamRequest {
    fn poll_piece(&mut self, _: &mut Context<'_>) -> Poll<Result<BodyPiece, StreamError>> {
        let ResponseState::Coming(body) = &mut self.response else {
            return Poll::Ready(Ok(BodyPiece::Last(Bytes::new())));
        };
        let mut taken = polling::take_piece(body);
        if taken.is_pending() {
            self.codec.drive();
            taken = polling::take_piece(body);
        }
        // hyper is shown the end only if it cuts the response, because it then gives up the upload.
        if taken.is_pending() {
            if self.is_close_delimited
                && self.codec.io.state().hidden_end == Some(StreamEnd::Orderly)
            {
                taken = Poll::Ready(Ok(BodyPiece::Last(Bytes::new())));
            } else if self.codec.show_end() {
                taken = polling::take_piece(body);
            }
        }
        let piece = ready!(taken).map_err(|_| Failure::ResponseCut)?;
        self.codec.io.state().note_decoded(&piece);
        if piece.is_end()
            && let ResponseState::Coming(body) =
                std::mem::replace(&mut self.response, ResponseState::NotRequested)
        {
            self.response = ResponseState::Complete { _body: body };
        }
        Poll::Ready(Ok(piece))
    }

    fn pause(&mut self, _: &mut Context<'_>) {}
}

impl BodySink for UpstreamRequest {
    fn has_room(&self) -> bool {
        self.codec.io.state().has_room()
    }

    fn push(&mut self, piece: BodyPiece) {
        self.codec.io.state().outgoing = Outgoing::HasPiece(piece);
    }

    fn progress(&self) -> usize {
        self.codec.io.state().bytes_written
    }

    fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<SendState> {
        if self.codec.io.state().has_output() {
            self.codec.io.socket().set_waker(cx);
            self.codec.drive();
        }
        self.codec.io.poll_sent()
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use tokio::net::UnixStream;

    use super::*;
    use crate::net::{Socket, Transport};

    #[test]
    fn a_long_upload_is_not_whole_while_its_end_is_in_the_write_buffer() {
        crate::net::runtime().unwrap().block_on(async {
            let (near, _far) = UnixStream::pair().unwrap();
            socket2::SockRef::from(&near).set_send_buffer_size(1).unwrap();
            let mut link = UpstreamRequest::new(
                BufferedSocket::new(Transport::Plain(Socket::Unix(near))),
                false,
            );
            let length = BodyLength::Known(48_000);
            let options = SendOptions { length, is_urgent: false };
            link.send_head(Request::post("/").body(()).unwrap().into_parts().0, options);
            for _ in 0..3 {
                assert!(poll_fn(|cx| link.poll_sent(cx)).await == SendState::Partial);
                link.push(BodyPiece::Data(vec![0; 16_000].into()));
            }
            assert!(poll_fn(|cx| Poll::Ready(link.poll_sent(cx))).await.is_pending());
        });
    }
}
