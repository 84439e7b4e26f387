//! One attempt: a connection to one upstream, the request, and the wait for the response's head.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http::{HeaderValue, Method, StatusCode, header, request, response};
use tokio::time::timeout;

use super::exchange::Exchange;
use super::prepare::PreparedRequest;
use super::upload::UploadState;
use crate::protocol::failure::Failure;
use crate::protocol::{
    BodyLength, Delivery, ResponseHead, SendError, SendOptions, UpstreamRequest, fields, hop_by_hop,
};
use crate::request::authenticates_connection;
use crate::route::address_to;
use crate::upstream::{Checkout, ConnectionNeeds, ConnectionPool, LocalUpstream};

/// How long an upstream has to answer `Expect: 100-continue`. Many never do.
const CONTINUE_WAIT: Duration = Duration::from_millis(250);

/// Which connection an attempt takes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ConnectionChoice {
    Any,
    New,
    /// A new one that no other request gets.
    Exclusive,
}

/// A response's head, and the connection that its body will come over.
pub(crate) struct UpstreamResponse {
    pub head: response::Parts,
    pub length: BodyLength,
    pub checkout: Box<Checkout>,
}

pub(crate) struct FailedAttempt {
    pub error: SendError,
    /// The connection had served other requests.
    pub was_reused: bool,
}

pub(crate) async fn connect(
    exchange: &mut Exchange<'_>,
    head: &request::Parts,
    prepared: &PreparedRequest,
    upstream: &LocalUpstream,
    choice: ConnectionChoice,
) -> Result<Box<Checkout>, FailedAttempt> {
    let config = prepared.pool.config();
    if config.max_in_flight.is_some()
        && let Err(failure) =
            Box::pin(wait_in_queue(exchange, upstream, config.queue_timeout)).await
    {
        return Err(FailedAttempt {
            error: SendError::new(failure, Delivery::Final),
            was_reused: false,
        });
    }
    let logs_in = logs_in(exchange, head, prepared, upstream);
    let private = exchange.client().private_connections(upstream, logs_in);
    let is_repeatable = head.method.is_idempotent() && exchange.upload().is_small();
    let needs = ConnectionNeeds {
        protocol: prepared.protocol,
        keeps_header_case: prepared.keeps_header_case,
        max_idle: config.upstream_idle_timeout,
        // A client that has logged in on a connection needs that one, however long it was idle.
        is_unrepeatable: private.is_none() && !is_repeatable,
    };
    let connections = match choice {
        ConnectionChoice::Exclusive => &ConnectionPool::new(upstream.shared.clone()),
        _ => private.as_ref().unwrap_or(&upstream.connections),
    };
    if choice == ConnectionChoice::Any
        && let Some(checkout) = connections.reuse(needs, exchange.attempt_started())
    {
        return Ok(checkout);
    }
    let connecting = connections.connect(needs, config.connect_timeout);
    let error = match Box::pin(exchange.wait_for(connecting)).await {
        Ok(Ok(checkout)) => return Ok(checkout),
        Ok(Err(error)) => {
            exchange.record().detail = Some(error.detail.into());
            SendError::new(error.failure, Delivery::NotSent)
        }
        Err(client_left) => SendError::new(client_left, Delivery::Final),
    };
    Err(FailedAttempt { error, was_reused: false })
}

/// Whether the request, as the upstream will get it, logs in on its connection.
fn logs_in(
    exchange: &mut Exchange,
    head: &request::Parts,
    prepared: &PreparedRequest,
    upstream: &LocalUpstream,
) -> bool {
    let is_by_client = prepared.checked.has_credentials
        && head.headers.get_all(header::AUTHORIZATION).iter().any(authenticates_connection);
    is_by_client
        || exchange.edits().is_some_and(|edits| {
            edits.credentials(&upstream.shared.name).any(|it| authenticates_connection(&it))
        })
}

/// Waits until the upstream has fewer than `max_in_flight` requests. An attempt that reconnects
/// keeps the place that it has.
async fn wait_in_queue(
    exchange: &mut Exchange<'_>,
    upstream: &LocalUpstream,
    limit: Duration,
) -> Result<(), Failure> {
    if exchange.record().in_flight().is_none_or(|in_flight| in_flight.ticket.is_some()) {
        return Ok(());
    }
    let mut ticket = upstream.shared.queue.join().ok_or(Failure::QueueFull)?;
    if !ticket.is_admitted() {
        exchange
            .wait_for(timeout(limit, ticket.admission()))
            .await?
            .map_err(|_| Failure::QueueTimeout)?;
    }
    if let Some(in_flight) = exchange.record().in_flight() {
        in_flight.ticket = Some(ticket);
    }
    Ok(())
}

/// Sends a copy of `head`, so that every attempt starts from the request itself.
pub(crate) async fn send(
    exchange: &mut Exchange<'_>,
    head: &request::Parts,
    prepared: &PreparedRequest,
    upstream: &LocalUpstream,
    mut checkout: Box<Checkout>,
) -> Result<Box<UpstreamResponse>, FailedAttempt> {
    let was_reused = checkout.was_idle_for.is_some();
    let length = poll_fn(|cx| Poll::Ready(exchange.begin_upload(cx))).await;
    let options = SendOptions { length, is_urgent: !head.method.is_idempotent() && was_reused };
    checkout.request.send_head(head_for(exchange, head, length, prepared, upstream), options);
    let error =
        match poll_fn(|cx| poll_response(cx, exchange, &mut checkout.request, prepared)).await {
            Ok(ResponseHead { head, length }) if is_acceptable(&head, length, prepared) => {
                return Ok(Box::new(UpstreamResponse { head, length, checkout }));
            }
            Ok(_) => SendError::new(Failure::InvalidResponse, Delivery::Final),
            Err(error) => error,
        };
    checkout.note_failure(&error);
    Err(FailedAttempt { error, was_reused })
}

/// A copy of `head` that is addressed to `upstream`, and says how the body will come.
#[inline]
fn head_for(
    exchange: &mut Exchange,
    head: &request::Parts,
    length: BodyLength,
    prepared: &PreparedRequest,
    upstream: &LocalUpstream,
) -> request::Parts {
    let mut head = head.clone();
    let (headers, to) = (&mut head.headers, &upstream.shared);
    address_to(headers, &prepared.checked, exchange.edits().as_deref(), &to.name, &to.authority);
    if length == BodyLength::NoBody {
        // HTTP/2 needs no length for an empty body, but HTTP/1 servers may.
        if prepared.checked.is_http2
            && matches!(head.method, Method::POST | Method::PUT | Method::PATCH)
        {
            headers.entry(header::CONTENT_LENGTH).or_insert(0.into());
        }
        return head;
    }
    if let BodyLength::Known(bytes) = length {
        headers.entry(header::CONTENT_LENGTH).or_insert_with(|| bytes.into());
    }
    if exchange.upload().state() == UploadState::AwaitsContinue {
        headers.insert(header::EXPECT, HeaderValue::from_static("100-continue"));
    } else if headers.get(header::EXPECT).is_some_and(fields::is_continue) {
        headers.remove(header::EXPECT);
    }
    head
}

/// Sends the body, and passes 1xx responses on, until the response's final head has come.
fn poll_response(
    cx: &mut Context<'_>,
    exchange: &mut Exchange,
    request: &mut UpstreamRequest,
    prepared: &PreparedRequest,
) -> Poll<Result<ResponseHead, SendError>> {
    let config = prepared.pool.config();
    let failure = loop {
        if let Err(error) = exchange.pump_upload(cx, request) {
            break error.failure;
        }
        if let Poll::Ready(mut response) = request.poll_head(cx)? {
            match response.head.status.as_u16() {
                100 => exchange.upload().stop_awaiting_continue(),
                102..200 => {
                    hop_by_hop::remove_all(&mut response.head.headers);
                    response.head.headers.remove(header::CONTENT_LENGTH);
                    exchange.send_interim(response.head);
                }
                _ => return Poll::Ready(Ok(response)),
            }
            continue;
        }
        let state = exchange.upload().state();
        let (timeout, failure) = match state {
            UploadState::AwaitsContinue => (CONTINUE_WAIT, Failure::BodyTimeout),
            UploadState::WaitsForClient => (config.stream_idle_timeout, Failure::BodyTimeout),
            UploadState::WaitsForUpstream => (config.stream_idle_timeout, Failure::StreamTimeout),
            UploadState::Over => (config.response_timeout, Failure::ResponseTimeout),
        };
        let progress = exchange.upload().progress(request);
        match ready!(exchange.poll_stall(cx, progress, timeout, failure)) {
            Failure::BodyTimeout if state == UploadState::AwaitsContinue => {
                exchange.upload().stop_awaiting_continue();
            }
            failure => break failure,
        }
    };
    Poll::Ready(Err(SendError::new(failure, Delivery::Final)))
}

fn is_acceptable(
    response: &response::Parts,
    length: BodyLength,
    prepared: &PreparedRequest,
) -> bool {
    let headers = &response.headers;
    match response.status {
        StatusCode::SWITCHING_PROTOCOLS => {
            let mut chosen = headers.get_all(header::UPGRADE).iter().flat_map(fields::items);
            prepared.checked.upgrade.is_some() && !chosen.any(hop_by_hop::is_http)
        }
        // Only a body of unknown length can have a transfer coding.
        _ => length != BodyLength::Unknown || !hop_by_hop::has_other_coding(headers),
    }
}
