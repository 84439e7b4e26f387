//! What one health check asks, and what it accepts.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode, header, request, response};
use tokio::time::timeout;

use super::Upstream;
use super::dial::DialError;
use crate::config::{Expect, HealthCheck, Probe, Protocol};
use crate::protocol::failure::Failure;
use crate::protocol::{
    BodyLength, BodyPiece, BodySink, BodySource, SendOptions, UpstreamRequest, http1, http2,
};
use crate::tls::explain_tls_error;

/// Only this much of a response's body is searched for the expected text.
const MAX_BODY: usize = 64 << 10;
/// Under TLS 1.3 a server refuses a client's certificate only after the handshake, so a check waits
/// this long for that.
const TLS_REFUSAL_WAIT: Duration = Duration::from_millis(50);

impl Upstream {
    /// Sends one check over the network.
    pub(crate) async fn probe(&self, settings: &HealthCheck) -> Result<(), DialError> {
        let result = match &settings.probe {
            Probe::Connect => return self.try_connecting(settings).await,
            Probe::Request { method, path, expect } => {
                self.check_http(settings, method, path, expect).await
            }
            Probe::Grpc(service) => self.check_grpc(settings, service).await,
        };
        let was_cut_off =
            result.as_ref().is_err_and(|error| error.failure == Failure::UpstreamClosed);
        if was_cut_off && self.endpoint.tls.is_some() {
            self.try_connecting(settings).await?;
        }
        result
    }

    async fn try_connecting(&self, settings: &HealthCheck) -> Result<(), DialError> {
        let stream = self.dial(self.endpoint.protocol, settings.port, settings.timeout).await?;
        if self.endpoint.tls.is_none() {
            return Ok(());
        }
        if self.endpoint.protocol == Protocol::Http2 && stream.lacks_alpn() {
            return self.handshake_http2(stream).await.map(drop);
        }
        let first_read = poll_fn(|cx| {
            stream.set_waker(cx);
            stream.poll_fill()
        });
        match timeout(TLS_REFUSAL_WAIT.min(settings.timeout / 4), first_read).await {
            Ok(Err(error)) if error.kind() == std::io::ErrorKind::InvalidData => {
                Err(DialError { failure: Failure::Tls, detail: explain_tls_error(&error) })
            }
            _ => Ok(()),
        }
    }

    async fn check_http(
        &self,
        settings: &HealthCheck,
        method: &Method,
        path: &PathAndQuery,
        expect: &Expect,
    ) -> Result<(), DialError> {
        let mut head = self.head(settings, method.clone(), path.clone());
        if method == Method::POST {
            head.headers.insert(header::CONTENT_LENGTH, 0.into());
        }
        let (response, mut link) = self.send(settings, self.endpoint.protocol, head, None).await?;
        let status = response.status;
        let is_expected = match &expect.statuses[..] {
            [] => status.is_success() || status.is_redirection(),
            listed => listed.contains(&status),
        };
        if !is_expected {
            return Err(bad_response(format!("{method} {path} answered {status}")));
        }
        let Some(text) = &expect.body else { return Ok(()) };
        let has_text = |body: &[u8]| memchr::memmem::find(body, text.as_bytes()).is_some();
        match has_text(&read_body(&mut link, has_text).await?.0) {
            true => Ok(()),
            false => Err(bad_response(format!("the answer to {method} {path} lacks {text:?}"))),
        }
    }

    /// Calls `grpc.health.v1.Health/Check`, whose two messages have one field each.
    async fn check_grpc(&self, settings: &HealthCheck, service: &str) -> Result<(), DialError> {
        let path = PathAndQuery::from_static("/grpc.health.v1.Health/Check");
        let mut head = self.head(settings, Method::POST, path);
        head.headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
        head.headers.insert(header::TE, HeaderValue::from_static("trailers"));
        let message = Some(grpc_request(service));
        let (response, mut link) = self.send(settings, Protocol::Http2, head, message).await?;
        let (body, trailers) = read_body(&mut link, |_| false).await?;
        let status = trailers.get("grpc-status").or(response.headers.get("grpc-status"));
        let verdict = match (status.map(HeaderValue::as_bytes), body.get(5..)) {
            (Some(b"0"), Some([8, 1, ..])) => return Ok(()),
            (Some(b"0"), Some([8, 2, ..])) => "NOT_SERVING".to_owned(),
            (Some(b"0"), _) => "UNKNOWN".to_owned(),
            (Some(b"5"), _) => "NOT_FOUND: the server does not know this service".to_owned(),
            (Some(b"12"), _) => "UNIMPLEMENTED: the server has no health service".to_owned(),
            (Some(code), _) => format!("status {}", code.escape_ascii()),
            (None, _) => format!("{} without a gRPC status", response.status),
        };
        Err(bad_response(format!("the gRPC health check of {service:?} answered {verdict}")))
    }

    fn head(&self, settings: &HealthCheck, method: Method, path: PathAndQuery) -> request::Parts {
        let (mut head, ()) = Request::new(()).into_parts();
        (head.method, head.uri) = (method, path.into());
        let host = settings.host.as_ref().and_then(|host| host.as_str().parse().ok());
        head.headers.insert(header::HOST, host.unwrap_or_else(|| self.authority.clone()));
        head.headers.insert(header::USER_AGENT, HeaderValue::from_static("ringway-health-check"));
        head
    }

    async fn send(
        &self,
        settings: &HealthCheck,
        protocol: Protocol,
        mut head: request::Parts,
        body: Option<Bytes>,
    ) -> Result<(response::Parts, UpstreamRequest), DialError> {
        let (port, limit) = (settings.port, settings.timeout);
        let mut link = match protocol {
            Protocol::Http1 => {
                head.headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
                UpstreamRequest::Http1(http1::UpstreamRequest::new(
                    self.dial(protocol, port, limit).await?,
                    false,
                ))
            }
            Protocol::Http2 => UpstreamRequest::Http2(http2::UpstreamRequest::new(
                self.dial_http2(port, limit).await?,
            )),
        };
        let length = if body.is_some() { BodyLength::Unknown } else { BodyLength::NoBody };
        link.send_head(head, SendOptions { length, is_urgent: false });
        if let Some(body) = body {
            link.push(BodyPiece::Last(body));
            poll_fn(|cx| link.poll_sent(cx)).await;
        }
        loop {
            let answer = poll_fn(|cx| link.poll_head(cx)).await;
            let response = answer.map_err(|error| error.error.failure)?.head;
            if !response.status.is_informational()
                || response.status == StatusCode::SWITCHING_PROTOCOLS
            {
                return Ok((response, link));
            }
        }
    }
}

/// Reads the body's start until it `is_enough`, and any trailers.
async fn read_body(
    link: &mut UpstreamRequest,
    is_enough: impl Fn(&[u8]) -> bool,
) -> Result<(Vec<u8>, HeaderMap), Failure> {
    let mut body = Vec::new();
    poll_fn(|cx| {
        while let Poll::Ready(piece) = link.poll_piece(cx).map_err(|error| error.failure)? {
            body.extend(piece.data().iter().take(MAX_BODY - body.len()));
            match piece {
                BodyPiece::Data(_) if body.len() < MAX_BODY => {}
                BodyPiece::Trailers(trailers) => {
                    return Poll::Ready(Ok((std::mem::take(&mut body), *trailers)));
                }
                _ => return Poll::Ready(Ok((std::mem::take(&mut body), HeaderMap::new()))),
            }
        }
        match is_enough(&body) {
            true => Poll::Ready(Ok((std::mem::take(&mut body), HeaderMap::new()))),
            false => Poll::Pending,
        }
    })
    .await
}

/// An uncompressed message whose field 1 is `service`.
fn grpc_request(service: &str) -> Bytes {
    let (mut message, mut length) = (vec![0x0a], service.len());
    while length >= 0x80 {
        message.push(length as u8 | 0x80);
        length >>= 7;
    }
    message.push(length as u8);
    message.extend(service.as_bytes());
    [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat().into()
}

fn bad_response(detail: String) -> DialError {
    DialError { failure: Failure::InvalidResponse, detail }
}
