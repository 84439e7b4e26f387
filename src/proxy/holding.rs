//! What a request does to the table of held keys: it holds its key, learns keys, and ends its key.

use std::task::Context;

use http::{Method, response};

use super::affinity;
use super::exchange::Exchange;
use super::prepare::PreparedRequest;
use crate::balance::InFlight;
use crate::counters::Diversion;
use crate::hold::{Digest, Holder, Lease};
use crate::key::deletes_key;
use crate::protocol::failure::Failure;
use crate::runtime::{clock, overlap};
use crate::upstream::LocalUpstream;
use crate::worker::{OpenStream, StreamRegistration};

/// Where ids are learned, a client's address only places a request that has no id yet. If the
/// address were held, it would keep bringing new sessions to an upstream that is draining.
pub(crate) fn ignore_address_where_ids_are_learned(prepared: &mut PreparedRequest) {
    let learns = prepared.digest.is_some() && !prepared.pool.config().holding.learn.is_empty();
    if prepared.key.take_if(|key| learns && key == prepared.origin.ip_text.as_bytes()).is_some() {
        prepared.digest = None;
    }
}

/// After a pause of this process, waits for what the other replicas have done meanwhile.
pub(crate) async fn catch_up(
    exchange: &mut Exchange<'_>,
    prepared: &mut PreparedRequest,
) -> Result<(), Failure> {
    if let Some(store) = &prepared.store {
        exchange.wait_for(store.catch_up()).await?;
        prepared.refresh_pool(exchange.client());
    }
    Ok(())
}

/// Whether the request can go to `upstream` without a claim, and without waiting for the store.
pub(crate) fn is_settled(
    exchange: &mut Exchange,
    prepared: &PreparedRequest,
    upstream: &LocalUpstream,
) -> bool {
    let is_agreed = |it: &Lease| !it.is_unconfirmed && it.holder.name == upstream.shared.name;
    prepared.digest.is_none() || exchange.record().lease.as_ref().is_some_and(is_agreed)
}

/// Holds the key at `upstream`, and returns false if it turns out to be held elsewhere. This comes
/// after the connect, so that a key does not move to where no request can go.
pub(crate) async fn settle(
    exchange: &mut Exchange<'_>,
    prepared: &PreparedRequest,
    upstream: &LocalUpstream,
) -> Result<bool, Failure> {
    let Some((table, digest)) = prepared.held_key() else { return Ok(true) };
    let name = &upstream.shared.name;
    let is_pinned = prepared.pin.as_ref().is_some_and(|pin| pin.name == *name);
    if is_pinned && !prepared.pool.owns_keys(name) {
        return Ok(true);
    }
    let worker = &exchange.client().worker;
    let target = table.holders.named(name);
    let now = clock::micros_now();
    let mut lease = match exchange.record().lease.take() {
        Some(lease) if lease.holder == target => lease,
        Some(mut lease) => {
            lease.fail_over(now, &target);
            lease
        }
        None => table.claim(digest, now, &target, |it| affinity::is_gone(worker, prepared, it)),
    };
    confirm(exchange, prepared, &mut lease).await?;
    let is_here = lease.holder == target;
    // A pin wins over a key that is held elsewhere, and that key is then not in use.
    exchange.record().lease = is_here.then_some(lease);
    Ok(is_here || is_pinned)
}

/// Ends the request's key if the response says that its session is over.
pub(crate) fn end_key_if_over(
    exchange: &mut Exchange,
    prepared: &PreparedRequest,
    method: &Method,
    response: &response::Parts,
) {
    let Some(lease) = &exchange.record().lease else { return };
    let holding = &prepared.pool.config().holding;
    let is_forgotten = response.status.is_success() && holding.forget_on.contains(method);
    if is_forgotten || deletes_key(&holding.learn, &response.headers) {
        lease.table().end(lease.digest, clock::micros_now());
    }
}

/// Lists this exchange among the worker's streams, so that it is told when its key leaves.
pub(crate) fn watch(
    cx: &Context<'_>,
    exchange: &mut Exchange,
    prepared: &mut PreparedRequest,
) -> Option<StreamRegistration> {
    let worker = &exchange.client().worker;
    let record = exchange.record();
    let InFlight { upstream, diversion, .. } = record.in_flight()?;
    let pool = &prepared.pool;
    let owner =
        prepared.destination.key_hash.and_then(|hash| pool.snapshot.ring.owner_number(hash));
    let owner = owner.map(|node| &pool.upstreams[pool.snapshot.nodes[node]]);
    let stream = OpenStream {
        key: prepared.key.take().map(Into::into),
        pool: pool.counters.clone(),
        upstream: upstream.clone(),
        pin: prepared.pin.clone().filter(|pin| pin.name == upstream.shared.name),
        spilled_from: owner.filter(|_| *diversion == Some(Diversion::Load)).cloned(),
        task: cx.waker().clone(),
    };
    Some(StreamRegistration::new(worker, stream, record.lease.take()))
}

/// Holds the keys that the upstream has handed out there, for every replica to find.
pub(crate) async fn learn(
    exchange: &mut Exchange<'_>,
    prepared: &mut PreparedRequest,
    keys: Vec<Vec<u8>>,
) -> Result<(), Failure> {
    for key in keys {
        learn_one(exchange, prepared, key).await?;
    }
    Ok(())
}

async fn learn_one(
    exchange: &mut Exchange<'_>,
    prepared: &mut PreparedRequest,
    key: Vec<u8>,
) -> Result<(), Failure> {
    let upstream = exchange.record().upstream();
    let (Some(table), Some(upstream)) = (&prepared.pool.snapshot.members.held, upstream) else {
        return Ok(());
    };
    // Many servers repeat the request's id in every response, even an id that is made up.
    if prepared.key.as_ref() == Some(&key) {
        return Ok(());
    }
    let worker = &exchange.client().worker;
    let source = table.holders.named(&upstream.shared.name);
    let is_gone = |holder: &Holder| affinity::is_gone(worker, prepared, holder);
    let mut lease = table.learn(Digest::of(&key), clock::micros_now(), &source, is_gone);
    confirm(exchange, prepared, &mut lease).await?;
    // The response that begins a session may itself be that session's stream.
    if lease.holder == source && prepared.key.is_none() {
        prepared.key = Some(key);
        exchange.record().lease = Some(lease);
    }
    Ok(())
}

async fn confirm(
    exchange: &mut Exchange<'_>,
    prepared: &PreparedRequest,
    lease: &mut Lease,
) -> Result<(), Failure> {
    if overlap::is_active() {
        exchange.wait_for(Box::pin(overlap::wait_for_all())).await?;
        exchange.restart_timeout();
    }
    match &prepared.store {
        _ if !lease.is_unconfirmed => {}
        Some(store) => {
            exchange.wait_for(store.confirm(lease)).await?;
            exchange.restart_timeout();
        }
        // A reload has added the store since the request began.
        None => lease.stop_waiting(clock::micros_now()),
    }
    Ok(())
}
