//! What would be done with a request. It takes the steps of `plan.rs`, with no socket.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use http::request::Parts;
use serde::Serialize;

use super::prepare;
use super::summary::RequestSummary;
use crate::config::{Balance, Config, Listener, Pool};
use crate::key::{BodyFormat, BodyKeys};
use crate::pool::PoolSnapshot;
use crate::protocol::BodyLength;
use crate::protocol::failure::Failure;
use crate::protocol::local_response::LocalResponse;
use crate::request::ip_text;
use crate::request::{self, Arrival, CheckedHead, Origin, Received};
use crate::route::{Decision, HeaderEdits, Router};

pub struct Question<'a> {
    pub listener: &'a Listener,
    pub port: u16,
    pub peer: IpAddr,
    pub head: Parts,
    pub sent_target: Option<Bytes>,
    pub body: Vec<u8>,
}

#[derive(Default, Serialize)]
pub struct Explanation {
    pub listener: String,
    pub route: Option<Place>,
    pub pool: Option<String>,
    pub key: Option<Key>,
    /// `pin`, `hash`, or the pool's rule for requests without a key.
    pub placed_by: Option<&'static str>,
    /// `None` where that depends on the traffic.
    pub upstream: Option<String>,
    pub fallbacks: Vec<String>,
    pub request: Option<Forwarded>,
    pub answer: Option<Answered>,
}

#[derive(Serialize)]
pub struct Place {
    #[serde(serialize_with = "as_text")]
    pub file: PathBuf,
    pub line: usize,
}

#[derive(Serialize)]
pub struct Key {
    pub source: String,
    text: String,
    hex: String,
    #[serde(skip)]
    pub escaped: String,
}

#[derive(Serialize)]
pub struct Forwarded {
    pub method: String,
    pub target: String,
    pub headers: Fields,
}

#[derive(Serialize)]
pub struct Answered {
    pub status: u16,
    pub cause: &'static str,
    pub headers: Fields,
    pub body: String,
}

pub type Fields = Vec<(String, String)>;

/// A request that has its pool.
struct Routed<'a> {
    pool: &'a Arc<Pool>,
    checked: CheckedHead,
    origin: Origin,
}

struct Rehearsal<'a> {
    question: Question<'a>,
    asked: RequestSummary,
    edits: Option<Box<HeaderEdits>>,
    told: Explanation,
}

/// `snapshot_of` is asked only about the request's own pool.
pub fn explain<E>(
    config: &Config,
    question: Question,
    snapshot_of: impl FnOnce(&Arc<Pool>) -> Result<Arc<PoolSnapshot>, E>,
) -> Result<Explanation, E> {
    let Listener { name, address, .. } = question.listener;
    let listener = name.clone().unwrap_or_else(|| address.to_string());
    let told = Explanation { listener, ..Default::default() };
    let mut rehearsal =
        Rehearsal { asked: RequestSummary::of(&question.head), question, edits: None, told };
    let outcome = match rehearsal.route(config) {
        Ok(routed) => {
            let snapshot = snapshot_of(routed.pool)?;
            rehearsal.forward(&routed, &snapshot).map_err(LocalResponse::from)
        }
        Err(answer) => Err(answer),
    };
    if let Err(answer) = outcome {
        rehearsal.answer(answer);
    }
    Ok(rehearsal.told)
}

impl Rehearsal<'_> {
    fn route<'c>(&mut self, config: &'c Config) -> Result<Routed<'c>, LocalResponse> {
        let Question { listener, port, peer, ref mut head, ref mut sent_target, ref body } =
            self.question;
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
        self.told.route = route.map(|route| Place { file: route.file.clone(), line: route.line });
        self.edits = edits;
        let pool = &config.pools[pool?];
        if !request::spend_forward(head) {
            return Err(LocalResponse::as_last_hop(&head.method));
        }
        self.told.pool = Some(pool.name.clone());
        if pool.max_body_size.is_some_and(|limit| body.len() as u64 > limit) {
            return Err(Failure::BodyTooLarge.into());
        }
        Ok(Routed { pool, checked, origin })
    }

    fn forward(
        &mut self,
        Routed { pool, checked, origin }: &Routed,
        snapshot: &PoolSnapshot,
    ) -> Result<(), Failure> {
        let (Question { head, body, .. }, told) = (&mut self.question, &mut self.told);
        let length = BodyLength::Known(body.len() as u64);
        let body_keys = match super::buffer::is_read_ahead(pool, length, &self.asked, checked) {
            true => BodyKeys::of(pool, BodyFormat::of(&head.headers), body),
            false => BodyKeys::default(),
        };
        let PoolSnapshot { members, ring, .. } = snapshot;
        let pinned =
            request::pinned_member(&head.headers, snapshot).map(|it| &members[it].upstream);
        let found = Received { head, checked, origin }.key(&pool.key, &body_keys);
        told.key = found.as_ref().map(|(source, bytes)| Key::new(source.to_string(), bytes));
        let is_missing = found.is_none();
        let key = prepare::key_or_stand_in(found.map(|it| it.1), pool, origin, pinned.is_some())?;
        let key = key.filter(|_| pool.balance == Balance::Hash);

        let mut order: Vec<&str> = match &key {
            Some(key) => ring.fallbacks(key).collect(),
            None => ring.nodes().iter().map(|node| &*node.name).collect(),
        };
        let first = pinned.map(|it| &*it.name).or(order.first().copied());
        let first = first.and_then(|name| members.position(name)).ok_or(Failure::NoUpstream)?;
        let first = &members[first].upstream;
        if pinned.is_some() || key.is_some() {
            told.upstream = Some(first.name.clone());
            order.retain(|name| *name != first.name);
        }
        told.fallbacks = order.into_iter().map(str::to_owned).collect();
        told.placed_by = Some(match &key {
            _ if pinned.is_some() => "pin",
            Some(_) => "hash",
            None => pool.missing_key.name(),
        });
        if let Some(stand_in) = key.filter(|_| is_missing) {
            told.key = Some(Key::new("client_ip (missing_key)".to_owned(), &stand_in));
        }

        request::make_outgoing(head, checked, origin, prepare::protocol_for(pool, checked));
        if let Some(edits) = &mut self.edits {
            edits.begin_request(head);
        }
        let edits = self.edits.as_deref();
        crate::route::address_to(&mut head.headers, checked, edits, &first.name, &first.authority);
        told.request = Some(Forwarded {
            method: head.method.to_string(),
            target: head.uri.to_string(),
            headers: fields(&head.headers),
        });
        Ok(())
    }

    fn answer(&mut self, answer: LocalResponse) {
        let cause = answer.0.cause;
        let (head, body) = answer.into_response(&self.asked, self.edits.as_deref());
        self.told.answer = Some(Answered {
            status: head.status.as_u16(),
            cause,
            headers: fields(&head.headers),
            body: text(&body.unwrap_or_default()),
        });
    }
}

impl Key {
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
