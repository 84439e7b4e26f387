//! Turns a local response into the head and body that the client gets.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, header, response};

use super::record::{ExchangeRecord, Outcome};
use super::summary::RequestSummary;
use crate::protocol::failure::Failure;
use crate::protocol::http1;
use crate::protocol::local_response::{LocalResponse, LocalResponseParts};
use crate::route::HeaderEdits;
use crate::runtime::clock;
use crate::worker::ClientConnection;

impl LocalResponse {
    pub(crate) fn into_response(
        self,
        summary: &RequestSummary,
        edits: Option<&HeaderEdits>,
    ) -> (response::Parts, Option<Bytes>) {
        let LocalResponseParts { status, error, headers, body, .. } = *self.0;
        let (mut head, ()) = Response::new(()).into_parts();
        head.headers = headers;
        edits.iter().for_each(|edits| edits.edit_response(&mut head.headers, ""));
        // gRPC reads the outcome from a 200 that ends with its head.
        if let (Some(content_type), Some(error)) = (&summary.grpc, error) {
            head.headers.remove(header::CONTENT_LENGTH);
            head.headers.insert(header::CONTENT_TYPE, content_type.clone());
            add_grpc_status(&mut head.headers, error.failure);
            return (head, None);
        }
        head.status = status;
        (head, Some(body).filter(|body| !summary.is_head && !body.is_empty()))
    }
}

pub(crate) fn add_grpc_status(fields: &mut HeaderMap, failure: Failure) {
    fields.insert("grpc-status", failure.grpc_status().into());
    fields.insert("grpc-message", HeaderValue::from_static(failure.text()));
}

/// The bytes that end an HTTP/1 connection whose request could not be read.
pub(crate) fn refuse_connection(client: &ClientConnection, failure: Failure) -> Vec<u8> {
    let (mut record, response) = (ExchangeRecord::new(client, None), LocalResponse::from(failure));
    record.answered_locally(&response);
    let LocalResponseParts { status, mut headers, body, .. } = *response.0;
    record.bytes = body.len() as u64;
    record.close(Outcome::Refused(failure));

    headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
    headers.insert(header::DATE, clock::http_date());
    let title_case = client.listener.config().keep_header_case;
    [http1::encode_head(status, &headers, title_case), body.into()].concat()
}
