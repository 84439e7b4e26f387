//! Tries upstreams in turn: the one loop that decides whether a failure gets another attempt.

use http::{request, response};
use tokio::time::Instant;

use super::attempt::{Connection, Failed};
use super::exchange::Exchange;
use super::prepare::Plan;
use super::pump::Progress;
use crate::balance::{InFlight, Picker};
use crate::config::Protocol;
use crate::protocol::failure::Failure;
use crate::protocol::{Broken, ErrorScope, Length, Reach};
use crate::upstream::{Checkout, LocalUpstream};

/// A busy HTTP/2 upstream can end several connections in a row under one request.
const MAX_RECONNECTS: u32 = 8;

/// A response's head, and the connection that its body will come over.
pub struct Answered {
    pub head: response::Parts,
    pub length: Length,
    pub checkout: Box<Checkout>,
}

impl Exchange<'_> {
    pub async fn forward(
        &mut self,
        head: &request::Parts,
        plan: &Plan,
    ) -> Result<Box<Answered>, Broken> {
        let (config, is_idempotent) = (plan.pool.config(), head.method.is_idempotent());
        let mut picker = Picker::new(&plan.pool, plan.destination);
        let first = self.pick(plan, &mut picker).ok_or(Failure::NoUpstream)?;
        let mut upstream = self.record.begin_attempt(first);
        let mut connection = Connection::Any;
        let mut reconnects = 0;
        loop {
            let result = match self.connect(head, plan, &upstream, connection).await {
                Ok(_)
                    if !self.is_settled(plan)
                        && let Some(holder) =
                            Box::pin(self.settle(plan, &picker, &upstream)).await? =>
                {
                    upstream = self.record.redirect_attempt(picker.take_held(&holder));
                    continue;
                }
                Ok(checkout) => self.send(head, plan, &upstream, checkout).await,
                Err(failed) => Err(failed),
            };
            note_for_ejection(&upstream, &result, plan);
            let has_attempts = self.record.attempts < config.attempts;
            let next = match result {
                Ok(answered) => {
                    let status = answered.head.status;
                    let is_unwanted = is_idempotent && config.retry_on.statuses.contains(&status);
                    if !(is_unwanted && has_attempts && self.upload.can_send_again()) {
                        return Ok(answered);
                    }
                    picker.exclude(&upstream);
                    // With nobody else to ask, the client gets this answer.
                    let Some(next) = self.pick(plan, &mut picker) else {
                        return Ok(answered);
                    };
                    self.record.count_response(status);
                    next
                }
                Err(failed) => {
                    let Broken { failure, .. } = failed.error.broken;
                    let is_safe = match failed.error.reach {
                        Reach::Unsent => true,
                        Reach::Unanswered => is_idempotent,
                        Reach::Final => {
                            is_idempotent
                                && failure == Failure::ResponseTimeout
                                && config.retry_on.timeout
                        }
                    };
                    let may_retry = is_safe && self.upload.can_send_again();
                    let again = reconnection(&failed, plan.protocol, connection);
                    if let Some(again) = again.filter(|_| may_retry && reconnects < MAX_RECONNECTS)
                    {
                        (connection, reconnects) = (again, reconnects + 1);
                        self.progress = Progress::new(Instant::now());
                        continue;
                    }
                    self.record.fail_attempt(failure);
                    picker.exclude(&upstream);
                    // Alone on its connection, it was this request's response that was invalid.
                    let is_culprit = connection == Connection::Alone
                        && (failure == Failure::InvalidResponse
                            || failed.error.scope == ErrorScope::ConnectionError);
                    if !may_retry || !has_attempts || is_culprit {
                        return Err(failed.error.broken);
                    }
                    self.pick(plan, &mut picker).ok_or(failed.error.broken)?
                }
            };
            upstream = self.record.begin_attempt(next);
            (connection, reconnects) = (Connection::Any, 0);
            self.progress = Progress::new(Instant::now());
        }
    }

    /// A pin, then a held key, then `max_load`, then the ring.
    fn pick(&mut self, plan: &Plan, picker: &mut Picker) -> Option<InFlight> {
        if let Some(held) = self.pick_held(plan, picker) {
            return Some(held);
        }
        let picked = picker.pick()?;
        // Whatever held the key has failed, so it has to be claimed anew.
        self.record.lease = None;
        Some(picked)
    }
}

/// How the same upstream gets the request again, if the fault may have been only its connection's.
fn reconnection(failed: &Failed, protocol: Protocol, last: Connection) -> Option<Connection> {
    match (protocol, failed.error.scope) {
        _ if last == Connection::Alone => None,
        (_, ErrorScope::Request) => None,
        (Protocol::Http1, _) => failed.was_reused.then_some(Connection::New),
        // Retry on a connection of its own: if this request broke the shared one, it cannot cut
        // other streams again.
        (Protocol::Http2, ErrorScope::ConnectionError) => Some(Connection::Alone),
        (Protocol::Http2, _) => {
            (failed.was_reused || failed.error.reach == Reach::Unsent).then_some(Connection::Any)
        }
    }
}

fn note_for_ejection(
    upstream: &LocalUpstream,
    result: &Result<Box<Answered>, Failed>,
    plan: &Plan,
) {
    let (eject_on, health) = (&plan.pool.config().eject_on, &upstream.shared.health);
    match result {
        _ if eject_on.is_empty() => {}
        Ok(answered) => health.note_request(eject_on.statuses.contains(&answered.head.status)),
        Err(failed)
            if eject_on.timeout && failed.error.broken.failure == Failure::ResponseTimeout =>
        {
            health.note_request(true);
        }
        Err(_) => {}
    }
}
