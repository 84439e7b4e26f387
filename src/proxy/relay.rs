//! An exchange once its response has begun: the rest of both bodies, and what ends them early.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::{header, response};
use tokio::time::Instant;

use super::exchange::{Exchange, Outcome};
use super::forward::Answered;
use super::prepare::Plan;
use super::pump::{Flow, pump};
use super::response::{self as client_response};
use super::upload::Sending;
use crate::key::{BodySearch, keys_in_head};
use crate::protocol::failure::Failure;
use crate::protocol::{Broken, Length, Link, Piece, Sink, Source};
use crate::worker::Watched;

/// How long an event stream or a gRPC call gets to end by itself after its key has moved.
const GRACE_AFTER_MOVE: Duration = Duration::from_secs(1);

/// A response's body on its way, counted, and searched for a key that it hands out.
struct Download<'a> {
    link: &'a mut Link,
    flow: Flow,
    has_ended: bool,
    bytes: u64,
    search: Option<Box<BodySearch>>,
    /// Keys that were found, and the piece that waits until they are held.
    found: Option<Box<(Vec<Vec<u8>>, Piece)>>,
    patience: Duration,
    /// Given up at the first wait, so that a long response keeps no old ring in memory.
    plan: Option<Box<Plan>>,
}

impl Download<'_> {
    /// A response of stated length is whole before an HTTP/2 upstream has ended its stream. Leaving
    /// then would reset the stream, and with it the end of the upload that is still on its way.
    fn poll_end(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while !self.has_ended {
            self.has_ended = ready!(self.link.poll_piece(cx)).map_or(true, |piece| piece.is_end());
        }
        Poll::Ready(())
    }
}

impl Source for Download<'_> {
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Result<Piece, Broken>> {
        if self.found.is_some() {
            let released = self.found.take_if(|found| found.0.is_empty());
            return released.map_or(Poll::Pending, |found| Poll::Ready(Ok(found.1)));
        }
        let piece = ready!(self.link.poll_piece(cx))?;
        self.has_ended = piece.is_end();
        self.bytes += piece.data().len() as u64;
        if let Some(keys) = self.search.as_mut().and_then(|search| search.add(piece.data())) {
            (self.search, self.found) = (None, Some(Box::new((keys, piece))));
            return self.poll_piece(cx);
        }
        Poll::Ready(Ok(piece))
    }

    fn pause(&mut self, cx: &mut Context<'_>) {
        self.link.pause(cx);
    }
}

/// Whether a response can last, and so has to follow its key.
enum Lasting {
    No,
    /// It is watched once it has to wait, which most gRPC calls never do.
    Perhaps,
    Watched(Watched),
}

impl Exchange<'_> {
    /// Passes the upstream's response on, while the upload goes on beside it.
    pub async fn relay(&mut self, answered: Box<Answered>, plan: Box<Plan>) -> Outcome {
        let Answered { mut head, length, mut checkout } = *answered;
        self.record.answered_by_upstream(head.status);
        self.upload.keep_no_more();
        let learn = &plan.pool.config().holding.learn;
        if !learn.is_empty()
            && let Err(left) =
                Box::pin(self.learn_all(&plan, keys_in_head(learn, &head.headers))).await
        {
            return Outcome::Cut(left.into());
        }
        let may_last =
            length != Length::NoBody && (self.asked.grpc.is_some() || is_event_stream(&head));
        client_response::for_client(&mut head, &mut checkout, &plan, self);
        // A success may come before the upload is over. Any other answer makes the rest pointless.
        let is_success = head.status.is_success();
        // A client that still waits for `100 Continue` may or may not send its body after all.
        let is_in_the_way =
            self.upload.state == Sending::Held || (!is_success && self.upload.is_past_skipping());
        if is_success && length != Length::NoBody {
            self.upload.release();
        }
        self.send_head(head, length, is_in_the_way);

        let patience = plan.pool.config().stream_idle_timeout;
        let mut download = Download {
            link: &mut checkout.link,
            flow: Flow::WaitsForSource,
            has_ended: length == Length::NoBody,
            bytes: 0,
            search: BodySearch::new(learn),
            found: None,
            patience,
            plan: Some(plan),
        };
        let mut lasting = if may_last { Lasting::Perhaps } else { Lasting::No };
        let relayed = loop {
            match poll_fn(|cx| self.poll_relay(cx, &mut download, &mut lasting, is_success)).await {
                Ok(keys) => match &download.plan {
                    Some(plan) if !keys.is_empty() => {
                        if let Err(left) = Box::pin(self.learn_all(plan, keys)).await {
                            break Err(left.into());
                        }
                    }
                    _ => break Ok(()),
                },
                Err(broken) => break Err(broken),
            }
        };
        drop(download);
        // Browsers are sure to reconnect only after an event stream that ended in order. Any
        // other client could take that for the whole answer.
        let has_moved = relayed.is_err_and(|broken: Broken| broken.failure == Failure::KeyMoved);
        if has_moved && self.asked.is_get && length == Length::Unknown && self.downstream.has_room()
        {
            self.downstream.push(Piece::Last(Bytes::new()));
            let _ = Box::pin(self.deliver(GRACE_AFTER_MOVE)).await;
        }
        self.client.set_reader_patience(patience);
        checkout.release(*self.record.ended.insert(Instant::now()));
        relayed.map_or_else(Outcome::Cut, |()| Outcome::Whole)
    }

    /// Ready at the exchange's end, or with keys that have to be held before it goes on.
    fn poll_relay(
        &mut self,
        cx: &mut Context<'_>,
        download: &mut Download,
        lasting: &mut Lasting,
        is_success: bool,
    ) -> Poll<Result<Vec<Vec<u8>>, Broken>> {
        self.upload.pump(cx, &mut self.downstream, download.link, &self.client.quota)?;
        if download.flow != Flow::Whole {
            let pumped = pump(cx, download, &mut self.downstream, &self.client.quota);
            self.record.bytes = download.bytes;
            download.flow = pumped?;
        }
        if let Some(found) = download.found.as_mut().filter(|found| !found.0.is_empty()) {
            return Poll::Ready(Ok(std::mem::take(&mut found.0)));
        }
        let failure = match (download.flow, self.upload.state) {
            (Flow::Whole, _) if !is_success => return Poll::Ready(Ok(Vec::new())),
            (Flow::Whole, Sending::Over)
                if self.upload.length() != Length::NoBody && download.poll_end(cx).is_pending() =>
            {
                Failure::StreamTimeout
            }
            (Flow::Whole, Sending::Over | Sending::Held) => return Poll::Ready(Ok(Vec::new())),
            (Flow::Refused, _) => return Poll::Ready(Err(Failure::ClientClosed.into())),
            (Flow::WaitsForSink, _) => Failure::ReaderTimeout,
            (_, Sending::WaitsForClient) if is_success => Failure::BodyTimeout,
            _ => Failure::StreamTimeout,
        };
        if let Lasting::Perhaps = lasting
            && let Some(plan) = &download.plan
            && let Some(watched) = self.watch(cx, plan)
        {
            *lasting = Lasting::Watched(watched);
        }
        if download.search.is_none() && download.found.is_none() {
            download.plan = None;
        }
        if let Lasting::Watched(watched) = lasting
            && watched.left_at().is_some_and(|at| self.timer.passed(cx, at + GRACE_AFTER_MOVE))
        {
            return Poll::Ready(Err(Failure::KeyMoved.into()));
        }
        let progress = self.downstream.progress().wrapping_add(self.upload.progress(download.link));
        self.poll_stall(cx, progress, download.patience, failure).map(|failure| Err(failure.into()))
    }
}

fn is_event_stream(head: &response::Parts) -> bool {
    let content_type = head.headers.get(header::CONTENT_TYPE).map(|value| value.as_bytes());
    let start = content_type.and_then(|value| value.first_chunk::<17>());
    start.is_some_and(|start| start.eq_ignore_ascii_case(b"text/event-stream"))
}
