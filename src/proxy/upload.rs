//! A request's body: streamed to the upstream, and kept while it is small so that it can be sent
//! again.

use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, Version};

use super::buffer::Buffer;
use super::pump::{Flow, cost_of, pump};
use crate::net::Quota;
use crate::protocol::failure::Failure;
use crate::protocol::fields::{are_twins, expects_continue};
use crate::protocol::hop_by_hop;
use crate::protocol::{
    BodyLength, BodyPiece, BodySink, BodySource, Downstream, StreamError, UpstreamRequest,
};

/// The most that is read of a body that nobody wants, to keep its connection open.
pub(crate) const MAX_DISCARD: u64 = 1 << 20;
const MAX_KEPT_BYTES: u64 = 64 << 10;
/// Each piece can keep a whole read buffer alive, so their number is limited too.
const MAX_KEPT_PIECES: usize = 32;

pub(crate) struct Upload {
    /// How far the current attempt has come.
    state: UploadState,
    client: ClientState,
    length: BodyLength,
    limit: u64,
    received: u64,
    /// The pieces that were read, as far as an attempt may still need them.
    kept: Vec<BodyPiece>,
    /// `kept` starts with the body's first byte, so the body can be sent again.
    is_kept_whole: bool,
    /// How many of `kept` this attempt has sent.
    sent: usize,
    /// The headers that rules set or remove. A client may not bring them back in its trailers.
    forbidden_trailers: Box<[HeaderName]>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum UploadState {
    /// The client waits for `100 Continue`, and the upstream has not asked for the body yet.
    AwaitsContinue,
    WaitsForClient,
    WaitsForUpstream,
    /// The upstream has all of it, or all that it wants.
    Over,
}

#[derive(Clone, Copy, PartialEq)]
enum ClientState {
    /// It gets its `100 Continue` when the body is first read.
    AwaitsContinue,
    Sends,
    HasSentAll,
    Failed(Failure),
}

impl Upload {
    pub(crate) fn new(head: &Parts, length: BodyLength) -> Self {
        let client = match length {
            BodyLength::NoBody => ClientState::HasSentAll,
            _ if head.version != Version::HTTP_10 && expects_continue(&head.headers) => {
                ClientState::AwaitsContinue
            }
            _ => ClientState::Sends,
        };
        Self {
            state: UploadState::Over,
            client,
            length,
            limit: u64::MAX,
            received: 0,
            kept: Vec::new(),
            is_kept_whole: true,
            sent: 0,
            forbidden_trailers: Box::default(),
        }
    }

    pub(crate) fn limit_to(&mut self, limit: Option<u64>) -> Result<(), Failure> {
        self.limit = limit.unwrap_or(u64::MAX);
        match self.length {
            BodyLength::Known(length) if length > self.limit => {
                Err(self.fail(Failure::BodyTooLarge))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn forbid_in_trailers(&mut self, names: Box<[HeaderName]>) {
        self.forbidden_trailers = names;
    }

    pub(crate) fn state(&self) -> UploadState {
        self.state
    }

    pub(crate) fn length(&self) -> BodyLength {
        self.length
    }

    pub(crate) fn is_read(&self) -> bool {
        self.client == ClientState::HasSentAll
    }

    /// Whether the body is sure to be kept whole, for another attempt.
    pub(crate) fn is_small(&self) -> bool {
        self.is_read() || matches!(self.length, BodyLength::Known(..=MAX_KEPT_BYTES))
    }

    pub(crate) fn can_send_again(&self) -> bool {
        self.is_kept_whole && !matches!(self.client, ClientState::Failed(_))
    }

    /// Whether the rest can be read and discarded, to get to the connection's next request.
    pub(crate) fn can_be_discarded(&self) -> bool {
        match (self.client, self.length) {
            (ClientState::Sends, BodyLength::Known(length)) => {
                length - self.received <= MAX_DISCARD
            }
            (client, _) => !matches!(client, ClientState::AwaitsContinue | ClientState::Failed(_)),
        }
    }

    /// Reads on into `buffer`. Ready when the body is whole, or the buffer takes no more.
    pub(crate) fn poll_read_ahead(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut Downstream,
        buffer: &mut Buffer,
        quota: &Quota,
    ) -> Poll<Result<(), Failure>> {
        let last = loop {
            if quota.poll(cx).is_pending() {
                from.pause(cx);
                return Poll::Pending;
            }
            let piece = ready!(self.poll_client(cx, from))?;
            quota.spend(cost_of(&piece));
            match piece {
                BodyPiece::Data(data) if buffer.add(&data) => {}
                BodyPiece::Last(data) if buffer.add(&data) => break None,
                other => break Some(other),
            }
        };
        let start = buffer.take();
        self.kept = match last {
            None => vec![BodyPiece::Last(start)],
            Some(piece) => vec![BodyPiece::Data(start), piece],
        };
        self.note_if_whole();
        Poll::Ready(Ok(()))
    }

    /// After reading ahead, the body if the buffer took all of it.
    pub(crate) fn whole_body(&self) -> Option<Bytes> {
        match &self.kept[..] {
            [BodyPiece::Last(body)] | [BodyPiece::Data(body), BodyPiece::Trailers(_)] => {
                Some(body.clone())
            }
            _ => None,
        }
    }

    /// Reads what is there without waiting, which for a short body may show its length.
    pub(crate) fn take_what_has_come(&mut self, cx: &mut Context<'_>, from: &mut Downstream) {
        while self.length == BodyLength::Unknown
            && self.client == ClientState::Sends
            && self.has_room()
            && let Poll::Ready(Ok(piece)) = self.poll_client(cx, from)
        {
            self.kept.push(piece);
            self.note_if_whole();
        }
    }

    pub(crate) fn received(&self) -> u64 {
        self.received
    }

    /// Goes back to the body's start. A client that waits for `100 Continue` keeps waiting until
    /// the upstream has asked for the body or responded.
    pub(crate) fn begin_attempt(&mut self) -> BodyLength {
        self.state = match self.client {
            ClientState::AwaitsContinue => UploadState::AwaitsContinue,
            _ => UploadState::WaitsForClient,
        };
        self.sent = 0;
        self.length
    }

    pub(crate) fn stop_awaiting_continue(&mut self) {
        if self.state == UploadState::AwaitsContinue {
            self.state = UploadState::WaitsForClient;
        }
    }

    /// Frees the pieces that were sent, once no other attempt can follow.
    pub(crate) fn keep_no_more(&mut self) {
        if !self.kept.is_empty() {
            self.kept.drain(..self.sent);
        }
        self.is_kept_whole = false;
        self.sent = 0;
    }

    /// Sends what can be sent now. An error is the client's.
    #[inline]
    pub(crate) fn pump(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut Downstream,
        to: &mut UpstreamRequest,
        quota: &Quota,
    ) -> Result<(), StreamError> {
        match self.state {
            UploadState::AwaitsContinue | UploadState::Over if self.is_read() => {}
            UploadState::AwaitsContinue | UploadState::Over => from.pause(cx),
            _ => {
                self.state = match pump(cx, &mut Replay { upload: self, from }, to, quota)? {
                    Flow::WaitsForSource => UploadState::WaitsForClient,
                    Flow::WaitsForSink => UploadState::WaitsForUpstream,
                    Flow::Whole | Flow::Refused => UploadState::Over,
                };
            }
        }
        Ok(())
    }

    /// A number that changes whenever the upload makes progress.
    pub(crate) fn progress(&self, to: &UpstreamRequest) -> usize {
        match (self.length, self.state) {
            (BodyLength::NoBody, _) | (_, UploadState::AwaitsContinue) => 0,
            (_, state) => to.progress().wrapping_add(1 + usize::from(state == UploadState::Over)),
        }
    }

    fn poll_client(
        &mut self,
        cx: &mut Context,
        from: &mut Downstream,
    ) -> Poll<Result<BodyPiece, Failure>> {
        match self.client {
            ClientState::Failed(failure) => return Poll::Ready(Err(failure)),
            _ => self.client = ClientState::Sends,
        }
        let mut piece = ready!(from.poll_piece(cx)).map_err(|error| self.fail(error.failure))?;
        if let (BodyPiece::Trailers(trailers), [_, ..]) = (&mut piece, &*self.forbidden_trailers) {
            hop_by_hop::retain(trailers, |name, _| {
                !self.forbidden_trailers.iter().any(|it| are_twins(it, name))
            });
        }
        self.received += piece.data().len() as u64;
        if self.received > self.limit {
            return Poll::Ready(Err(self.fail(Failure::BodyTooLarge)));
        }
        if piece.is_end() {
            self.client = ClientState::HasSentAll;
        }
        Poll::Ready(Ok(piece))
    }

    /// A body that was read to its end gets a length, unless it has trailers: only chunks carry
    /// those.
    fn note_if_whole(&mut self) {
        if let Some(BodyPiece::Last(_)) = self.kept.last() {
            self.length = BodyLength::Known(self.received);
        }
    }

    fn has_room(&self) -> bool {
        self.received <= MAX_KEPT_BYTES && self.kept.len() < MAX_KEPT_PIECES
    }

    fn fail(&mut self, failure: Failure) -> Failure {
        self.client = ClientState::Failed(failure);
        failure
    }
}

/// One attempt's pass over the body: first what was kept, then what the client sends.
struct Replay<'a> {
    upload: &'a mut Upload,
    from: &'a mut Downstream,
}

impl BodySource for Replay<'_> {
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Result<BodyPiece, StreamError>> {
        let upload = &mut *self.upload;
        if let Some(piece) = upload.kept.get(upload.sent) {
            upload.sent += 1;
            return Poll::Ready(Ok(piece.clone()));
        }
        let piece = ready!(upload.poll_client(cx, self.from))?;
        if upload.is_kept_whole && upload.has_room() {
            upload.kept.push(piece.clone());
            upload.sent += 1;
        } else {
            upload.keep_no_more();
        }
        Poll::Ready(Ok(piece))
    }

    fn pause(&mut self, cx: &mut Context<'_>) {
        self.from.pause(cx);
    }
}
