//! The client's side of one request: its body, its response, its timeouts and its record.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, request, response};
use tokio::time::Instant;

use super::buffer::Buffer;
use super::local;
use super::pump::{self, Flow, Progress};
use super::record::{ExchangeRecord, Outcome};
use super::summary::RequestSummary;
use super::upload::{MAX_DISCARD, Upload};
use crate::net::{BufferedSocket, Deadline};
use crate::protocol::failure::Failure;
use crate::protocol::local_response::LocalResponse;
use crate::protocol::{
    AfterExchange, BodyLength, BodyPiece, BodySink, BodySource, Downstream, SendState, StreamError,
    UpstreamRequest,
};
use crate::route::HeaderEdits;
use crate::worker::ClientConnection;

/// What a request costs its connection's quota, counted as the bytes that take as long to move.
const REQUEST_COST: usize = 8 << 10;
/// How long an HTTP/2 client gets to stop an unwanted upload before its stream is reset. RFC 9113
/// allows the reset at once, but curl 7.88 loses a response that a reset follows closely.
const STREAM_LINGER: Duration = Duration::from_secs(2);

pub(crate) struct Exchange<'a> {
    client: &'a ClientConnection,
    downstream: Downstream,
    upload: Upload,
    record: ExchangeRecord<'a>,
    summary: RequestSummary,
    edits: Option<Box<HeaderEdits>>,
    timer: &'a mut Deadline,
    progress: Progress,
}

impl<'a> Exchange<'a> {
    #[inline]
    pub(crate) fn new(
        client: &'a ClientConnection,
        timer: &'a mut Deadline,
        head: &request::Parts,
        length: BodyLength,
        downstream: Downstream,
    ) -> Box<Self> {
        client.quota.spend(REQUEST_COST);
        let record = ExchangeRecord::new(client, Some(head));
        Box::new(Self {
            client,
            downstream,
            upload: Upload::new(head, length),
            progress: Progress::new(record.started),
            record,
            summary: RequestSummary::of(head),
            edits: None,
            timer,
        })
    }

    pub(crate) fn client(&self) -> &'a ClientConnection {
        self.client
    }

    pub(crate) fn summary(&self) -> &RequestSummary {
        &self.summary
    }

    pub(crate) fn upload(&mut self) -> &mut Upload {
        &mut self.upload
    }

    pub(crate) fn record(&mut self) -> &mut ExchangeRecord<'a> {
        &mut self.record
    }

    pub(crate) fn edits(&mut self) -> Option<&mut HeaderEdits> {
        self.edits.as_deref_mut()
    }

    pub(crate) fn set_edits(&mut self, mut edits: Box<HeaderEdits>) {
        self.record.request_id = edits.request_id.take();
        self.upload.forbid_in_trailers(edits.request_names());
        self.edits = Some(edits);
    }

    /// Waits for `future`, unless the client leaves first.
    pub(crate) async fn wait_for<T>(
        &mut self,
        future: impl Future<Output = T>,
    ) -> Result<T, Failure> {
        let mut future = pin!(future);
        let result = poll_fn(|cx| match future.as_mut().poll(cx) {
            Poll::Ready(value) => Poll::Ready(Ok(value)),
            Poll::Pending => {
                self.downstream.pause(cx);
                self.downstream.poll_gone(cx).map(|()| Err(Failure::ClientClosed))
            }
        });
        let result = result.await;
        self.restart_timeout();
        result
    }

    /// For a step that has to wait. Ready if the client has left, or with `failure` if `progress`
    /// has stayed the same for `timeout`.
    pub(crate) fn poll_stall(
        &mut self,
        cx: &mut Context<'_>,
        progress: usize,
        timeout: Duration,
        failure: Failure,
    ) -> Poll<Failure> {
        if self.downstream.poll_gone(cx).is_ready() {
            return Poll::Ready(Failure::ClientClosed);
        }
        let due = self.progress.last_change(progress) + timeout;
        if self.has_passed(cx, due) { Poll::Ready(failure) } else { Poll::Pending }
    }

    /// Whether `at` has passed. If not, the task is woken by then.
    pub(crate) fn has_passed(&mut self, cx: &mut Context<'_>, at: Instant) -> bool {
        self.timer.passed(cx, at)
    }

    pub(crate) fn restart_timeout(&mut self) {
        self.progress = Progress::new(Instant::now());
    }

    /// When the attempt that is about to be made began. This saves reading the clock again.
    pub(crate) fn attempt_started(&mut self) -> Instant {
        self.progress.last_change(0)
    }

    /// Reads the request's body into a buffer of at most `limit` bytes.
    pub(crate) async fn read_ahead(
        &mut self,
        limit: usize,
        timeout: Duration,
    ) -> Result<(), Failure> {
        let mut buffer = Buffer::new(limit);
        let quota = &self.client.quota;
        let read = poll_fn(|cx| {
            match self.upload.poll_read_ahead(cx, &mut self.downstream, &mut buffer, quota) {
                Poll::Pending => {
                    let progress = self.upload.received() as usize;
                    self.poll_stall(cx, progress, timeout, Failure::BodyTimeout).map(Err)
                }
                read => read,
            }
        });
        let read = read.await;
        self.progress.restart();
        read
    }

    /// Goes back to the start of the request's body, and returns its length.
    pub(crate) fn begin_upload(&mut self, cx: &mut Context<'_>) -> BodyLength {
        // HTTP/2 clients often state no length, and many HTTP/1 servers refuse a body without one.
        if self.summary.is_http2 && self.summary.grpc.is_none() {
            self.upload.take_what_has_come(cx, &mut self.downstream);
        }
        self.upload.begin_attempt()
    }

    /// Sends as much of the request's body as can be sent now. An error is the client's.
    #[inline]
    pub(crate) fn pump_upload(
        &mut self,
        cx: &mut Context<'_>,
        to: &mut UpstreamRequest,
    ) -> Result<(), StreamError> {
        self.upload.pump(cx, &mut self.downstream, to, &self.client.quota)
    }

    pub(crate) fn send_interim(&mut self, mut head: response::Parts) {
        self.edits.iter().for_each(|edits| edits.edit_interim(&mut head.headers));
        self.downstream.send_interim(head);
    }

    /// With `closes`, an HTTP/1 client is told that its connection takes no further request.
    pub(crate) fn send_head(&mut self, head: response::Parts, length: BodyLength, closes: bool) {
        let is_stopping = head.status != 101 && self.client.listener.is_closing();
        self.downstream.send_head(head, length, closes || is_stopping);
        self.progress.restart();
    }

    /// Sends as much of the response's body as can be sent now.
    pub(crate) fn pump_response(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut impl BodySource,
    ) -> Result<Flow, StreamError> {
        pump::pump(cx, from, &mut self.downstream, &self.client.quota)
    }

    /// A number that changes whenever the client takes bytes.
    pub(crate) fn response_progress(&self) -> usize {
        self.downstream.progress()
    }

    /// Ends a response of unknown length in order, unless a piece of it is still waiting.
    pub(crate) async fn end_response(&mut self, timeout: Duration) {
        if self.downstream.has_room() {
            self.downstream.push(BodyPiece::Last(Bytes::new()));
            let _ = self.flush_response(timeout).await;
        }
    }

    /// Waits until the client has taken a response whose last piece has been given.
    pub(crate) async fn flush_response(&mut self, timeout: Duration) -> Result<(), Failure> {
        poll_fn(|cx| match self.downstream.poll_sent(cx) {
            Poll::Ready(SendState::Complete) => Poll::Ready(Ok(())),
            Poll::Ready(_) => Poll::Ready(Err(Failure::ClientClosed)),
            Poll::Pending => {
                self.downstream.pause(cx);
                self.poll_stall(cx, self.response_progress(), timeout, Failure::ReaderTimeout)
                    .map(Err)
            }
        })
        .await
    }

    /// Sends a response that Ringway has made itself.
    pub(crate) async fn respond_locally(&mut self, response: LocalResponse) -> Outcome {
        let error = response.0.error;
        // A gRPC client reads a status from the upstream's reset code, as it would without a proxy.
        let passes_reset_on = |error: &StreamError| {
            error.reset.is_some() && !error.was_refused() && self.summary.is_native_grpc()
        };
        if let Some(error) =
            error.filter(|it| it.failure == Failure::ClientClosed || passes_reset_on(it))
        {
            return Outcome::Cut(error);
        }
        self.record.answered_locally(&response);
        let failure = error.map(|error| error.failure);
        let closes =
            failure.is_some_and(Failure::ends_connection) || !self.upload.can_be_discarded();
        let (head, body) = response.into_response(&self.summary, self.edits.as_deref());
        let length =
            body.as_ref().map_or(BodyLength::NoBody, |it| BodyLength::Known(it.len() as u64));
        self.send_head(head, length, closes);
        if let Some(body) = body {
            self.record.bytes = body.len() as u64;
            self.downstream.push(BodyPiece::Last(body));
        }
        let timeout = self.client.listener.config().idle_timeout;
        match self.flush_response(timeout).await {
            Ok(()) => failure.map_or(Outcome::Whole, Outcome::Refused),
            Err(cut) => Outcome::Cut(failure.unwrap_or(cut).into()),
        }
    }

    /// The client's connection, once a 101 has been sent.
    pub(crate) fn take_socket(&mut self) -> Option<BufferedSocket> {
        self.downstream.take_tunnel()
    }

    /// What a tunnel keeps of its exchange.
    pub(crate) fn into_timer_and_record(self: Box<Self>) -> (&'a mut Deadline, ExchangeRecord<'a>) {
        (self.timer, self.record)
    }

    /// Logs and counts the request, and says what becomes of the client's connection.
    pub(crate) async fn finish(mut self: Box<Self>, outcome: Outcome) -> AfterExchange {
        self.record.close(outcome);
        if let Outcome::Cut(error) = outcome {
            return Box::pin(self.abort(error)).await;
        }
        if !self.upload.is_read() {
            Box::pin(self.discard_body()).await;
        }
        self.downstream.finish()
    }

    /// Ends a response that cannot be completed.
    async fn abort(mut self: Box<Self>, error: StreamError) -> AfterExchange {
        // gRPC reads a reset as INTERNAL. Trailers can say UNAVAILABLE, which is what a client gets
        // when it loses its own connection, and which tells it to try again.
        let has_status = error.reset.is_none() && error.failure != Failure::ClientClosed;
        if self.summary.is_native_grpc() && has_status && self.downstream.has_room() {
            let mut trailers = HeaderMap::new();
            local::add_grpc_status(&mut trailers, error.failure);
            self.downstream.push(BodyPiece::Trailers(trailers.into()));
            let _ = poll_fn(|cx| Poll::Ready(self.downstream.poll_sent(cx))).await;
        }
        self.downstream.abort(error).await
    }

    /// Reads the rest of a body that nobody wants. Over HTTP/1 that gets to the connection's next
    /// request, and over HTTP/2 it delays the stream's reset.
    async fn discard_body(&mut self) {
        if let Downstream::Http1(downstream) = &self.downstream
            && !(downstream.may_stay_open() && self.upload.can_be_discarded())
        {
            return;
        }
        let began = Instant::now();
        let mut discarded = 0;
        poll_fn(|cx| {
            while self.client.quota.poll(cx).is_ready()
                && let Poll::Ready(piece) = self.downstream.poll_piece(cx)
            {
                let Some(piece) = piece.ok().filter(|piece| !piece.is_end()) else {
                    return Poll::Ready(());
                };
                self.client.quota.spend(pump::cost_of(&piece));
                discarded += piece.data().len();
                if discarded as u64 > MAX_DISCARD {
                    return Poll::Ready(());
                }
            }
            self.downstream.pause(cx);
            let listener = &self.client.listener;
            let due = match self.summary.is_http2 {
                true => began + STREAM_LINGER,
                // Inverted, the count differs from any earlier mark, so the timeout starts here.
                false => listener.patience(
                    self.progress.last_change(!discarded),
                    listener.config().idle_timeout,
                ),
            };
            if self.has_passed(cx, due) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}
