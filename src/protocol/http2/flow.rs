//! The receiving and the sending half of an HTTP/2 stream, with their flow control.

use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use h2::{RecvStream, SendStream};
use http::{HeaderMap, HeaderName, header};

use crate::protocol::body::{BodyLength, BodyPiece, SendState};

const MAX_PIECE: usize = 64 << 10;
const MAX_SENT_WITH_HEAD: usize = 4 << 10;

/// h2 refuses to send these (RFC 9113, section 8.2.2), and HTTP/1 trailers may have them.
fn is_refused(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection" | "keep-alive" | "proxy-connection" | "te" | "transfer-encoding" | "upgrade"
    )
}

/// RFC 9113, section 6.5.2.
pub(super) fn size_of_fields(fields: &HeaderMap) -> usize {
    fields.iter().map(|(name, value)| name.as_str().len() + value.len() + 32).sum()
}

pub(crate) fn length_of(headers: &HeaderMap, body: &RecvStream) -> BodyLength {
    if body.is_end_stream() {
        return BodyLength::NoBody;
    }
    let stated = headers.get(header::CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
    // HTTP/1 can carry trailers only behind a body of unknown length.
    let stated = stated.filter(|_| !headers.contains_key(header::TRAILER));
    stated.map_or(BodyLength::Unknown, BodyLength::Known)
}

pub(crate) struct ReceiveHalf {
    stream: RecvStream,
    /// Data that arrived while no piece was wanted. The stream's window limits it. It is copied
    /// into one buffer, so that many small frames take no more memory than their bytes.
    waiting: BytesMut,
}

impl ReceiveHalf {
    pub(crate) fn new(stream: RecvStream) -> Self {
        Self { stream, waiting: BytesMut::new() }
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.stream.is_end_stream()
    }

    pub(crate) fn pause(&mut self, cx: &mut Context<'_>) {
        // An end or an error is reported again, once it is asked for.
        while let Poll::Ready(Some(Ok(data))) = self.stream.poll_data(cx) {
            self.waiting.extend_from_slice(&data);
        }
    }

    pub(crate) fn poll_piece(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<BodyPiece, h2::Error>> {
        let data = if self.waiting.is_empty() {
            self.waiting = BytesMut::new();
            match ready!(self.stream.poll_data(cx)) {
                Some(data) => data?,
                None => {
                    let trailers = ready!(self.stream.poll_trailers(cx))?.map(Box::new);
                    return Poll::Ready(Ok(
                        trailers.map_or(BodyPiece::Last(Bytes::new()), BodyPiece::Trailers)
                    ));
                }
            }
        } else {
            self.waiting.split_to(self.waiting.len().min(MAX_PIECE)).freeze()
        };
        self.stream.flow_control().release_capacity(data.len())?;
        let is_last = self.waiting.is_empty() && self.stream.is_end_stream();
        Poll::Ready(Ok(if is_last { BodyPiece::Last(data) } else { BodyPiece::Data(data) }))
    }
}

/// h2 is given no more data than the peer's window allows, except for a request's short first
/// piece. So a message counts as sent only when its last byte can go out.
pub(crate) struct SendHalf {
    pub stream: SendStream<Bytes>,
    waiting: Option<BodyPiece>,
    pub sent: SendState,
    pub bytes_sent: usize,
    /// A first piece of up to this size does not wait for room.
    max_sent_with_head: usize,
}

impl SendHalf {
    pub(crate) fn new(stream: SendStream<Bytes>, length: BodyLength) -> Self {
        let sent =
            if length == BodyLength::NoBody { SendState::Complete } else { SendState::Partial };
        Self { stream, waiting: None, sent, bytes_sent: 0, max_sent_with_head: 0 }
    }

    /// h2 gives a new stream no capacity until its head is written. A short body is sent with the
    /// head anyway, which saves both ends a wake-up.
    pub(crate) fn with_head(stream: SendStream<Bytes>, length: BodyLength) -> Self {
        Self { max_sent_with_head: MAX_SENT_WITH_HEAD, ..Self::new(stream, length) }
    }

    pub(crate) fn has_room(&self) -> bool {
        self.waiting.is_none() && self.sent == SendState::Partial
    }

    pub(crate) fn push(&mut self, piece: BodyPiece) {
        self.waiting = Some(piece);
    }

    pub(crate) fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<SendState> {
        while let Some(piece) = self.waiting.take() {
            let is_end = piece.is_end();
            let result = match piece {
                BodyPiece::Trailers(mut trailers) => {
                    while let Some(name) = trailers.keys().find(|name| is_refused(name)).cloned() {
                        trailers.remove(name);
                    }
                    self.stream.send_trailers(*trailers)
                }
                // Peers take many empty frames for an attack.
                BodyPiece::Data(data) if data.is_empty() => Ok(()),
                BodyPiece::Data(mut data) | BodyPiece::Last(mut data) => {
                    let room = self.poll_room(cx, data.len());
                    let part =
                        data.split_to(if let Poll::Ready(Ok(room)) = room { room } else { 0 });
                    self.bytes_sent = self.bytes_sent.wrapping_add(part.len());
                    let is_all = data.is_empty();
                    if !is_all {
                        self.waiting = Some(if is_end {
                            BodyPiece::Last(data)
                        } else {
                            BodyPiece::Data(data)
                        });
                    }
                    ready!(room).and_then(|_| self.stream.send_data(part, is_end && is_all))
                }
            };
            if result.is_err() {
                (self.waiting, self.sent) = (None, SendState::Refused);
            } else if is_end && self.waiting.is_none() {
                self.sent = SendState::Complete;
            }
        }
        Poll::Ready(self.sent)
    }

    /// How many of `wanted` bytes may be sent now.
    fn poll_room(&mut self, cx: &mut Context<'_>, wanted: usize) -> Poll<Result<usize, h2::Error>> {
        if (1..=std::mem::take(&mut self.max_sent_with_head)).contains(&wanted) {
            return Poll::Ready(Ok(wanted));
        }
        self.stream.reserve_capacity(wanted);
        let room = match self.stream.capacity() {
            0 if wanted > 0 => {
                ready!(self.stream.poll_capacity(cx)).ok_or(h2::Reason::STREAM_CLOSED)??
            }
            room => room,
        };
        Poll::Ready(Ok(room.min(wanted)))
    }
}
