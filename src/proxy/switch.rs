//! An exchange whose response is `101 Switching Protocols`, up to the tunnel's start.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use http::{HeaderValue, header};

use super::exchange::{Exchange, Outcome, Rest};
use super::forward::Answered;
use super::prepare::Plan;
use super::response::{self as client_response};
use super::tunnel::Tunnel;
use super::upload::Sending;
use crate::key::keys_in_head;
use crate::protocol::failure::Failure;
use crate::protocol::fields::has_item;
use crate::protocol::local_response::LocalResponse;
use crate::protocol::{Broken, Length, Link};

impl Exchange<'_> {
    /// Passes a 101 on, once the upstream has the whole request.
    pub async fn switch(
        &mut self,
        answered: Box<Answered>,
        plan: &Plan,
    ) -> Result<Rest, LocalResponse> {
        let Answered { mut head, mut checkout, .. } = *answered;
        let limit = plan.pool.config().stream_idle_timeout;
        self.finish_upload(&mut checkout.link, limit).await?;
        self.learn_all(plan, keys_in_head(&plan.pool.config().holding.learn, &head.headers))
            .await?;
        let protocol = head.headers.get(header::UPGRADE).cloned();
        let is_websocket = protocol.as_ref().is_some_and(|it| has_item(it, "websocket"));
        client_response::for_client(&mut head, &mut checkout, plan, self);
        let Some(upstream) = checkout.link.into_tunnel() else {
            self.record.fail_attempt(Failure::InvalidResponse);
            return Err(Failure::InvalidResponse.into());
        };
        self.record.answered_by_upstream(head.status);
        head.headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
        head.headers.extend(protocol.map(|protocol| (header::UPGRADE, protocol)));
        self.downstream.send_head(head, Length::NoBody, false);
        if let Err(failure) = self.deliver(limit).await {
            return Ok(Rest::Nothing(Outcome::Cut(failure.into())));
        }
        let client = self.downstream.take_tunnel().ok_or(Failure::InvalidResponse)?;
        self.upload.keep_no_more();
        let watched = poll_fn(|cx| Poll::Ready(self.watch(cx, plan))).await;
        Ok(Rest::Tunnel(Tunnel::new(client, upstream, limit, is_websocket, watched).into()))
    }

    async fn finish_upload(&mut self, link: &mut Link, limit: Duration) -> Result<(), Broken> {
        self.upload.release();
        poll_fn(|cx| {
            self.upload.pump(cx, &mut self.downstream, link, &self.client.quota)?;
            let failure = match self.upload.state {
                Sending::Over => return Poll::Ready(Ok(())),
                Sending::WaitsForClient => Failure::BodyTimeout,
                _ => Failure::StreamTimeout,
            };
            let progress = self.upload.progress(link);
            self.poll_stall(cx, progress, limit, failure).map(|failure| Err(failure.into()))
        })
        .await
    }
}
