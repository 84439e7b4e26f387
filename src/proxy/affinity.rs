//! Keeps a request with the upstream that its pin or its held key names, until that is gone.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::exchange::Exchange;
use super::prepare::PreparedRequest;
use crate::balance::{InFlight, Picker};
use crate::counters::Diversion;
use crate::hold::{Holder, KeyLookup, Lease, Standing};
use crate::protocol::failure::Failure;
use crate::runtime::clock;
use crate::upstream::LocalUpstream;
use crate::worker::Worker;

/// The longest that a request waits to learn whether its upstream is gone.
const MAX_WAIT: Duration = Duration::from_secs(4);
const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(20);

pub(crate) enum Pick {
    Upstream(InFlight),
    /// The pin or the key names an upstream that this replica does not have.
    Unknown(Arc<Holder>),
    Nowhere,
}

/// A pin decides first, then a held key, then `max_load`, then the ring.
pub(crate) fn pick(
    exchange: &mut Exchange,
    prepared: &PreparedRequest,
    picker: &mut Picker,
) -> Pick {
    let worker = &exchange.client().worker;
    if let Some(pin) = &prepared.pin {
        if !is_gone(worker, prepared, pin) {
            return pick_holder(worker, prepared, picker, pin, Diversion::Pin);
        }
        exclude(prepared, picker, pin);
    }
    match look_up_key(exchange, prepared, |holder| is_gone(worker, prepared, holder)) {
        KeyLookup::Held(lease) => return pick_leased(exchange, prepared, picker, lease),
        KeyLookup::Gone(holder) => exclude(prepared, picker, &holder),
        KeyLookup::Unknown => {}
    }
    if let Some(upstream) = logged_in_upstream(exchange, prepared, picker) {
        return Pick::Upstream(picker.take(&upstream, Diversion::Hold));
    }
    if let Some(picked) = picker.pick() {
        return Pick::Upstream(picked);
    }
    // With nowhere to go, a key or a pin stays with an upstream that is gone.
    match (look_up_key(exchange, prepared, |_| false), &prepared.pin) {
        (_, Some(pin)) => pick_holder(worker, prepared, picker, pin, Diversion::Pin),
        (KeyLookup::Held(lease), None) => pick_leased(exchange, prepared, picker, lease),
        _ => Pick::Nowhere,
    }
}

/// NTLM takes several requests on one connection, and authenticates only that connection. So a
/// request without a key goes to the upstream that its client's connection has begun to log in to.
fn logged_in_upstream(
    exchange: &Exchange,
    prepared: &PreparedRequest,
    picker: &Picker,
) -> Option<Rc<LocalUpstream>> {
    let pool = &prepared.pool;
    exchange.client().find_login(|logged_in| {
        let local = pool.member(&logged_in.name).filter(|it| Arc::ptr_eq(&it.shared, logged_in))?;
        let is_usable = pool.snapshot.state(&logged_in.name)?.healthy && !picker.has_failed(local);
        (is_usable && prepared.destination.key_hash.is_none()).then(|| local.clone())
    })
}

/// The same as [`pick`], but it waits a moment for this replica to discover an upstream that it
/// lacks.
pub(crate) async fn pick_or_wait(
    exchange: &mut Exchange<'_>,
    prepared: &PreparedRequest,
    picker: &mut Picker<'_>,
) -> Result<InFlight, Failure> {
    let deadline = Instant::now() + MAX_WAIT;
    loop {
        match pick(exchange, prepared, picker) {
            Pick::Upstream(picked) => return Ok(picked),
            Pick::Unknown(holder) if is_undecided(&holder) && Instant::now() < deadline => {
                exchange.wait_for(sleep(LOOK_AGAIN_AFTER)).await?;
                exchange.restart_timeout();
            }
            Pick::Unknown(holder) if !holder.is_gone() => return Err(Failure::UpstreamInDoubt),
            Pick::Unknown(_) | Pick::Nowhere => return Err(Failure::NoUpstream),
        }
    }
}

/// `Some` if a failure at `upstream` must not send the request elsewhere. A request may fail over
/// only while no session lives anywhere yet.
pub(crate) fn bound_to(
    exchange: &mut Exchange,
    prepared: &PreparedRequest,
    upstream: &LocalUpstream,
) -> Option<Arc<Holder>> {
    let lease = exchange.record().lease.as_ref();
    let lease = lease.filter(|lease| !lease.may_fail_over(clock::micros_now()));
    let mut holders = prepared.pin.iter().chain(lease.map(|lease| &lease.holder));
    holders.find(|holder| holder.name == upstream.shared.name).cloned()
}

/// For a request that the upstream it is bound to has refused. Waits until that upstream takes
/// connections again or is gone, and returns where to try next. `None` if the request is to fail.
pub(crate) async fn pick_after_refusal(
    exchange: &mut Exchange<'_>,
    prepared: &PreparedRequest,
    picker: &mut Picker<'_>,
    holder: &Holder,
    upstream: &LocalUpstream,
    first_refusal: Instant,
) -> Result<Option<InFlight>, Failure> {
    let worker = &exchange.client().worker;
    while !is_gone(worker, prepared, holder) {
        if !is_undecided(holder) || first_refusal.elapsed() > MAX_WAIT {
            return Ok(None);
        }
        exchange.wait_for(sleep(LOOK_AGAIN_AFTER)).await?;
        if !upstream.shared.health.is_refusing() {
            return pick_or_wait(exchange, prepared, picker).await.map(Some);
        }
    }
    Ok(match pick(exchange, prepared, picker) {
        Pick::Upstream(next) if next.upstream.shared.name != holder.name => Some(next),
        _ => None,
    })
}

/// By the newest view, so that no worker moves a key by an older ring than the one that placed it.
pub(crate) fn is_gone(worker: &Worker, prepared: &PreparedRequest, holder: &Holder) -> bool {
    holder.is_gone() && {
        let view = worker.view();
        view.pool(prepared.pool.snapshot.name()).unwrap_or(&prepared.pool).snapshot.is_gone(holder)
    }
}

/// `Serving` counts, because the standing follows a refusal or a reload a moment later.
fn is_undecided(holder: &Holder) -> bool {
    matches!(holder.standing(), Standing::Serving | Standing::Deciding)
}

fn look_up_key(
    exchange: &mut Exchange,
    prepared: &PreparedRequest,
    is_gone: impl Fn(&Holder) -> bool,
) -> KeyLookup {
    let Some((table, digest)) = prepared.held_key() else { return KeyLookup::Unknown };
    let record = exchange.record();
    let now = clock::micros(record.started);
    if record.lease.as_ref().is_some_and(|lease| lease.may_fail_over(now)) {
        return KeyLookup::Unknown;
    }
    let found = table.lease(digest, now, is_gone);
    record.lease = None;
    found
}

fn pick_leased(
    exchange: &mut Exchange,
    prepared: &PreparedRequest,
    picker: &mut Picker,
    lease: Lease,
) -> Pick {
    let worker = &exchange.client().worker;
    let pick = pick_holder(worker, prepared, picker, &lease.holder, Diversion::Hold);
    exchange.record().lease = Some(lease);
    pick
}

fn pick_holder(
    worker: &Worker,
    prepared: &PreparedRequest,
    picker: &mut Picker,
    holder: &Arc<Holder>,
    why: Diversion,
) -> Pick {
    // The upstream may have been discovered since the request began.
    let in_newest_view = || -> Option<Rc<LocalUpstream>> {
        worker.view().pool(prepared.pool.snapshot.name())?.member(&holder.name).cloned()
    };
    match prepared.pool.member(&holder.name).cloned().or_else(in_newest_view) {
        Some(upstream) => Pick::Upstream(picker.take(&upstream, why)),
        None => Pick::Unknown(holder.clone()),
    }
}

/// The ring can keep an upstream for a moment after it is found gone.
fn exclude(prepared: &PreparedRequest, picker: &mut Picker, holder: &Holder) {
    if let Some(upstream) = prepared.pool.member(&holder.name)
        && prepared.pool.owns_keys(&holder.name)
        && !picker.has_failed(upstream)
    {
        picker.exclude(upstream);
    }
}
