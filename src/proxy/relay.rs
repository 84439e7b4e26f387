//! An exchange once its response has begun: the rest of both bodies, and what ends them early.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http::{header, response};
use tokio::time::Instant;

use super::attempt::UpstreamResponse;
use super::exchange::Exchange;
use super::prepare::PreparedRequest;
use super::pump::Flow;
use super::record::Outcome;
use super::upload::UploadState;
use super::{holding, learn_report, response as response_head};
use crate::counters::Unreadable;
use crate::key::{BodySearch, keys_in_head};
use crate::protocol::failure::Failure;
use crate::protocol::{BodyLength, BodyPiece, BodySource, StreamError, UpstreamRequest};
use crate::worker::StreamRegistration;

/// How long an event stream or a gRPC call gets to end by itself after its key has moved.
const GRACE_AFTER_MOVE: Duration = Duration::from_secs(1);

/// A response's body on its way to the client. It is counted, and searched for keys to learn.
struct Download<'a> {
    from: &'a mut UpstreamRequest,
    bytes: u64,
    has_ended: bool,
    search: Option<Box<BodySearch>>,
    /// Why the search has failed, until that is reported.
    unreadable: Option<Unreadable>,
    /// Keys that were found and are not held yet. The body waits until they are, so that the
    /// client cannot use a key before every replica can find it.
    found_keys: Vec<Vec<u8>>,
    /// The piece that those keys were in.
    delayed: Option<BodyPiece>,
}

struct Relay<'a> {
    download: Download<'a>,
    flow: Flow,
    /// After a 2xx the upload goes on to its end. Any other status makes the rest pointless.
    is_success: bool,
    idle_timeout: Duration,
    /// It is an event stream or a gRPC call, and so has to follow its key.
    may_last: bool,
    /// Set once such a response has to wait, which most gRPC calls never do.
    watched: Option<StreamRegistration>,
    /// Dropped at the first wait, so that a long response keeps no old ring in memory.
    prepared: Option<Box<PreparedRequest>>,
}

/// Why [`Relay::poll`] has stopped.
enum RelayStop {
    Finished,
    FoundKeys,
}

/// Passes the upstream's response on, while the upload goes on beside it.
pub(crate) async fn relay(
    exchange: &mut Exchange<'_>,
    response: Box<UpstreamResponse>,
    mut prepared: Box<PreparedRequest>,
) -> Outcome {
    let UpstreamResponse { mut head, length, mut checkout } = *response;
    exchange.record().answered_by_upstream(head.status);
    exchange.upload().keep_no_more();
    let learn = &prepared.pool.config().holding.learn;
    let search = BodySearch::new(learn, &head.headers);
    if !learn.is_empty() {
        let keys = keys_in_head(learn, &head.headers);
        if let Err(client_left) = Box::pin(holding::learn(exchange, &mut prepared, keys)).await {
            return Outcome::Cut(client_left.into());
        }
    }
    let has_body = length != BodyLength::NoBody;
    let may_last = has_body && (exchange.summary().grpc.is_some() || is_event_stream(&head));
    response_head::for_client(exchange, &mut head, &mut checkout, &prepared);
    let is_success = head.status.is_success();
    let upload = exchange.upload();
    // A client that still waits for `100 Continue` may or may not send its body after all, so
    // nobody can tell where its next request would start.
    let closes =
        upload.state() == UploadState::AwaitsContinue || !(is_success || upload.can_be_discarded());
    if is_success && has_body {
        upload.stop_awaiting_continue();
    }
    exchange.send_head(head, length, closes);

    let idle_timeout = prepared.pool.config().stream_idle_timeout;
    let from = &mut checkout.request;
    let result = Relay {
        download: Download {
            from,
            bytes: 0,
            has_ended: !has_body,
            search,
            unreadable: None,
            found_keys: Vec::new(),
            delayed: None,
        },
        flow: Flow::WaitsForSource,
        is_success,
        idle_timeout,
        may_last,
        watched: None,
        prepared: Some(prepared),
    }
    .run(exchange)
    .await;
    // Browsers are sure to reconnect only after an event stream that ended in order. This is done
    // for GET alone, because any other client could take that end for the whole answer.
    let is_to_reconnect =
        result.is_err_and(|error| matches!(error.failure, Failure::KeyMoved | Failure::Shutdown));
    if is_to_reconnect && exchange.summary().is_get && length == BodyLength::Unknown {
        Box::pin(exchange.end_response(GRACE_AFTER_MOVE)).await;
    }
    exchange.client().set_reader_timeout(idle_timeout);
    checkout.release(*exchange.record().ended.insert(Instant::now()));
    result.map_or_else(Outcome::Cut, |()| Outcome::Whole)
}

impl Relay<'_> {
    async fn run(&mut self, exchange: &mut Exchange<'_>) -> Result<(), StreamError> {
        while let RelayStop::FoundKeys = poll_fn(|cx| self.poll(cx, exchange)).await? {
            let keys = std::mem::take(&mut self.download.found_keys);
            if let Some(prepared) = &mut self.prepared {
                Box::pin(holding::learn(exchange, prepared, keys)).await?;
            }
        }
        Ok(())
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        exchange: &mut Exchange,
    ) -> Poll<Result<RelayStop, StreamError>> {
        let download = &mut self.download;
        exchange.pump_upload(cx, download.from)?;
        if self.flow != Flow::Whole {
            let pumped = exchange.pump_response(cx, download);
            exchange.record().bytes = download.bytes;
            if let Some(cause) = download.unreadable.take()
                && let Some(prepared) = &self.prepared
            {
                learn_report::unreadable(&prepared.pool, cause, prepared.key.is_some());
            }
            self.flow = pumped?;
        }
        if !download.found_keys.is_empty() {
            return Poll::Ready(Ok(RelayStop::FoundKeys));
        }
        let has_upload = exchange.upload().length() != BodyLength::NoBody;
        let failure = match (self.flow, exchange.upload().state()) {
            (Flow::Whole, _) if !self.is_success => return Poll::Ready(Ok(RelayStop::Finished)),
            (Flow::Whole, UploadState::Over)
                if has_upload && download.poll_end(cx).is_pending() =>
            {
                Failure::StreamTimeout
            }
            (Flow::Whole, UploadState::Over | UploadState::AwaitsContinue) => {
                return Poll::Ready(Ok(RelayStop::Finished));
            }
            (Flow::Refused, _) => return Poll::Ready(Err(Failure::ClientClosed.into())),
            (Flow::WaitsForSink, _) => Failure::ReaderTimeout,
            (_, UploadState::WaitsForClient) if self.is_success => Failure::BodyTimeout,
            _ => Failure::StreamTimeout,
        };
        if let (true, None, Some(prepared)) = (self.may_last, &self.watched, &mut self.prepared) {
            self.watched = holding::watch(cx, exchange, prepared);
        }
        self.prepared.take_if(|_| download.search.is_none());
        if let Some(closing) = self.watched.as_ref().and_then(StreamRegistration::closing)
            && exchange.has_passed(cx, closing.since + GRACE_AFTER_MOVE)
        {
            return Poll::Ready(Err(closing.cause.into()));
        }
        let progress =
            exchange.response_progress().wrapping_add(exchange.upload().progress(download.from));
        exchange
            .poll_stall(cx, progress, self.idle_timeout, failure)
            .map(|failure| Err(failure.into()))
    }
}

impl Download<'_> {
    /// A response of stated length is whole before an HTTP/2 upstream has ended its stream. Leaving
    /// then would reset the stream, and with it the end of the upload that is still on its way.
    fn poll_end(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while !self.has_ended {
            self.has_ended = ready!(self.from.poll_piece(cx)).map_or(true, |piece| piece.is_end());
        }
        Poll::Ready(())
    }
}

impl BodySource for Download<'_> {
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Result<BodyPiece, StreamError>> {
        if self.delayed.is_some() {
            let released = self.delayed.take_if(|_| self.found_keys.is_empty());
            return released.map_or(Poll::Pending, |piece| Poll::Ready(Ok(piece)));
        }
        let piece = ready!(self.from.poll_piece(cx))?;
        self.has_ended = piece.is_end();
        self.bytes += piece.data().len() as u64;
        if let Some(search) = &mut self.search {
            self.found_keys = search.add(piece.data(), piece.is_end());
            self.unreadable = self.search.take_if(|it| it.is_over()).and_then(|it| it.unreadable());
            if !self.found_keys.is_empty() {
                self.delayed = Some(piece);
                return Poll::Pending;
            }
        }
        Poll::Ready(Ok(piece))
    }

    fn pause(&mut self, cx: &mut Context<'_>) {
        self.from.pause(cx);
    }
}

fn is_event_stream(head: &response::Parts) -> bool {
    let content_type = head.headers.get(header::CONTENT_TYPE).map(|value| value.as_bytes());
    let start = content_type.and_then(|value| value.first_chunk::<17>());
    start.is_some_and(|start| start.eq_ignore_ascii_case(b"text/event-stream"))
}
