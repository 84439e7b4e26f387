//! An exchange's part in the table of held keys: using its key's place, claiming one, and learning.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Context;

use super::exchange::Exchange;
use super::prepare::Plan;
use crate::balance::{InFlight, Picker};
use crate::counters::Diversion;
use crate::hold::{Digest, Home, Lease, Store, Table};
use crate::protocol::failure::Failure;
use crate::runtime::clock;
use crate::upstream::LocalUpstream;
use crate::worker::{OpenStream, Place, Watched};

/// A claim, and a move if the store names an upstream that cannot be used from here.
const MAX_ROUND_TRIPS: usize = 3;

impl Exchange<'_> {
    /// The upstream that holds the request's key, unless a pin or a failure rules it out.
    pub fn pick_held(&mut self, plan: &Plan, picker: &mut Picker) -> Option<InFlight> {
        let (table, digest) = plan.held_key()?;
        // Where ids are learned, a client's address only places the request that has none yet.
        // Held, it would keep bringing new sessions to an upstream that drains.
        let learns = !plan.pool.config().holding.learn.is_empty();
        self.key.take_if(|key| learns && key == plan.origin.ip_text.as_bytes());
        if self.key.is_none() || plan.destination.pinned.is_some() {
            return None;
        }
        let usable =
            |home: &Arc<Home>| plan.pool.serving(&home.name).filter(|it| !picker.has_failed(it));
        let (lease, upstream) = table.lease(digest, clock::micros(self.record.started), usable)?;
        self.record.lease = Some(lease);
        Some(picker.take_held(upstream))
    }

    /// Whether the key is known to be held at the upstream that [`Self::pick_held`] gave.
    pub fn is_settled(&self, plan: &Plan) -> bool {
        let is_agreed =
            |lease: &Lease| lease.is_confirmed || plan.store.as_ref().is_none_or(|it| !it.is_up());
        plan.digest.is_none()
            || self.key.is_none()
            || self.record.lease.as_ref().is_some_and(is_agreed)
    }

    /// Holds the key at `upstream`, or gives the upstream that has got it first. This comes after
    /// the connect, so that a key does not move to where no request can go.
    pub async fn settle(
        &mut self,
        plan: &Plan,
        picker: &Picker<'_>,
        upstream: &Rc<LocalUpstream>,
    ) -> Result<Option<Rc<LocalUpstream>>, Failure> {
        let Some((table, digest)) = plan.held_key() else { return Ok(None) };
        let is_pinned = plan.destination.pinned.is_some() && !picker.has_any_failed();
        if is_pinned && !plan.pool.owns_keys(&upstream.shared.name) {
            return Ok(None);
        }
        let is_allowed = |holder: &LocalUpstream| !picker.has_failed(holder);
        let (lease, holder, _) = self.claim(plan, table, digest, upstream, is_allowed).await?;
        let elsewhere = holder.filter(|holder| holder.shared.name != upstream.shared.name);
        // A pin wins over the key, which then is not in use.
        self.record.lease = (!is_pinned || elsewhere.is_none()).then_some(lease);
        Ok(elsewhere.filter(|_| !is_pinned))
    }

    /// Has the worker tell this exchange when its key leaves. `None` for one without a key.
    pub fn watch(&mut self, cx: &Context<'_>, plan: &Plan) -> Option<Watched> {
        let InFlight { upstream, diversion, .. } = self.record.in_flight()?;
        let pool = &plan.pool;
        let pinned = plan.destination.pinned.map(|member| &pool.upstreams[member]);
        let owner =
            plan.destination.key_hash.and_then(|hash| pool.snapshot.ring.owner_number(hash));
        let owner = owner.map(|node| &pool.upstreams[pool.snapshot.nodes[node]]);
        let stream = OpenStream {
            key: self.key.take()?.into(),
            pool: pool.counters.clone(),
            upstream: upstream.clone(),
            is_pinned: pinned.is_some_and(|pinned| Rc::ptr_eq(pinned, upstream)),
            spilled_from: owner.filter(|_| *diversion == Some(Diversion::Load)).cloned(),
            task: cx.waker().clone(),
            place: Place::WithKey.into(),
            lease: self.record.lease.take().into(),
        };
        Some(Watched::new(&self.client.worker, stream))
    }

    /// Holds the keys that the upstream has handed out there, for every replica to find.
    pub async fn learn_all(&mut self, plan: &Plan, keys: Vec<Vec<u8>>) -> Result<(), Failure> {
        for key in keys {
            self.learn(plan, key).await?;
        }
        Ok(())
    }

    async fn learn(&mut self, plan: &Plan, key: Vec<u8>) -> Result<(), Failure> {
        let upstream = self.record.in_flight().map(|in_flight| in_flight.upstream.clone());
        let (Some(table), Some(upstream)) = (&plan.pool.snapshot.members.held, upstream) else {
            return Ok(());
        };
        // Many servers repeat the id in every response.
        if self.record.lease.is_some() && self.key.as_ref() == Some(&key) {
            return Ok(());
        }
        let (lease, holder, is_new) =
            self.claim(plan, table, Digest::of(&key), &upstream, |_| true).await?;
        if holder.is_none_or(|holder| holder.shared.name == upstream.shared.name) {
            table.learned.fetch_add(is_new.into(), Relaxed);
            if self.key.is_none() {
                (self.key, self.record.lease) = (Some(key), Some(lease));
            }
        }
        Ok(())
    }

    /// Gives the lease, the upstream that held the key already if any, and whether none did.
    async fn claim(
        &mut self,
        plan: &Plan,
        table: &Arc<Table>,
        digest: Digest,
        upstream: &LocalUpstream,
        is_allowed: impl Fn(&LocalUpstream) -> bool,
    ) -> Result<(Lease, Option<Rc<LocalUpstream>>, bool), Failure> {
        let (worker, wanted) = (&self.client.worker, table.home(&upstream.shared.name));
        // Under the table's lock, so that no worker moves a key by an older ring than placed it.
        let usable = |home: &Arc<Home>| {
            let view = worker.view();
            let pool = view.pool(&table.pool).unwrap_or(&plan.pool);
            pool.serving(&home.name).filter(|holder| is_allowed(holder)).cloned()
        };
        let claim = || table.claim(digest, clock::micros_now(), &wanted, usable);
        let (mut lease, mut holder) = claim();
        let (is_new, deadline) = (holder.is_none(), Store::deadline());
        for _ in 0..MAX_ROUND_TRIPS {
            let Some(store) = plan.store.as_ref().filter(|_| !lease.is_confirmed) else { break };
            if !self.wait_for(store.confirm(&lease, deadline)).await? {
                break;
            }
            (lease, holder) = claim();
        }
        Ok((lease, holder, is_new))
    }
}
