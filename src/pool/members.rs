//! Who belongs to a pool, kept across reloads and DNS changes.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;
use tokio::sync::Notify;

use super::CounterRegistry;
use super::pin::{PinToken, pin_token};
use super::specs::{MemberSpec, expand};
use crate::config::{OnMove, Pool, Weight};
use crate::counters::{PerWorker, PoolCounts, UpstreamCounts};
use crate::dns::Answers;
use crate::hold::Table;
use crate::upstream::{Checker, Endpoint, Upstream};

/// A pool's settings and members, whatever their health.
pub struct Members {
    pub config: Arc<Pool>,
    /// In name order, as the ring's nodes are.
    pub list: Vec<Member>,
    pub counts: PerWorker<PoolCounts>,
    /// Each pin's index in `list`. Empty for a pool without `pin`.
    pub pins: HashMap<PinToken, usize>,
    /// For a pool with `on_move = "hold"`.
    pub held: Option<Arc<Table>>,
}

pub struct Member {
    pub upstream: Arc<Upstream>,
    pub weight: Weight,
}

impl Members {
    pub fn held_keys(&self, upstream: &str) -> u64 {
        self.held.as_ref().map_or(0, |table| table.home(upstream).held.load(Relaxed))
    }

    pub fn position(&self, name: &str) -> Option<usize> {
        self.list.binary_search_by(|member| member.upstream.name.as_str().cmp(name)).ok()
    }
}

/// A members and the health checks that run for it.
#[derive(Clone)]
pub struct CheckedMembers {
    pub members: Arc<Members>,
    /// One for each member.
    checkers: Vec<Rc<Checker>>,
}

impl CheckedMembers {
    /// Takes over what `previous` has of the same upstreams, and gives each new one its first
    /// check before it returns.
    pub async fn assemble(
        config: Arc<Pool>,
        answers: &Answers,
        previous: Option<&Self>,
        counter_registry: &CounterRegistry,
        workers: usize,
        changed: &Arc<Notify>,
    ) -> Self {
        let mut specs = expand(&config, answers);
        specs.sort_by(|a, b| a.name.cmp(&b.name));
        let hires = specs.into_iter().map(|spec| {
            let counts = counter_registry.counts_of(&config.name, &spec.name, workers);
            start_checks(spec, &config, previous, counts, changed)
        });
        let (list, checkers): (Vec<Member>, _) = join_all(hires).await.into_iter().unzip();

        let pinnable = list.iter().enumerate().filter(|_| config.pin.is_some());
        let pins = pinnable
            .map(|(index, member)| (pin_token(&config.name, &member.upstream.name), index))
            .collect();
        let counts = previous.map_or_else(|| PerWorker::new(workers), |p| p.members.counts.clone());
        let held = (config.holding.on_move == OnMove::Hold).then(|| {
            let kept = previous.and_then(|staff| staff.members.held.clone());
            let table = kept.unwrap_or_else(|| Arc::new(Table::new(&config.name)));
            table.set_limits(config.holding.hold_for, config.holding.max_keys);
            table
        });
        Self { members: Arc::new(Members { config, list, counts, pins, held }), checkers }
    }
}

async fn start_checks(
    spec: MemberSpec,
    config: &Pool,
    previous: Option<&CheckedMembers>,
    counts: PerWorker<UpstreamCounts>,
    changed: &Arc<Notify>,
) -> (Member, Rc<Checker>) {
    let MemberSpec { name, address, host, resolved, weight } = spec;
    let endpoint = Endpoint { address, host, protocol: config.protocol, tls: config.tls.clone() };
    let namesake = previous.and_then(|staff| {
        let index = staff.members.position(&name)?;
        Some((&staff.members.list[index].upstream, &staff.checkers[index]))
    });
    let (upstream, checker) = match namesake {
        Some((upstream, checker)) if upstream.endpoint == endpoint => {
            upstream.set_addresses(resolved);
            (upstream.clone(), Some(checker.clone()).filter(|kept| kept.settings == config.health))
        }
        _ => {
            let upstream = Arc::new(Upstream::new(name, endpoint, counts, changed.clone()));
            upstream.set_addresses(resolved);
            upstream.check(&config.health).await;
            (upstream, None)
        }
    };
    let start = || Rc::new(Checker::start(upstream.clone(), config.health.clone()));
    let checker = checker.unwrap_or_else(start);
    (Member { upstream, weight }, checker)
}
