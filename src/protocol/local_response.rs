//! The responses that Ringway makes itself. None of them reveals an upstream's address.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};

use super::body::StreamError;
use super::failure::Failure;

const METHODS: HeaderValue =
    HeaderValue::from_static("GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS");

pub(crate) struct LocalResponse(pub Box<LocalResponseParts>);

pub(crate) struct LocalResponseParts {
    pub status: StatusCode,
    /// The `cause` label in the metrics.
    pub cause: &'static str,
    /// `None` for a response that is not an error, such as a redirect.
    pub error: Option<StreamError>,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl From<Failure> for LocalResponse {
    fn from(failure: Failure) -> Self {
        StreamError::from(failure).into()
    }
}

impl From<StreamError> for LocalResponse {
    #[cold]
    fn from(error: StreamError) -> Self {
        let failure = error.failure;
        let text = format!("{}: {failure}\n", failure.status());
        let mut response = Self::new(failure.status(), failure.cause(), text.into());
        let LocalResponseParts { headers, .. } = &mut *response.0;
        headers.insert("proxy-status", HeaderValue::from_static(failure.proxy_status()));
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        if failure == Failure::Connect {
            headers.insert(header::ALLOW, METHODS);
        }
        if matches!(failure, Failure::UpstreamInDoubt | Failure::QueueFull | Failure::QueueTimeout)
        {
            headers.insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response.0.error = Some(error);
        response
    }
}

impl LocalResponse {
    pub(crate) fn new(status: StatusCode, cause: &'static str, body: Bytes) -> Self {
        let mut headers = HeaderMap::new();
        if !body.is_empty() {
            let text = HeaderValue::from_static("text/plain; charset=utf-8");
            headers.insert(header::CONTENT_TYPE, text);
        }
        if !matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED) {
            headers.insert(header::CONTENT_LENGTH, body.len().into());
        }
        Self(Box::new(LocalResponseParts { status, cause, error: None, headers, body }))
    }

    /// For `Max-Forwards: 0`. A TRACE is not echoed, since that would show its cookies to scripts.
    pub(crate) fn as_last_hop(method: &Method) -> Self {
        let status = match *method {
            Method::OPTIONS => StatusCode::OK,
            _ => StatusCode::METHOD_NOT_ALLOWED,
        };
        let mut response = Self::new(status, "max_forwards", Bytes::new());
        response.0.headers.insert(header::ALLOW, METHODS);
        response
    }
}
