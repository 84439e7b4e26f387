//! All that is decided about a request before its first attempt: its pool, its key and its head.

use std::borrow::Cow;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;

use super::exchange::Exchange;
use super::{buffer, learn_report};
use crate::balance::Destination;
use crate::config::{Balance, MissingKey, Pool, Protocol};
use crate::hold::{Digest, Holder, StoreSignals, Table};
use crate::key::{BodyFormat, BodyKeys};
use crate::net::Offload;
use crate::pool::{PoolSnapshot, ResolvedPin};
use crate::protocol::BodyLength;
use crate::protocol::failure::Failure;
use crate::protocol::local_response::LocalResponse;
use crate::request::{self, Arrival, CheckedHead, Origin, Received};
use crate::runtime::clock;
use crate::worker::{ClientConnection, PoolView};

/// A larger or a compressed body is parsed on another thread, so that it holds up no other request.
const MAX_PARSED_IN_PLACE: usize = 32 << 10;
/// What parsing a byte costs the connection's quota, as the bytes that take as long to move.
const PARSING_COST: usize = 8;

static PARSER: Offload = Offload::new("json");

pub(crate) struct PreparedRequest {
    pub pool: Rc<PoolView>,
    pub checked: CheckedHead,
    pub origin: Origin,
    pub protocol: Protocol,
    pub keeps_header_case: bool,
    pub key: Option<Vec<u8>>,
    /// The upstream that the request's pin names, which may be gone.
    pub pin: Option<Arc<Holder>>,
    pub destination: Destination,
    /// The key's digest, in a pool that holds keys.
    pub digest: Option<Digest>,
    pub store: Option<Arc<StoreSignals>>,
}

/// Checks the head, and finds the request's pool.
pub(crate) fn route(
    exchange: &mut Exchange,
    head: &mut Parts,
    sent_target: Option<Bytes>,
) -> Result<Box<PreparedRequest>, LocalResponse> {
    let client = exchange.client();
    let view = client.worker.view();
    let listener = client.listener.config();

    let arrival = Arrival {
        listener: &listener,
        default_pool: client.listener.default_pool(),
        port: client.listener.state.address.port(),
        peer: client.peer,
        peer_text: &client.peer_text,
        tls: client.tls,
        subject: client.subject.as_deref().map(String::as_str),
    };
    let origin = Origin::of(&arrival, &head.headers);
    exchange.record().client_ip = origin.ip;
    let checked = CheckedHead::of(head, sent_target, listener.max_header_size)?;
    let decision =
        view.router().decide(&Received { head, checked: &checked, origin: &origin }, &arrival);
    if let Some(edits) = decision.edits {
        exchange.set_edits(edits);
    }
    let pool = &view.pools[decision.pool?];
    if !request::spend_forward(head) {
        return Err(LocalResponse::as_last_hop(&head.method));
    }
    exchange.record().pool = Some(pool.counters.clone());
    exchange.upload().limit_to(pool.config().max_body_size)?;

    Ok(Box::new(PreparedRequest {
        protocol: protocol_for(pool.config(), &checked),
        keeps_header_case: listener.keep_header_case,
        key: None,
        pin: None,
        destination: Destination::default(),
        digest: None,
        store: view.store().filter(|_| pool.config().keeps_sessions()).cloned(),
        pool: pool.clone(),
        checked,
        origin,
    }))
}

/// An upgrade exists only in HTTP/1.1, whatever the pool speaks otherwise.
pub(crate) fn protocol_for(pool: &Pool, checked: &CheckedHead) -> Protocol {
    if checked.upgrade.is_some() { Protocol::Http1 } else { pool.protocol }
}

/// The request's key, or what `missing_key` puts in its place.
pub(crate) fn key_or_stand_in<'a>(
    key: Option<Cow<'a, [u8]>>,
    pool: &Pool,
    origin: &'a Origin,
    is_pinned: bool,
) -> Result<Option<Cow<'a, [u8]>>, Failure> {
    match (key, pool.missing_key) {
        (None, MissingKey::ClientIp) => Ok(Some(origin.ip_text.as_bytes().into())),
        (None, MissingKey::Reject) if !is_pinned => Err(Failure::MissingKey),
        (key, _) => Ok(key),
    }
}

/// The hash that places a request whose pin leads nowhere. A pin that names no known upstream may
/// be another pool's, so a key comes before it.
pub(crate) fn pin_hash(
    pin: Option<ResolvedPin>,
    has_key: bool,
    snapshot: &PoolSnapshot,
) -> Option<u64> {
    let pin = pin.filter(|pin| pin.holder.is_some() || !has_key)?;
    Some(snapshot.ring.hash(pin.token.as_bytes()))
}

impl PreparedRequest {
    /// Switches to the pool's newest ring, after a wait. If a reload has removed the pool, the
    /// request is finished with the old one.
    pub(crate) fn refresh_pool(&mut self, client: &ClientConnection) {
        if let Some(newest) = client.worker.view().pool(self.pool.snapshot.name()) {
            self.pool = newest.clone();
            self.protocol = protocol_for(newest.config(), &self.checked);
        }
    }

    pub(crate) fn held_key(&self) -> Option<(&Arc<Table>, Digest)> {
        Some((self.pool.snapshot.members.held.as_ref()?, self.digest?))
    }

    pub(crate) fn buffers_body(&self, exchange: &mut Exchange) -> bool {
        let length = exchange.upload().length();
        buffer::is_read_ahead(self.pool.config(), length, exchange.summary(), &self.checked)
    }

    /// Reads the body into the `request_buffer`, and parses it if the key needs that.
    pub(crate) async fn buffer_body(
        &mut self,
        exchange: &mut Exchange<'_>,
        head: &Parts,
    ) -> Result<BodyKeys, Failure> {
        let config = self.pool.config();
        let limit = match exchange.upload().length() {
            BodyLength::Known(length) => length,
            _ => config.request_buffer,
        };
        exchange.read_ahead(limit as usize, config.stream_idle_timeout).await?;
        self.refresh_pool(exchange.client());
        let pool = &self.pool.snapshot.members.config;
        let format = BodyFormat::of(&head.headers);
        match exchange.upload().whole_body().filter(|_| self.received(head).needs_body(&pool.key)) {
            None => Ok(BodyKeys::default()),
            Some(body) if body.len() <= MAX_PARSED_IN_PLACE && !format.is_compressed() => {
                exchange.client().quota.spend(body.len() * PARSING_COST);
                Ok(BodyKeys::of(pool, format, &body))
            }
            Some(body) => {
                let pool = pool.clone();
                let keys =
                    exchange.wait_for(PARSER.run(move || BodyKeys::of(&pool, format, &body))).await;
                self.refresh_pool(exchange.client());
                keys
            }
        }
    }

    /// Takes the key and the pin from the head as the client sent it.
    pub(crate) fn take_key(
        &mut self,
        exchange: &mut Exchange,
        head: &Parts,
        body: &BodyKeys,
    ) -> Result<(), Failure> {
        let config = self.pool.config();
        let snapshot = &self.pool.snapshot;
        let pin = request::pin_of(&head.headers, snapshot);
        let holder = pin.as_ref().and_then(|pin| pin.holder.clone());
        let is_pinned = holder.as_ref().is_some_and(|holder| !snapshot.is_gone(holder));
        let request = self.received(head);
        let mut key = request.key(&config.key, body).map(|(_, key)| key);
        if let Some(table) = &snapshot.members.held {
            let rank = |key: &[u8]| table.rank_of(Digest::of(key), clock::micros_now());
            key = request.best_namesake(&config.key, body, rank).or(key);
            if !config.holding.learn.is_empty() {
                let id = key.as_deref().filter(|key| *key != self.origin.ip_text.as_bytes());
                learn_report::request(&self.pool, table, id.map(Digest::of));
            }
        }
        let is_hashed = config.balance == Balance::Hash;
        if key.is_none() && !is_pinned && is_hashed {
            self.pool.counters.counts.without_key.add(1);
        }
        let key = key_or_stand_in(key, config, &self.origin, is_pinned)?;
        let key_hash = key.as_deref().filter(|_| is_hashed).map(|key| snapshot.ring.hash(key));
        let pin_hash = pin_hash(pin, key.is_some(), snapshot);
        self.key = key.map(Cow::into_owned);
        self.pin = holder;
        self.destination = Destination { key_hash, pin_hash };
        self.digest = snapshot.members.held.as_ref().and(self.key.as_deref()).map(Digest::of);
        if let Some(hash) = key_hash.filter(|_| !is_pinned) {
            self.pool.counters.counts.top_key.observe(hash);
        }
        exchange.record().key_hash = key_hash;
        Ok(())
    }

    /// Turns the client's head into the one that upstreams get.
    pub(crate) fn make_outgoing(&self, exchange: &mut Exchange, head: &mut Parts) {
        request::make_outgoing(head, &self.checked, &self.origin, self.protocol);
        if let Some(edits) = exchange.edits() {
            edits.begin_request(head);
        }
    }

    fn received<'a>(&'a self, head: &'a Parts) -> Received<'a> {
        Received { head, checked: &self.checked, origin: &self.origin }
    }
}
