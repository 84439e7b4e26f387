//! An exchange whose response is `101 Switching Protocols`, up to the start of its tunnel.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use http::{HeaderValue, header};

use super::attempt::UpstreamResponse;
use super::exchange::Exchange;
use super::prepare::PreparedRequest;
use super::record::Outcome;
use super::tunnel::Tunnel;
use super::upload::UploadState;
use super::{holding, response};
use crate::key::keys_in_head;
use crate::protocol::failure::Failure;
use crate::protocol::fields::has_item;
use crate::protocol::local_response::LocalResponse;
use crate::protocol::{BodyLength, StreamError, UpstreamRequest};

/// Whether an exchange has become a tunnel, or has ended.
pub(crate) enum Switched {
    To(Box<Tunnel>),
    No(Outcome),
}

/// Passes a 101 on, once the upstream has the whole request.
pub(crate) async fn switch(
    exchange: &mut Exchange<'_>,
    response: Box<UpstreamResponse>,
    mut prepared: Box<PreparedRequest>,
) -> Result<Switched, LocalResponse> {
    let UpstreamResponse { mut head, mut checkout, .. } = *response;
    let timeout = prepared.pool.config().stream_idle_timeout;
    finish_upload(exchange, &mut checkout.request, timeout).await?;
    let keys = keys_in_head(&prepared.pool.config().holding.learn, &head.headers);
    holding::learn(exchange, &mut prepared, keys).await?;
    let protocol = head.headers.get(header::UPGRADE).cloned();
    let is_websocket = protocol.as_ref().is_some_and(|it| has_item(it, "websocket"));
    response::for_client(exchange, &mut head, &mut checkout, &prepared);
    let Some(upstream) = checkout.request.into_tunnel() else {
        exchange.record().fail_attempt(Failure::InvalidResponse);
        return Err(Failure::InvalidResponse.into());
    };
    exchange.record().answered_by_upstream(head.status);
    head.headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
    head.headers.extend(protocol.map(|protocol| (header::UPGRADE, protocol)));
    exchange.send_head(head, BodyLength::NoBody, false);
    if let Err(failure) = exchange.flush_response(timeout).await {
        return Ok(Switched::No(Outcome::Cut(failure.into())));
    }
    let client = exchange.take_socket().ok_or(Failure::InvalidResponse)?;
    let watched = poll_fn(|cx| Poll::Ready(holding::watch(cx, exchange, &mut prepared))).await;
    Ok(Switched::To(Tunnel::new(client, upstream, timeout, is_websocket, watched).into()))
}

async fn finish_upload(
    exchange: &mut Exchange<'_>,
    request: &mut UpstreamRequest,
    timeout: Duration,
) -> Result<(), StreamError> {
    exchange.upload().stop_awaiting_continue();
    poll_fn(|cx| {
        exchange.pump_upload(cx, request)?;
        let failure = match exchange.upload().state() {
            UploadState::Over => return Poll::Ready(Ok(())),
            UploadState::WaitsForClient => Failure::BodyTimeout,
            _ => Failure::StreamTimeout,
        };
        let progress = exchange.upload().progress(request);
        exchange.poll_stall(cx, progress, timeout, failure).map(|failure| Err(failure.into()))
    })
    .await
}
