//! What the client and the upstreams saw of an exchange.

use std::cell::{Cell, OnceCell};
use std::fmt;
use std::rc::Rc;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::message::Framing;
use crate::plan::Exchange;

pub const TAG: HeaderName = HeaderName::from_static("x-tag");
const ATTEMPT: HeaderName = HeaderName::from_static("x-attempt");
const TRAILER: HeaderName = HeaderName::from_static("x-trailer");

#[derive(Debug, Default)]
pub struct Record {
    pub has_begun: bool,
    /// The tag before it on its HTTP/1 connection.
    pub follows: Option<usize>,
    pub has_hung: bool,
    /// The client's own connection broke, as an unreliable one does.
    pub lost_connection: bool,
    /// It was pipelined behind a response that ended the connection.
    pub was_behind_close: bool,
    pub reply: Option<Reply>,
    /// Why the client got no response.
    pub error: Option<String>,
    /// One for each time that the request reached an upstream.
    pub arrivals: Vec<Rc<Body>>,
    /// How many of them an HTTP/2 upstream refused unread.
    pub refusals: usize,
    /// Heads that belong to another exchange.
    pub foreign_heads: Vec<String>,
}

impl Record {
    pub fn bodies(&self) -> impl Iterator<Item = &Body> {
        let response = self.reply.iter().map(|reply| &reply.body);
        response.chain(&self.arrivals).map(|body| &**body)
    }
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    /// Which arrival it answers. Ringway's own responses have a `Proxy-Status` instead.
    pub attempt: Option<usize>,
    pub proxy_status: Option<String>,
    pub body: Rc<Body>,
}

/// A body as it is received, compared with the one that was sent.
#[derive(Default)]
pub struct Body {
    tag: usize,
    /// Unknown for Ringway's own responses.
    expected: Option<Bytes>,
    pub received: Cell<usize>,
    pub is_foreign: Cell<bool>,
    pub has_trailers: Cell<bool>,
    pub end: OnceCell<Result<(), String>>,
}

impl Body {
    pub fn add(&self, data: &[u8]) {
        let at = self.received.replace(self.received.get() + data.len());
        if self.expected.as_ref().is_some_and(|all| all.get(at..at + data.len()) != Some(data)) {
            self.is_foreign.set(true);
        }
    }

    pub fn add_trailers(&self, trailers: &HeaderMap) {
        self.has_trailers.set(!trailers.is_empty());
        if !trailers.is_empty() && *trailers != trailers_of(self.tag) {
            self.is_foreign.set(true);
        }
    }

    pub fn finish(&self, end: Result<(), impl ToString>) {
        self.end.get_or_init(|| end.map_err(|error| error.to_string()));
    }

    pub fn ended_cleanly(&self) -> bool {
        matches!(self.end.get(), Some(Ok(())))
    }

    pub fn is_cut(&self) -> bool {
        matches!(self.end.get(), Some(Err(_)))
    }

    pub fn is_short(&self) -> bool {
        self.expected.as_ref().is_some_and(|all| self.received.get() < all.len())
    }
}

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let length = self.expected.as_ref().map(Bytes::len);
        write!(f, "{} of {length:?} bytes, end {:?}", self.received.get(), self.end.get())
    }
}

pub fn trailers_of(tag: usize) -> HeaderMap {
    HeaderMap::from_iter([(TRAILER, HeaderValue::from(tag))])
}

fn number(headers: &HeaderMap, name: HeaderName) -> Option<usize> {
    headers.get(name)?.to_str().ok()?.parse().ok()
}

impl Exchange {
    /// The headers that both versions have.
    pub fn request_headers(&self) -> HeaderMap {
        let mut headers = self.tagged();
        headers.insert("te", HeaderValue::from_static("trailers"));
        if self.request.framing == Framing::Length && !self.method.is_safe() {
            headers.insert("content-length", self.request.length.into());
        }
        if self.request.has_trailers {
            headers.insert("trailer", TRAILER.into());
        }
        if self.expects_continue {
            headers.insert("expect", HeaderValue::from_static("100-continue"));
        }
        headers
    }

    pub fn response_headers(&self, attempt: usize) -> HeaderMap {
        let answer = self.answer(attempt);
        let mut headers = self.tagged();
        headers.insert(ATTEMPT, attempt.into());
        if answer.response.framing == Framing::Length && answer.status != 204 {
            headers.insert("content-length", answer.response.length.into());
        }
        if answer.response.has_trailers {
            headers.insert("trailer", TRAILER.into());
        }
        headers
    }

    pub fn tagged(&self) -> HeaderMap {
        HeaderMap::from_iter([(TAG, HeaderValue::from(self.tag))])
    }

    fn has_own_tag(&self, headers: &HeaderMap) -> bool {
        headers.get_all(TAG).iter().count() == 1 && number(headers, TAG) == Some(self.tag)
    }

    /// Notes that an upstream has got the request's head. Returns which attempt this is.
    pub fn note_arrival(&self, method: &str, headers: &HeaderMap) -> (usize, Rc<Body>) {
        let mut record = self.record.borrow_mut();
        if self.method != method || !self.has_own_tag(headers) {
            record.foreign_heads.push(format!("{method} {headers:?}"));
        }
        let expected = Some(self.request.body());
        let body = Rc::new(Body { tag: self.tag, expected, ..Body::default() });
        record.arrivals.push(body.clone());
        (record.arrivals.len() - 1, body)
    }

    pub fn note_interim(&self, status: u16, headers: &HeaderMap) {
        if status != 100 && !self.has_own_tag(headers) {
            self.record.borrow_mut().foreign_heads.push(format!("{status} {headers:?}"));
        }
    }

    /// Notes that the client has got the response's head.
    pub fn note_reply(&self, status: u16, headers: &HeaderMap) -> Rc<Body> {
        let mut record = self.record.borrow_mut();
        let proxy_status = headers.get("proxy-status").map(|value| format!("{value:?}"));
        let attempt = number(headers, ATTEMPT).filter(|&attempt| {
            self.has_own_tag(headers)
                && attempt < record.arrivals.len()
                && status == self.answer(attempt).status
        });
        if attempt.is_none() && (proxy_status.is_none() || headers.contains_key(TAG)) {
            record.foreign_heads.push(format!("{status} {headers:?}"));
        }
        let expected = attempt.map(|attempt| self.answer(attempt).response.body());
        let body = Rc::new(Body { tag: self.tag, expected, ..Body::default() });
        record.reply = Some(Reply { status, attempt, proxy_status, body: body.clone() });
        body
    }

    pub fn note_error(&self, error: impl ToString) {
        self.record.borrow_mut().error = Some(error.to_string());
    }
}
