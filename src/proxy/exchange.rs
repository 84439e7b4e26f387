//! The owner of a request, from its head to the last byte in both directions or its tunnel's end.

use std::future::poll_fn;
use std::ops::ControlFlow::{self, Break, Continue};
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Method, StatusCode, header, request};
use tokio::time::Instant;

use super::buffer::is_read_ahead;
use super::prepare::{self, Verdict};
use super::pump::Progress;
use super::record::Record;
use super::tunnel::Tunnel;
use super::upload::{MAX_DISCARD, Upload};
use crate::key::BodyKeys;
use crate::net::Deadline;
use crate::protocol::failure::Failure;
use crate::protocol::local_response::LocalResponse;
use crate::protocol::{Broken, Downstream, Fate, Request, Source};
use crate::route::HeaderEdits;
use crate::worker::ClientConnection;

/// The work of a request, as the bytes that take as long to move.
const REQUEST_COST: usize = 8 << 10;
/// RFC 9113 allows a reset after a response, but curl 7.88 loses a response that one follows
/// closely. So an HTTP/2 client first gets time to stop sending by itself.
const STREAM_LINGER: Duration = Duration::from_secs(2);

/// How an exchange ended. The log line, the counters and the connection's fate follow from it.
#[derive(Clone, Copy)]
pub enum Outcome {
    /// The client has the whole response that it was meant to get.
    Whole,
    /// It has Ringway's refusal instead.
    Refused(Failure),
    /// It has a part of a response, or none; or its upload did not get through.
    Cut(Broken),
}

pub struct Exchange<'a> {
    pub client: &'a ClientConnection,
    pub downstream: Downstream,
    pub upload: Upload,
    pub record: Record<'a>,
    pub asked: RequestSummary,
    pub key: Option<Vec<u8>>,
    pub edits: Option<Box<HeaderEdits>>,
    pub timer: &'a mut Deadline,
    pub progress: Progress,
}

/// What decides the form of an answer, and is kept when the head has gone upstream.
pub struct RequestSummary {
    pub is_head: bool,
    pub is_get: bool,
    /// The `Content-Type` of a gRPC call.
    pub grpc: Option<HeaderValue>,
}

/// What is left to do when an upstream has answered.
pub enum Rest {
    Nothing(Outcome),
    Tunnel(Box<Tunnel>),
}

type Tunnelling<'a> = Pin<Box<dyn Future<Output = Fate> + 'a>>;

/// Serves one request.
#[inline]
pub fn serve<'a>(
    client: &'a ClientConnection,
    timer: &'a mut Deadline,
    request: Request<Downstream>,
) -> impl Future<Output = Fate> + 'a {
    let Request { head, sent_target, length, downstream } = request;
    client.quota.spend(REQUEST_COST);
    let record = Record::new(client, Some(&head));
    let exchange = Box::new(Exchange {
        client,
        downstream,
        upload: Upload::new(&head, length),
        progress: Progress::new(record.started),
        record,
        asked: RequestSummary::of(&head),
        key: None,
        edits: None,
        timer,
    });
    let exchange = Box::pin(own(exchange, head, sent_target));
    // A tunnel can last for days, so it keeps none of the exchange's memory.
    async move {
        let tunnelling = match exchange.await {
            Break(fate) => return fate,
            Continue(tunnelling) => tunnelling,
        };
        tunnelling.await
    }
}

async fn own<'a>(
    mut exchange: Box<Exchange<'a>>,
    head: Box<request::Parts>,
    sent_target: Option<Bytes>,
) -> ControlFlow<Fate, Tunnelling<'a>> {
    let outcome = match exchange.proxy(head, sent_target).await {
        Ok(Rest::Nothing(outcome)) => outcome,
        Ok(Rest::Tunnel(tunnel)) => {
            let Exchange { timer, record, .. } = *exchange;
            return Continue(Box::pin(tunnel.run(timer, record)));
        }
        Err(answer) => Box::pin(exchange.answer(answer)).await,
    };
    exchange.record.close(outcome);
    if let Outcome::Cut(broken) = outcome {
        return Break(Box::pin(exchange.abort(broken)).await);
    }
    if !exchange.upload.is_read() {
        Box::pin(exchange.discard_body()).await;
    }
    Break(exchange.downstream.finish())
}

impl Exchange<'_> {
    /// Gets the client an upstream's response, or says what Ringway has to answer itself.
    async fn proxy(
        &mut self,
        mut head: Box<request::Parts>,
        sent_target: Option<Bytes>,
    ) -> Result<Rest, LocalResponse> {
        let mut plan = match prepare::make(&mut head, sent_target, self)? {
            Verdict::Forward(plan) => plan,
            Verdict::LocalResponse(answer) => return Err(answer),
        };
        let (config, length) = (plan.pool.config(), self.upload.length());
        let body_keys = match is_read_ahead(config, length, &self.asked, &plan.checked) {
            true => Box::pin(self.buffer(&head, &mut plan)).await?,
            false => BodyKeys::default(),
        };
        plan.place(&mut head, body_keys, self)?;
        let answered = self.forward(&head, &plan).await?;
        // The head keeps the client's read buffer alive, and a response can last for hours.
        drop(head);
        match answered.head.status {
            StatusCode::SWITCHING_PROTOCOLS => Box::pin(self.switch(answered, &plan)).await,
            _ => Ok(Rest::Nothing(self.relay(answered, plan).await)),
        }
    }

    /// Waits for `future`, unless the client leaves first.
    pub async fn wait_for<T>(&mut self, future: impl Future<Output = T>) -> Result<T, Failure> {
        let mut future = pin!(future);
        poll_fn(|cx| match future.as_mut().poll(cx) {
            Poll::Ready(value) => Poll::Ready(Ok(value)),
            Poll::Pending => {
                self.downstream.pause(cx);
                self.downstream.poll_gone(cx).map(|()| Err(Failure::ClientClosed))
            }
        })
        .await
    }

    /// For an exchange that has to wait: ready if the client has left, or with `failure` if
    /// `progress` has stayed the same for `limit`.
    pub fn poll_stall(
        &mut self,
        cx: &mut Context<'_>,
        progress: usize,
        limit: Duration,
        failure: Failure,
    ) -> Poll<Failure> {
        if self.downstream.poll_gone(cx).is_ready() {
            return Poll::Ready(Failure::ClientClosed);
        }
        match self.timer.passed(cx, self.progress.last_change(progress) + limit) {
            true => Poll::Ready(failure),
            false => Poll::Pending,
        }
    }

    /// Reads the rest of a body that nobody wants, to get to the connection's next request.
    async fn discard_body(&mut self) {
        // Over HTTP/2 even a part of it helps: it puts the reset off.
        let is_http1 = matches!(self.downstream, Downstream::Http1(_));
        if !self.downstream.needs_body_read() || (is_http1 && self.upload.is_past_skipping()) {
            return;
        }
        let (began, mut discarded) = (Instant::now(), 0);
        poll_fn(|cx| {
            while self.client.quota.poll(cx).is_ready()
                && let Poll::Ready(piece) = self.downstream.poll_piece(cx)
            {
                let Some(piece) = piece.ok().filter(|piece| !piece.is_end()) else {
                    return Poll::Ready(());
                };
                self.client.quota.spend(super::pump::cost_of(&piece));
                discarded += piece.data().len();
                if discarded as u64 > MAX_DISCARD {
                    return Poll::Ready(());
                }
            }
            self.downstream.pause(cx);
            let listener = &self.client.listener;
            let due = match self.downstream {
                Downstream::Http2(_) => began + STREAM_LINGER,
                Downstream::Http1(_) => listener.patience(
                    self.progress.last_change(!discarded),
                    listener.config().idle_timeout,
                ),
            };
            if self.timer.passed(cx, due) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}

impl RequestSummary {
    pub fn of(head: &request::Parts) -> Self {
        let content_type = head.headers.get(header::CONTENT_TYPE);
        let grpc = content_type.filter(|value| value.as_bytes().starts_with(b"application/grpc"));
        let (is_head, is_get) = (head.method == Method::HEAD, head.method == Method::GET);
        Self { is_head, is_get, grpc: grpc.cloned() }
    }
}
