//! The few facts about a request that decide the form of its response.

use http::{HeaderValue, Method, Version, header, request};

pub(crate) struct RequestSummary {
    pub is_head: bool,
    pub is_get: bool,
    pub is_http2: bool,
    /// The `Content-Type` of a gRPC or gRPC-Web call.
    pub grpc: Option<HeaderValue>,
}

impl RequestSummary {
    pub(crate) fn of(head: &request::Parts) -> Self {
        let content_type = head.headers.get(header::CONTENT_TYPE);
        Self {
            is_head: head.method == Method::HEAD,
            is_get: head.method == Method::GET,
            is_http2: head.version == Version::HTTP_2,
            grpc: content_type.filter(|it| it.as_bytes().starts_with(b"application/grpc")).cloned(),
        }
    }

    /// gRPC-Web, and gRPC over HTTP/1, can read a status neither from trailers nor from a reset.
    pub(crate) fn is_native_grpc(&self) -> bool {
        let is_web = |kind: &HeaderValue| kind.as_bytes().starts_with(b"application/grpc-web");
        self.is_http2 && self.grpc.as_ref().is_some_and(|kind| !is_web(kind))
    }
}
