//! All that is decided about a request before its first attempt: its pool, its key and its head.

use std::borrow::Cow;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;

use super::exchange::Exchange;
use crate::balance::Destination;
use crate::config::{Balance, MissingKey, Pool, Protocol};
use crate::hold::{Digest, Store, Table};
use crate::key::BodyKeys;
use crate::protocol::failure::Failure;
use crate::protocol::local_response::LocalResponse;
use crate::request::{self, Arrival, CheckedHead, Origin, Received};
use crate::route::Decision;
use crate::worker::{ClientConnection, PoolView};

pub struct Plan {
    pub pool: Rc<PoolView>,
    pub checked: CheckedHead,
    pub origin: Origin,
    pub protocol: Protocol,
    pub keeps_header_case: bool,
    pub destination: Destination,
    /// Of the key, in a pool that holds keys.
    pub digest: Option<Digest>,
    pub store: Option<Arc<Store>>,
}

pub enum Verdict {
    Forward(Box<Plan>),
    LocalResponse(LocalResponse),
}

/// Checks the head, and finds the request's pool.
pub fn make(
    head: &mut Parts,
    sent_target: Option<Bytes>,
    exchange: &mut Exchange,
) -> Result<Verdict, Failure> {
    let Exchange { client, record, upload, edits, .. } = exchange;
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
    record.client_ip = origin.ip;
    let checked = CheckedHead::of(head, sent_target, listener.max_header_size)?;
    let request = Received { head, checked: &checked, origin: &origin };
    let Decision { pool, edits: decided, .. } = view.router().decide(&request, &arrival);
    if let Some(mut decided) = decided {
        (record.request_id, upload.ruled) = (decided.request_id.take(), decided.request_names());
        *edits = Some(decided);
    }
    let pool = match pool {
        Ok(index) => &view.pools[index],
        Err(answer) => return Ok(Verdict::LocalResponse(answer)),
    };
    if !request::spend_forward(head) {
        return Ok(Verdict::LocalResponse(LocalResponse::as_last_hop(&head.method)));
    }
    record.pool = Some(pool.counters.clone());
    upload.limit_to(pool.config().max_body_size)?;

    Ok(Verdict::Forward(Box::new(Plan {
        protocol: protocol_for(pool.config(), &checked),
        keeps_header_case: listener.keep_header_case,
        destination: Destination::default(),
        digest: None,
        store: pool.snapshot.members.held.as_ref().and(view.store()).cloned(),
        pool: pool.clone(),
        checked,
        origin,
    })))
}

/// An upgrade exists only in HTTP/1.1, whatever the pool speaks otherwise.
pub fn protocol_for(pool: &Pool, checked: &CheckedHead) -> Protocol {
    if checked.upgrade.is_some() { Protocol::Http1 } else { pool.protocol }
}

/// The request's key, or what `missing_key` puts in its place.
pub fn key_or_stand_in<'a>(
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

impl Plan {
    /// Goes over to the pool's newest ring. A pool that is gone still finishes its requests.
    pub fn renew(&mut self, client: &ClientConnection) {
        if let Some(newest) = client.worker.view().pool(self.pool.snapshot.name()) {
            self.pool = newest.clone();
            self.protocol = protocol_for(newest.config(), &self.checked);
        }
    }

    pub fn held_key(&self) -> Option<(&Arc<Table>, Digest)> {
        Some((self.pool.snapshot.members.held.as_ref()?, self.digest?))
    }

    /// Takes the key from the head as it was sent, and then makes it the one that upstreams get.
    pub fn place(
        &mut self,
        head: &mut Parts,
        body: BodyKeys,
        exchange: &mut Exchange,
    ) -> Result<(), Failure> {
        let (config, ring) = (self.pool.config(), &self.pool.snapshot.ring);
        let pinned = request::pinned_member(&head.headers, &self.pool.snapshot);
        let request = Received { head, checked: &self.checked, origin: &self.origin };
        let key = request.key(&config.key, &body).map(|(_, key)| key);
        let is_hashed = config.balance == Balance::Hash;
        if key.is_none() && pinned.is_none() && is_hashed {
            self.pool.counters.counts.without_key.add(1);
        }
        let key = key_or_stand_in(key, config, &self.origin, pinned.is_some())?;
        exchange.key = key.map(Cow::into_owned);
        let key_hash = exchange.key.as_deref().filter(|_| is_hashed).map(|key| ring.hash(key));
        (self.destination, exchange.record.key_hash) = (Destination { key_hash, pinned }, key_hash);
        self.digest =
            self.pool.snapshot.members.held.as_ref().and(exchange.key.as_deref()).map(Digest::of);
        request::make_outgoing(head, &self.checked, &self.origin, self.protocol);
        if let Some(edits) = &mut exchange.edits {
            edits.begin_request(head);
        }
        Ok(())
    }
}
