//! One attempt: a connection to one upstream, the request, and the wait for its response's head.

use std::future::poll_fn;
use std::task::{Context, Poll};
use std::time::Duration;

use http::{HeaderValue, Method, StatusCode, header, request, response};
use tokio::time::Instant;

use super::exchange::Exchange;
use super::forward::Answered;
use super::prepare::Plan;
use super::pump::Progress;
use super::upload::Sending as UploadState;
use crate::protocol::failure::Failure;
use crate::protocol::fields;
use crate::protocol::hop_by_hop;
use crate::protocol::{Length, Link, Reach, SendError, Sending};
use crate::request::authenticates_connection;
use crate::route::address_to;
use crate::upstream::{Checkout, Connections, LocalUpstream, Needs};

/// How long an upstream has to answer `Expect: 100-continue`. Many never do.
const CONTINUE_WAIT: Duration = Duration::from_millis(250);

/// Which connection an attempt takes.
#[derive(Clone, Copy, PartialEq)]
pub enum Connection {
    Any,
    New,
    /// A new one that no other request gets.
    Alone,
}

pub struct Failed {
    pub error: SendError,
    /// The connection had served other requests.
    pub was_reused: bool,
}

impl Failed {
    fn before_sending(failure: Failure, reach: Reach) -> Self {
        Self { error: SendError::new(failure, reach), was_reused: false }
    }
}

impl Exchange<'_> {
    pub async fn connect(
        &mut self,
        request: &request::Parts,
        plan: &Plan,
        upstream: &LocalUpstream,
        connection: Connection,
    ) -> Result<Box<Checkout>, Failed> {
        let config = plan.pool.config();
        let logs_in = plan.checked.has_credentials && authenticates_connection(&request.headers);
        let own = self.client.own_connections(upstream, logs_in);
        let needs = Needs {
            protocol: plan.protocol,
            keeps_header_case: plan.keeps_header_case,
            max_idle: config.upstream_idle_timeout,
            // A client's own connection is the only one that knows it.
            is_unrepeatable: own.is_none()
                && !(request.method.is_idempotent() && self.upload.is_small()),
        };
        let connections = match connection {
            Connection::Alone => &Connections::new(upstream.shared.clone()),
            _ => own.as_ref().unwrap_or(&upstream.connections),
        };
        let now = self.progress.last_change(0);
        if connection == Connection::Any
            && let Some(checkout) = connections.reuse(needs, now)
        {
            return Ok(checkout);
        }
        // Boxed, so that requests that need no connect do not carry its large future.
        let connect = connections.connect(needs, config.connect_timeout);
        let connected = Box::pin(self.wait_for(connect)).await;
        self.progress = Progress::new(Instant::now());
        connected.map_err(|left| Failed::before_sending(left, Reach::Final))?.map_err(|error| {
            self.record.detail = Some(error.detail.into());
            Failed::before_sending(error.failure, Reach::Unsent)
        })
    }

    /// Sends a copy of `head`, so that every attempt starts from the request itself.
    pub async fn send(
        &mut self,
        head: &request::Parts,
        plan: &Plan,
        upstream: &LocalUpstream,
        mut checkout: Box<Checkout>,
    ) -> Result<Box<Answered>, Failed> {
        let mut request = head.clone();
        let (edits, to) = (self.edits.as_deref(), &upstream.shared);
        address_to(&mut request.headers, &plan.checked, edits, &to.name, &to.authority);
        let length = self.begin_upload(&mut request, plan).await;
        let is_urgent = !request.method.is_idempotent() && checkout.was_idle_for.is_some();
        checkout.link.send_head(request, Sending { length, is_urgent });
        let error = match poll_fn(|cx| self.poll_response(cx, &mut checkout.link, plan)).await {
            Ok((head, length)) if is_acceptable(&head, length, plan) => {
                return Ok(Box::new(Answered { head, length, checkout }));
            }
            Ok(_) => SendError::new(Failure::InvalidResponse, Reach::Final),
            Err(error) => error,
        };
        match (error.reach, &checkout.link) {
            // A shared connection that let a request time out may be dead without anyone knowing.
            (_, Link::Http2(link)) if error.broken.failure == Failure::ResponseTimeout => {
                link.retire()
            }
            (Reach::Final, _) => {}
            _ => checkout.note_closed_unanswered(),
        }
        Err(Failed { error, was_reused: checkout.was_idle_for.is_some() })
    }

    /// Starts the body over, and says in `head` how it will come.
    async fn begin_upload(&mut self, head: &mut request::Parts, plan: &Plan) -> Length {
        if self.upload.length() == Length::NoBody {
            // HTTP/2 needs no length for an empty body, but HTTP/1 servers may.
            if plan.checked.is_http2
                && matches!(head.method, Method::POST | Method::PUT | Method::PATCH)
            {
                head.headers.entry(header::CONTENT_LENGTH).or_insert(0.into());
            }
            return Length::NoBody;
        }
        if plan.checked.is_http2 && self.asked.grpc.is_none() {
            poll_fn(|cx| {
                self.upload.take_what_has_come(cx, &mut self.downstream);
                Poll::Ready(())
            })
            .await;
        }
        let length = self.upload.begin_attempt();
        if let Length::Known(bytes) = length {
            head.headers.entry(header::CONTENT_LENGTH).or_insert_with(|| bytes.into());
        }
        if self.upload.state == UploadState::Held {
            head.headers.insert(header::EXPECT, HeaderValue::from_static("100-continue"));
        } else if head.headers.get(header::EXPECT).is_some_and(fields::is_continue) {
            head.headers.remove(header::EXPECT);
        }
        length
    }

    /// Sends the body, and passes 1xx responses on, until the response's final head has come.
    fn poll_response(
        &mut self,
        cx: &mut Context<'_>,
        link: &mut Link,
        plan: &Plan,
    ) -> Poll<Result<(response::Parts, Length), SendError>> {
        let config = plan.pool.config();
        let failure = loop {
            if let Err(broken) =
                self.upload.pump(cx, &mut self.downstream, link, &self.client.quota)
            {
                break broken.failure;
            }
            match link.poll_head(cx)? {
                Poll::Ready((interim, _)) if interim.status == StatusCode::CONTINUE => {
                    self.upload.release();
                    continue;
                }
                Poll::Ready((mut interim, _)) if matches!(interim.status.as_u16(), 102..200) => {
                    hop_by_hop::remove_all(&mut interim.headers);
                    interim.headers.remove(header::CONTENT_LENGTH);
                    self.edits.iter().for_each(|edits| edits.edit_interim(&mut interim.headers));
                    self.downstream.send_interim(interim);
                    continue;
                }
                Poll::Ready(response) => return Poll::Ready(Ok(response)),
                Poll::Pending => {}
            }
            let (limit, failure) = match self.upload.state {
                UploadState::Held => (CONTINUE_WAIT, Failure::BodyTimeout),
                UploadState::WaitsForClient => (config.stream_idle_timeout, Failure::BodyTimeout),
                UploadState::WaitsForUpstream => {
                    (config.stream_idle_timeout, Failure::StreamTimeout)
                }
                UploadState::Over => (config.response_timeout, Failure::ResponseTimeout),
            };
            let progress = self.upload.progress(link);
            match std::task::ready!(self.poll_stall(cx, progress, limit, failure)) {
                Failure::BodyTimeout if self.upload.state == UploadState::Held => {
                    self.upload.release()
                }
                failure => break failure,
            }
        };
        Poll::Ready(Err(SendError::new(failure, Reach::Final)))
    }
}

fn is_acceptable(response: &response::Parts, length: Length, plan: &Plan) -> bool {
    let headers = &response.headers;
    match response.status {
        StatusCode::SWITCHING_PROTOCOLS => {
            let mut chosen = headers.get_all(header::UPGRADE).iter().flat_map(fields::items);
            plan.checked.upgrade.is_some() && !chosen.any(hop_by_hop::is_http)
        }
        // A body of known length has no transfer coding.
        _ => length != Length::Unknown || !hop_by_hop::has_other_coding(headers),
    }
}
