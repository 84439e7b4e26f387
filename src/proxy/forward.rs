//! Tries upstreams in turn. This is the one loop that decides whether a failure is retried.

use http::request;
use tokio::time::Instant;

use super::affinity::{self, Pick};
use super::attempt::{self, ConnectionChoice, FailedAttempt, UpstreamResponse};
use super::exchange::Exchange;
use super::holding;
use super::prepare::PreparedRequest;
use crate::balance::Picker;
use crate::config::{Pool, Protocol};
use crate::protocol::failure::Failure;
use crate::protocol::{Delivery, ErrorScope, SendError, StreamError};
use crate::upstream::LocalUpstream;

/// A busy HTTP/2 upstream can end several connections in a row under one request.
const MAX_RECONNECTS: u32 = 8;

pub(crate) async fn forward(
    exchange: &mut Exchange<'_>,
    head: &request::Parts,
    prepared: &mut PreparedRequest,
) -> Result<Box<UpstreamResponse>, StreamError> {
    holding::ignore_address_where_ids_are_learned(prepared);
    let prepared = &*prepared;
    let config = prepared.pool.config();
    let is_idempotent = head.method.is_idempotent();
    let mut picker = Picker::new(&prepared.pool, prepared.destination);
    let first = match affinity::pick(exchange, prepared, &mut picker) {
        Pick::Upstream(first) => first,
        Pick::Nowhere => return Err(Failure::NoUpstream.into()),
        Pick::Unknown(_) => {
            Box::pin(affinity::pick_or_wait(exchange, prepared, &mut picker)).await?
        }
    };
    let mut upstream = exchange.record().begin_attempt(first);
    let mut choice = ConnectionChoice::Any;
    let mut reconnects = 0;
    let mut first_refusal = None;
    loop {
        let result = match attempt::connect(exchange, head, prepared, &upstream, choice).await {
            Ok(_)
                if !holding::is_settled(exchange, prepared, &upstream)
                    && !Box::pin(holding::settle(exchange, prepared, &upstream)).await? =>
            {
                let held =
                    Box::pin(affinity::pick_or_wait(exchange, prepared, &mut picker)).await?;
                upstream = exchange.record().redirect_attempt(held);
                continue;
            }
            Ok(checkout) => attempt::send(exchange, head, prepared, &upstream, checkout).await,
            Err(failed) => Err(failed),
        };
        let has_attempts = exchange.record().attempts < config.attempts;
        let can_send_again = exchange.upload().can_send_again();
        let next = match result {
            Ok(response) => {
                let status = response.head.status;
                note_for_ejection(&upstream, config, config.eject_on.statuses.contains(&status));
                let is_unwanted = is_idempotent && config.retry_on.statuses.contains(&status);
                if !(is_unwanted && has_attempts && can_send_again)
                    || affinity::bound_to(exchange, prepared, &upstream).is_some()
                {
                    return Ok(response);
                }
                picker.exclude(&upstream);
                // With no other upstream to try, the client gets this response.
                let Pick::Upstream(next) = affinity::pick(exchange, prepared, &mut picker) else {
                    return Ok(response);
                };
                exchange.record().count_response(status);
                next
            }
            Err(failed) => {
                let SendError { error, scope, .. } = failed.error;
                let may_retry =
                    can_send_again && is_safe_to_retry(&failed.error, is_idempotent, config);
                if may_retry
                    && reconnects < MAX_RECONNECTS
                    && let Some(next) = reconnection(&failed, prepared.protocol, choice)
                {
                    choice = next;
                    reconnects += 1;
                    exchange.restart_timeout();
                    continue;
                }
                if counts_for_ejection(error.failure, config) {
                    note_for_ejection(&upstream, config, true);
                }
                exchange.record().fail_attempt(error.failure);
                picker.exclude(&upstream);
                // It broke a connection that it had to itself, so it would break the next one too.
                let is_culprit = choice == ConnectionChoice::Exclusive
                    && (error.failure == Failure::InvalidResponse
                        || scope == ErrorScope::ConnectionError);
                let is_refused = may_retry && error.failure == Failure::ConnectRefused;
                if is_refused
                    && let Some(holder) = affinity::bound_to(exchange, prepared, &upstream)
                {
                    // Nothing was sent, so this needs no attempt to spare.
                    let since = *first_refusal.get_or_insert_with(Instant::now);
                    let next = affinity::pick_after_refusal(
                        exchange,
                        prepared,
                        &mut picker,
                        &holder,
                        &upstream,
                        since,
                    );
                    Box::pin(next).await?.ok_or(error)?
                } else if may_retry
                    && has_attempts
                    && !is_culprit
                    && let Pick::Upstream(next) = affinity::pick(exchange, prepared, &mut picker)
                {
                    next
                } else {
                    return Err(error);
                }
            }
        };
        upstream = exchange.record().begin_attempt(next);
        // A request that may have broken one upstream's shared connection is kept off the next's.
        if choice != ConnectionChoice::Exclusive {
            choice = ConnectionChoice::Any;
        }
        reconnects = 0;
        exchange.restart_timeout();
    }
}

fn is_safe_to_retry(failed: &SendError, is_idempotent: bool, config: &Pool) -> bool {
    match failed.delivery {
        Delivery::NotSent => true,
        Delivery::Unanswered => is_idempotent,
        Delivery::Final => {
            is_idempotent
                && failed.error.failure == Failure::ResponseTimeout
                && config.retry_on.timeout
        }
    }
}

/// If the fault may have been only the connection's, which one to take to the same upstream next.
fn reconnection(
    failed: &FailedAttempt,
    protocol: Protocol,
    last: ConnectionChoice,
) -> Option<ConnectionChoice> {
    match (protocol, failed.error.scope) {
        _ if last == ConnectionChoice::Exclusive => None,
        (_, ErrorScope::Request) => None,
        (Protocol::Http1, _) => failed.was_reused.then_some(ConnectionChoice::New),
        _ if failed.error.delivery == Delivery::NotSent => Some(ConnectionChoice::Any),
        // Retry on a connection of its own: if this request broke the shared one, it cannot cut
        // other streams again.
        _ => Some(ConnectionChoice::Exclusive),
    }
}

/// The 502 or 504 that Ringway makes for an upstream counts like one that the upstream has sent.
fn counts_for_ejection(failure: Failure, config: &Pool) -> bool {
    match failure {
        Failure::ResponseTimeout if config.eject_on.timeout => true,
        // Failed connects have their own count, which ends as soon as a check passes.
        Failure::Exhausted
        | Failure::ConnectRefused
        | Failure::ConnectFailed
        | Failure::ConnectTimeout => false,
        _ => failure.is_upstreams() && config.eject_on.statuses.contains(&failure.status()),
    }
}

fn note_for_ejection(upstream: &LocalUpstream, config: &Pool, is_fault: bool) {
    if !config.eject_on.is_empty() {
        upstream.shared.health.note_request(is_fault);
    }
}
