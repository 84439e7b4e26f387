//! The answers that Ringway makes itself. None names an address.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};

use super::body::Broken;
use super::failure::Failure;

const METHODS: HeaderValue =
    HeaderValue::from_static("GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS");

pub struct LocalResponse(pub Box<Content>);

pub struct Content {
    pub status: StatusCode,
    /// For the metrics.
    pub cause: &'static str,
    /// `None` for an answer that is no failure.
    pub broken: Option<Broken>,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl From<Failure> for LocalResponse {
    fn from(failure: Failure) -> Self {
        Broken::from(failure).into()
    }
}

impl From<Broken> for LocalResponse {
    #[cold]
    fn from(broken: Broken) -> Self {
        let failure = broken.failure;
        let text = format!("{}: {failure}\n", failure.status());
        let mut answer = Self::new(failure.status(), failure.cause(), text.into());
        let Content { headers, .. } = &mut *answer.0;
        headers.insert("proxy-status", HeaderValue::from_static(failure.proxy_status()));
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        if failure == Failure::Connect {
            headers.insert(header::ALLOW, METHODS);
        }
        answer.0.broken = Some(broken);
        answer
    }
}

impl LocalResponse {
    pub fn new(status: StatusCode, cause: &'static str, body: Bytes) -> Self {
        let mut headers = HeaderMap::new();
        if !body.is_empty() {
            let text = HeaderValue::from_static("text/plain; charset=utf-8");
            headers.insert(header::CONTENT_TYPE, text);
        }
        if !matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED) {
            headers.insert(header::CONTENT_LENGTH, body.len().into());
        }
        Self(Box::new(Content { status, cause, broken: None, headers, body }))
    }

    /// For `Max-Forwards: 0`. A TRACE is not echoed, since that would show its cookies to scripts.
    pub fn as_last_hop(method: &Method) -> Self {
        let status = match *method {
            Method::OPTIONS => StatusCode::OK,
            _ => StatusCode::METHOD_NOT_ALLOWED,
        };
        let mut answer = Self::new(status, "max_forwards", Bytes::new());
        answer.0.headers.insert(header::ALLOW, METHODS);
        answer
    }
}
