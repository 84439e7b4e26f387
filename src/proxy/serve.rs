//! The steps of one request, from its head to the last byte in both directions or its tunnel's end.

use std::ops::ControlFlow::{self, Break, Continue};
use std::pin::Pin;

use bytes::Bytes;
use http::{StatusCode, request};

use super::exchange::Exchange;
use super::switch::{self, Switched};
use super::{forward, holding, prepare, relay};
use crate::net::Deadline;
use crate::protocol::local_response::LocalResponse;
use crate::protocol::{AfterExchange, Downstream, Request};
use crate::worker::ClientConnection;

type TunnelFuture<'a> = Pin<Box<dyn Future<Output = AfterExchange> + 'a>>;

/// Serves one request. Rare steps are boxed, here and below, so that they do not enlarge the future
/// of every request.
#[inline]
pub(crate) fn serve<'a>(
    client: &'a ClientConnection,
    timer: &'a mut Deadline,
    request: Request<Downstream>,
) -> impl Future<Output = AfterExchange> + 'a {
    let Request { head, sent_target, length, downstream } = request;
    let exchange = Exchange::new(client, timer, &head, length, downstream);
    let running = Box::pin(run_exchange(exchange, head, sent_target));
    // A tunnel can last for days, so it runs after the exchange's memory has been freed.
    async move {
        let tunnel = match running.await {
            Break(after) => return after,
            Continue(tunnel) => tunnel,
        };
        tunnel.await
    }
}

async fn run_exchange<'a>(
    mut exchange: Box<Exchange<'a>>,
    head: Box<request::Parts>,
    sent_target: Option<Bytes>,
) -> ControlFlow<AfterExchange, TunnelFuture<'a>> {
    let outcome = match proxy(&mut exchange, head, sent_target).await {
        Ok(Switched::No(outcome)) => outcome,
        Ok(Switched::To(tunnel)) => {
            let (timer, record) = exchange.into_timer_and_record();
            return Continue(Box::pin(tunnel.run(timer, record)));
        }
        Err(response) => Box::pin(exchange.respond_locally(response)).await,
    };
    Break(exchange.finish(outcome).await)
}

/// Gets the client an upstream's response, or returns the one that Ringway has to make itself.
async fn proxy(
    exchange: &mut Exchange<'_>,
    mut head: Box<request::Parts>,
    sent_target: Option<Bytes>,
) -> Result<Switched, LocalResponse> {
    let mut prepared = prepare::route(exchange, &mut head, sent_target)?;
    let body_keys = match prepared.buffers_body(exchange) {
        true => Box::pin(prepared.buffer_body(exchange, &head)).await?,
        false => Default::default(),
    };
    if prepared.store.as_ref().is_some_and(|store| store.is_behind()) {
        Box::pin(holding::catch_up(exchange, &mut prepared)).await?;
    }
    prepared.take_key(exchange, &head, &body_keys)?;
    prepared.make_outgoing(exchange, &mut head);
    let response = forward::forward(exchange, &head, &mut prepared).await?;
    holding::end_key_if_over(exchange, &prepared, &head.method, &response.head);
    // The head keeps the client's read buffer alive, and a response can last for hours.
    drop(head);
    match response.head.status {
        StatusCode::SWITCHING_PROTOCOLS => {
            Box::pin(switch::switch(exchange, response, prepared)).await
        }
        _ => Ok(Switched::No(relay::relay(exchange, response, prepared).await)),
    }
}
