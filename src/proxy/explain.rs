//! What would be done with a request. It calls what `prepare.rs` calls, with no socket.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, Request, header};
use serde::Serialize;

use super::prepare;
use super::summary::RequestSummary;
use crate::config::{Balance, Config, Listener, Pool};
use crate::key::{BodyFormat, BodyKeys};
use crate::pool::PoolSnapshot;
use crate::protocol::BodyLength;
use crate::protocol::failure::Failure;
use crate::protocol::fields::MAX_FIELDS;
use crate::protocol::local_response::LocalResponse;
use crate::request::ip_text;
use crate::request::{self, Arrival, CheckedHead, Origin, Received};
use crate::route::{Decision, HeaderEdits, Router};

pub(crate) struct RequestToExplain<'a> {
    pub listener: &'a Listener,
    pub port: u16,
    pub peer: IpAddr,
    pub head: Parts,
    pub sent_target: Option<Bytes>,
    pub body: Vec<u8>,
}

#[derive(Default, Serialize)]
pub(crate) struct Explanation {
    pub listener: String,
    pub route: Option<RouteLocation>,
    pub pool: Option<String>,
    pub key: Option<ExplainedKey>,
    /// `pin`, `hash`, or the pool's rule for requests without a key.
    pub placed_by: Option<&'static str>,
    /// `None` where that depends on the traffic.
    pub upstream: Option<String>,
    pub fallbacks: Vec<String>,
    pub request: Option<ForwardedRequest>,
    pub answer: Option<ExplainedResponse>,
}

#[derive(Serialize)]
pub(crate) struct RouteLocation {
    #[serde(serialize_with = "as_text")]
    pub file: PathBuf,
    pub line: usize,
}

#[derive(Serialize)]
pub(crate) struct ExplainedKey {
    pub source: String,
    text: String,
    hex: String,
    #[serde(skip)]
    pub escaped: String,
}

#[derive(Serialize)]
pub(crate) struct ForwardedRequest {
    pub method: String,
    pub target: String,
    pub headers: Fields,
}

#[derive(Serialize)]
pub(crate) struct ExplainedResponse {
    pub status: u16,
    pub cause: &'static str,
    pub headers: Fields,
    pub body: String,
}

pub(crate) type Fields = Vec<(String, String)>;

/// A request that has its pool.
struct RequestWithPool<'a> {
    pool: &'a Arc<Pool>,
    checked: CheckedHead,
    origin: Origin,
}

struct Explainer<'a> {
    input: RequestToExplain<'a>,
    summary: RequestSummary,
    edits: Option<Box<HeaderEdits>>,
    explanation: Explanation,
}

/// `snapshot_of` is summary only about the request's own pool.
pub(crate) fn explain<E>(
    config: &Config,
    input: RequestToExplain,
    snapshot_of: impl FnOnce(&Arc<Pool>) -> Result<Arc<PoolSnapshot>, E>,
) -> Result<Explanation, E> {
    let Listener { name, address, .. } = input.listener;
    let listener = name.clone().unwrap_or_else(|| address.to_string());
    let explanation = Explanation { listener, ..Default::default() };
    let mut explainer =
        Explainer { summary: RequestSummary::of(&input.head), input, edits: None, explanation };
    let length = match read_head(&explainer.input) {
        Ok(length) => length,
        Err(failure) => {
            // A head that cannot be read is answered without regard to its method or content type.
            explainer.summary = RequestSummary::of(&Request::new(()).into_parts().0);
            explainer.answer(failure.into());
            return Ok(explainer.explanation);
        }
    };
    let outcome = match explainer.route(config, length) {
        Ok(routed) => {
            let snapshot = snapshot_of(routed.pool)?;
            explainer.forward(&routed, &snapshot, length).map_err(LocalResponse::from)
        }
        Err(answer) => Err(answer),
    };
    if let Err(answer) = outcome {
        explainer.answer(answer);
    }
    Ok(explainer.explanation)
}

/// The length that the head gives its body, or why the HTTP/1 codec would refuse the head.
fn read_head(
    RequestToExplain { head, listener, sent_target, .. }: &RequestToExplain,
) -> Result<BodyLength, Failure> {
    let target = sent_target.as_ref().map_or(head.uri.to_string().len(), Bytes::len);
    let fields = head.headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 4);
    let size =
        head.method.as_str().len() + target + "  HTTP/1.1\r\n\r\n".len() + fields.sum::<usize>();
    if size > listener.max_header_size || head.headers.len() > MAX_FIELDS {
        return Err(Failure::HeadersTooLarge);
    }
    if let Some(codings) = head.headers.get_all(header::TRANSFER_ENCODING).iter().next_back() {
        let last = codings.as_bytes().rsplit(|&byte| byte == b',').next().unwrap_or_default();
        let is_chunked = last.trim_ascii().eq_ignore_ascii_case(b"chunked");
        return is_chunked.then_some(BodyLength::Unknown).ok_or(Failure::BadRequest);
    }
    let mut lengths = head.headers.get_all(header::CONTENT_LENGTH).iter();
    let Some(first) = lengths.next() else { return Ok(BodyLength::NoBody) };
    let digits = first.to_str().ok().filter(|text| !text.starts_with('+'));
    let length = digits.and_then(|it| it.parse().ok()).filter(|_| lengths.all(|it| it == first));
    length.map(BodyLength::Known).ok_or(Failure::BadRequest)
}

impl Explainer<'_> {
    fn route<'c>(
        &mut self,
        config: &'c Config,
        length: BodyLength,
    ) -> Result<RequestWithPool<'c>, LocalResponse> {
        let RequestToExplain { listener, port, peer, ref mut head, ref mut sent_target, .. } =
            self.input;
        let arrival = Arrival {
            listener,
            default_pool: listener.pool.as_ref().and_then(|name| config.pool_index(name)),
            port,
            peer,
            peer_text: &ip_text(peer),
            tls: listener.tls.is_some(),
            subject: None,
        };
        let origin = Origin::of(&arrival, &head.headers);
        let checked = CheckedHead::of(head, sent_target.take(), listener.max_header_size)?;
        let router = Router::new(config);
        let Decision { route, pool, edits } =
            router.decide(&Received { head, checked: &checked, origin: &origin }, &arrival);
        self.explanation.route =
            route.map(|route| RouteLocation { file: route.file.clone(), line: route.line });
        self.edits = edits;
        let pool = &config.pools[pool?];
        if !request::spend_forward(head) {
            return Err(LocalResponse::as_last_hop(&head.method));
        }
        self.explanation.pool = Some(pool.name.clone());
        if matches!((length, pool.max_body_size), (BodyLength::Known(length), Some(limit)) if length > limit)
        {
            return Err(Failure::BodyTooLarge.into());
        }
        Ok(RequestWithPool { pool, checked, origin })
    }

    fn forward(
        &mut self,
        RequestWithPool { pool, checked, origin }: &RequestWithPool,
        snapshot: &PoolSnapshot,
        length: BodyLength,
    ) -> Result<(), Failure> {
        let (RequestToExplain { head, body, .. }, explanation) =
            (&mut self.input, &mut self.explanation);
        // A chunked body meets its limits only as it is read, which may be after the key is missed.
        let size = body.len() as u64;
        let is_too_large = pool.max_body_size.is_some_and(|limit| size > limit);
        let is_read_ahead = super::buffer::is_read_ahead(pool, length, &self.summary, checked);
        if is_too_large && is_read_ahead {
            return Err(Failure::BodyTooLarge);
        }
        let body_keys = match is_read_ahead && size <= pool.request_buffer {
            true => BodyKeys::of(pool, BodyFormat::of(&head.headers), body),
            false => BodyKeys::default(),
        };
        let PoolSnapshot { members, ring, .. } = snapshot;
        let pinned =
            request::pinned_member(&head.headers, snapshot).map(|it| &members[it].upstream);
        let found = Received { head, checked, origin }.key(&pool.key, &body_keys);
        explanation.key =
            found.as_ref().map(|(source, bytes)| ExplainedKey::new(source.to_string(), bytes));
        let is_missing = found.is_none();
        let key = prepare::key_or_stand_in(found.map(|it| it.1), pool, origin, pinned.is_some())?;
        let pin_hash =
            prepare::pin_hash(request::pin_of(&head.headers, snapshot), key.is_some(), snapshot);
        let key = key.filter(|_| pool.balance == Balance::Hash);

        let hash = pin_hash.or(key.as_deref().map(|key| ring.hash(key)));
        let order = snapshot.fallback_order(hash, 0);
        let mut order: Vec<_> = order.map(|member| &members[member].upstream).collect();
        let first = pinned.or(order.first().copied()).ok_or(Failure::NoUpstream)?;
        if is_too_large {
            return Err(Failure::BodyTooLarge);
        }
        if hash.is_some() {
            explanation.upstream = Some(first.name.clone());
            // A failed request never leaves the upstream that its pin names.
            order.retain(|upstream| upstream.name != first.name && pinned.is_none());
        }
        explanation.fallbacks = order.iter().map(|upstream| upstream.name.clone()).collect();
        explanation.placed_by = Some(match &key {
            _ if pin_hash.is_some() => "pin",
            Some(_) => "hash",
            None => pool.missing_key.name(),
        });
        if let Some(stand_in) = key.filter(|_| is_missing) {
            explanation.key =
                Some(ExplainedKey::new("client_ip (missing_key)".to_owned(), &stand_in));
        }

        request::make_outgoing(head, checked, origin, prepare::protocol_for(pool, checked));
        if let Some(edits) = &mut self.edits {
            edits.begin_request(head);
        }
        let edits = self.edits.as_deref();
        crate::route::address_to(&mut head.headers, checked, edits, &first.name, &first.authority);
        explanation.request = Some(ForwardedRequest {
            method: head.method.to_string(),
            target: head.uri.to_string(),
            headers: fields(&head.headers),
        });
        Ok(())
    }

    fn answer(&mut self, answer: LocalResponse) {
        let cause = answer.0.cause;
        let (mut head, body) = answer.into_response(&self.summary, self.edits.as_deref());
        // The codec adds this to a response that has no body and does not say so.
        if body.is_none() && !self.summary.is_head && !matches!(head.status.as_u16(), 204 | 304) {
            head.headers.entry(header::CONTENT_LENGTH).or_insert(0.into());
        }
        self.explanation.answer = Some(ExplainedResponse {
            status: head.status.as_u16(),
            cause,
            headers: fields(&head.headers),
            body: text(&body.unwrap_or_default()),
        });
    }
}

impl ExplainedKey {
    fn new(source: String, bytes: &[u8]) -> Self {
        let hex = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        let escaped = match str::from_utf8(bytes) {
            Ok(text) => text.escape_debug().to_string(),
            Err(_) => bytes.escape_ascii().to_string(),
        };
        Self { source, text: text(bytes), hex, escaped }
    }
}

fn fields(headers: &HeaderMap) -> Fields {
    headers.iter().map(|(name, value)| (name.to_string(), text(value.as_bytes()))).collect()
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

fn as_text<S: serde::Serializer>(file: &std::path::Path, out: S) -> Result<S::Ok, S::Error> {
    out.collect_str(&file.display())
}
