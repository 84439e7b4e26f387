//! An exchange's part in the table of held keys: using its key's place, claiming one, and learning.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Context;

use super::exchange::Exchange;
use super::prepare::PreparedRequest;
use crate::balance::{InFlight, Picker};
use crate::counters::Diversion;
use crate::hold::{Digest, Home, Lease, Store, Table};
use crate::protocol::failure::Failure;
use crate::runtime::clock;
use crate::upstream::LocalUpstream;
use crate::worker::{OpenStream, Place, Watched};

/// A claim, and a move if the store names an upstream that cannot be used from here.
const MAX_ROUND_TRIPS: usize = 3;

/// Where ids are learned, a client's address only places a request that has no id yet. If the
/// address were held, it would keep bringing new sessions to an upstream that is draining.
pub fn ignore_address_where_ids_are_learned(prepared: &mut PreparedRequest) {
    let learns = prepared.digest.is_some() && !prepared.pool.config().holding.learn.is_empty();
    prepared.key.take_if(|key| learns && key == prepared.origin.ip_text.as_bytes());
}

/// The upstream that holds the request's key, unless a pin or a failure rules it out.
pub fn pick_held(
    exchange: &mut Exchange<'_>,
    prepared: &PreparedRequest,
    picker: &mut Picker,
) -> Option<InFlight> {
    let (table, digest) = prepared.held_key()?;
    if prepared.key.is_none() || prepared.destination.pinned.is_some() {
        return None;
    }
    let usable =
        |home: &Arc<Home>| prepared.pool.serving(&home.name).filter(|it| !picker.has_failed(it));
    let (lease, upstream) =
        table.lease(digest, clock::micros(exchange.record().started), usable)?;
    exchange.record().lease = Some(lease);
    Some(picker.take_held(upstream))
}

/// Whether the key is known to be held at the upstream that [`pick_held`] gave.
pub fn is_settled(exchange: &mut Exchange, prepared: &PreparedRequest) -> bool {
    let is_agreed =
        |lease: &Lease| lease.is_confirmed || prepared.store.as_ref().is_none_or(|it| !it.is_up());
    prepared.digest.is_none()
        || prepared.key.is_none()
        || exchange.record().lease.as_ref().is_some_and(is_agreed)
}

/// Holds the key at `upstream`, or gives the upstream that has got it first. This comes after
/// the connect, so that a key does not move to where no request can go.
pub async fn settle(
    exchange: &mut Exchange<'_>,
    prepared: &PreparedRequest,
    picker: &Picker<'_>,
    upstream: &Rc<LocalUpstream>,
) -> Result<Option<Rc<LocalUpstream>>, Failure> {
    let Some((table, digest)) = prepared.held_key() else { return Ok(None) };
    let is_pinned = prepared.destination.pinned.is_some() && !picker.has_any_failed();
    if is_pinned && !prepared.pool.owns_keys(&upstream.shared.name) {
        return Ok(None);
    }
    let is_allowed = |holder: &LocalUpstream| !picker.has_failed(holder);
    let (lease, holder, _) = claim(exchange, prepared, table, digest, upstream, is_allowed).await?;
    let elsewhere = holder.filter(|holder| holder.shared.name != upstream.shared.name);
    // A pin wins over the key, which then is not in use.
    exchange.record().lease = (!is_pinned || elsewhere.is_none()).then_some(lease);
    Ok(elsewhere.filter(|_| !is_pinned))
}

/// Has the worker tell this exchange when its key leaves. `None` for one without a key.
pub fn watch(
    cx: &Context<'_>,
    exchange: &mut Exchange,
    prepared: &mut PreparedRequest,
) -> Option<Watched> {
    let record = exchange.record();
    let InFlight { upstream, diversion, .. } = record.in_flight()?;
    let pool = &prepared.pool;
    let pinned = prepared.destination.pinned.map(|member| &pool.upstreams[member]);
    let owner =
        prepared.destination.key_hash.and_then(|hash| pool.snapshot.ring.owner_number(hash));
    let owner = owner.map(|node| &pool.upstreams[pool.snapshot.nodes[node]]);
    let stream = OpenStream {
        key: prepared.key.take()?.into(),
        pool: pool.counters.clone(),
        upstream: upstream.clone(),
        is_pinned: pinned.is_some_and(|pinned| Rc::ptr_eq(pinned, upstream)),
        spilled_from: owner.filter(|_| *diversion == Some(Diversion::Load)).cloned(),
        task: cx.waker().clone(),
        place: Place::WithKey.into(),
        lease: record.lease.take().into(),
    };
    Some(Watched::new(&exchange.client().worker, stream))
}

/// Holds the keys that the upstream has handed out there, for every replica to find.
pub async fn learn(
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
    // Many servers repeat the id in every response.
    if exchange.record().lease.is_some() && prepared.key.as_ref() == Some(&key) {
        return Ok(());
    }
    let (lease, holder, is_new) =
        claim(exchange, prepared, table, Digest::of(&key), &upstream, |_| true).await?;
    if holder.is_none_or(|holder| holder.shared.name == upstream.shared.name) {
        table.learned.fetch_add(is_new.into(), Relaxed);
        if prepared.key.is_none() {
            prepared.key = Some(key);
            exchange.record().lease = Some(lease);
        }
    }
    Ok(())
}

/// Gives the lease, the upstream that held the key already if any, and whether none did.
async fn claim(
    exchange: &mut Exchange<'_>,
    prepared: &PreparedRequest,
    table: &Arc<Table>,
    digest: Digest,
    upstream: &LocalUpstream,
    is_allowed: impl Fn(&LocalUpstream) -> bool,
) -> Result<(Lease, Option<Rc<LocalUpstream>>, bool), Failure> {
    let (worker, wanted) = (&exchange.client().worker, table.home(&upstream.shared.name));
    // Under the table's lock, so that no worker moves a key by an older ring than placed it.
    let usable = |home: &Arc<Home>| {
        let view = worker.view();
        let pool = view.pool(&table.pool).unwrap_or(&prepared.pool);
        pool.serving(&home.name).filter(|holder| is_allowed(holder)).cloned()
    };
    let claim_here = || table.claim(digest, clock::micros_now(), &wanted, usable);
    let (mut lease, mut holder) = claim_here();
    let (is_new, deadline) = (holder.is_none(), Store::deadline());
    for _ in 0..MAX_ROUND_TRIPS {
        let Some(store) = prepared.store.as_ref().filter(|_| !lease.is_confirmed) else { break };
        if !exchange.wait_for(store.confirm(&lease, deadline)).await? {
            break;
        }
        (lease, holder) = claim_here();
    }
    Ok((lease, holder, is_new))
}
