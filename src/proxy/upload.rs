//! A request's body: streamed to the upstream, and kept while it is small so that it can be sent
//! again.

use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, Version};

use super::buffer::Buffer;
use crate::net::Quota;
use crate::protocol::failure::Failure;
use crate::protocol::fields::{are_twins, expects_continue};
use crate::protocol::hop_by_hop;
use crate::protocol::{Broken, Downstream, Length, Link, Piece, Sink, Source};
use crate::proxy::pump::{Flow, pump};

/// The most that is read of a body that nobody wants, to keep its connection open.
pub const MAX_DISCARD: u64 = 1 << 20;
const MAX_KEPT_BYTES: u64 = 64 << 10;
/// Each piece can keep a whole read buffer alive.
const MAX_KEPT_PIECES: usize = 32;

pub struct Upload {
    /// Of the current attempt.
    pub state: Sending,
    client: Client,
    length: Length,
    limit: u64,
    received: u64,
    /// The pieces that were read, as far as an attempt may still need them.
    kept: Vec<Piece>,
    /// `kept` starts at the body's start.
    is_kept_whole: bool,
    /// How many of `kept` this attempt has sent.
    sent: usize,
    /// The headers that rules decide on, and that trailers may therefore not have.
    pub ruled: Box<[HeaderName]>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Sending {
    /// Until the upstream asks for the body.
    Held,
    WaitsForClient,
    WaitsForUpstream,
    /// The upstream has all of it, or all that it wants.
    Over,
}

#[derive(Clone, Copy, PartialEq)]
enum Client {
    /// It gets its `100 Continue` when the body is first read.
    AwaitsContinue,
    Sends,
    HasSentAll,
    Failed(Failure),
}

impl Upload {
    pub fn new(head: &Parts, length: Length) -> Self {
        let client = match length {
            Length::NoBody => Client::HasSentAll,
            _ if head.version != Version::HTTP_10 && expects_continue(&head.headers) => {
                Client::AwaitsContinue
            }
            _ => Client::Sends,
        };
        let (state, limit, (kept, ruled)) = (Sending::Over, u64::MAX, Default::default());
        Self {
            state,
            client,
            length,
            limit,
            received: 0,
            kept,
            is_kept_whole: true,
            sent: 0,
            ruled,
        }
    }

    pub fn limit_to(&mut self, limit: Option<u64>) -> Result<(), Failure> {
        self.limit = limit.unwrap_or(u64::MAX);
        match self.length {
            Length::Known(length) if length > self.limit => Err(self.fail(Failure::BodyTooLarge)),
            _ => Ok(()),
        }
    }

    pub fn length(&self) -> Length {
        self.length
    }

    pub fn is_read(&self) -> bool {
        self.client == Client::HasSentAll
    }

    /// Whether it is sure to be kept whole.
    pub fn is_small(&self) -> bool {
        self.is_read() || matches!(self.length, Length::Known(..=MAX_KEPT_BYTES))
    }

    pub fn can_send_again(&self) -> bool {
        self.is_kept_whole && !matches!(self.client, Client::Failed(_))
    }

    /// Whether the rest cannot be read and thrown away, to get to the connection's next request.
    pub fn is_past_skipping(&self) -> bool {
        match (self.client, self.length) {
            (Client::Sends, Length::Known(length)) => length - self.received > MAX_DISCARD,
            (client, _) => matches!(client, Client::AwaitsContinue | Client::Failed(_)),
        }
    }

    /// Reads on into `buffer`. Ready when the body is whole, or the buffer takes no more.
    pub fn poll_read_ahead(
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
            quota.spend(crate::proxy::pump::cost_of(&piece));
            match piece {
                Piece::Data(data) if buffer.add(&data) => {}
                Piece::Last(data) if buffer.add(&data) => break None,
                other => break Some(other),
            }
        };
        let start = buffer.take();
        self.kept = match last {
            None => vec![Piece::Last(start)],
            Some(piece) => vec![Piece::Data(start), piece],
        };
        self.note_if_whole();
        Poll::Ready(Ok(()))
    }

    /// After reading ahead, the body if the buffer took all of it.
    pub fn whole_body(&self) -> Option<Bytes> {
        match &self.kept[..] {
            [Piece::Last(body)] | [Piece::Data(body), Piece::Trailers(_)] => Some(body.clone()),
            _ => None,
        }
    }

    /// Reads what is there without waiting, which for a short body may show its length.
    pub fn take_what_has_come(&mut self, cx: &mut Context<'_>, from: &mut Downstream) {
        while self.length == Length::Unknown
            && self.client == Client::Sends
            && self.has_room()
            && let Poll::Ready(Ok(piece)) = self.poll_client(cx, from)
        {
            self.kept.push(piece);
            self.note_if_whole();
        }
    }

    pub fn received(&self) -> u64 {
        self.received
    }

    /// Goes back to the body's start. A client that waits for `100 Continue` is left waiting until
    /// the upstream has had its say.
    pub fn begin_attempt(&mut self) -> Length {
        let is_held = self.client == Client::AwaitsContinue;
        (self.state, self.sent) =
            (if is_held { Sending::Held } else { Sending::WaitsForClient }, 0);
        self.length
    }

    pub fn release(&mut self) {
        if self.state == Sending::Held {
            self.state = Sending::WaitsForClient;
        }
    }

    /// For a request that has its response, and so gets no other attempt.
    pub fn keep_no_more(&mut self) {
        if !self.kept.is_empty() {
            self.kept.drain(..self.sent);
        }
        (self.is_kept_whole, self.sent) = (false, 0);
    }

    /// Sends what can be sent now. An error is the client's.
    #[inline]
    pub fn pump(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut Downstream,
        to: &mut Link,
        quota: &Quota,
    ) -> Result<(), Broken> {
        match self.state {
            Sending::Held | Sending::Over if self.is_read() => {}
            Sending::Held | Sending::Over => from.pause(cx),
            _ => {
                self.state = match pump(cx, &mut Replay { upload: self, from }, to, quota)? {
                    Flow::WaitsForSource => Sending::WaitsForClient,
                    Flow::WaitsForSink => Sending::WaitsForUpstream,
                    Flow::Whole | Flow::Refused => Sending::Over,
                };
            }
        }
        Ok(())
    }

    /// A number that changes whenever it gets further.
    pub fn progress(&self, to: &Link) -> usize {
        match (self.length, self.state) {
            (Length::NoBody, _) | (_, Sending::Held) => 0,
            (_, state) => to.progress().wrapping_add(1 + usize::from(state == Sending::Over)),
        }
    }

    fn poll_client(
        &mut self,
        cx: &mut Context,
        from: &mut Downstream,
    ) -> Poll<Result<Piece, Failure>> {
        match self.client {
            Client::Failed(failure) => return Poll::Ready(Err(failure)),
            _ => self.client = Client::Sends,
        }
        let mut piece = ready!(from.poll_piece(cx)).map_err(|broken| self.fail(broken.failure))?;
        if let (Piece::Trailers(trailers), [_, ..]) = (&mut piece, &*self.ruled) {
            hop_by_hop::retain(trailers, |name, _| {
                !self.ruled.iter().any(|it| are_twins(it, name))
            });
        }
        self.received += piece.data().len() as u64;
        if self.received > self.limit {
            return Poll::Ready(Err(self.fail(Failure::BodyTooLarge)));
        }
        if piece.is_end() {
            self.client = Client::HasSentAll;
        }
        Poll::Ready(Ok(piece))
    }

    /// A body with trailers keeps its chunks, which alone can carry them.
    fn note_if_whole(&mut self) {
        if let Some(Piece::Last(_)) = self.kept.last() {
            self.length = Length::Known(self.received);
        }
    }

    fn has_room(&self) -> bool {
        self.received <= MAX_KEPT_BYTES && self.kept.len() < MAX_KEPT_PIECES
    }

    fn fail(&mut self, failure: Failure) -> Failure {
        self.client = Client::Failed(failure);
        failure
    }
}

/// One attempt's pass over the body: first what was kept, then what the client sends.
struct Replay<'a> {
    upload: &'a mut Upload,
    from: &'a mut Downstream,
}

impl Source for Replay<'_> {
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Result<Piece, Broken>> {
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
