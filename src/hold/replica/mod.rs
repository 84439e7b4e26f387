//! One process among its peers. From what it sees and what they report, it sets each upstream's
//! standing, and carries out drains.

mod group_state;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::drains::Drains;
use super::group::HoldGroup;
use super::holder::{Doubt, Standing};
use super::liveness::{MoveRules, Sight};
use super::moves::Moves;
use super::pauses::Pauses;
use super::peers::{Peers, REPORT_INTERVAL};
use super::report::{Drain, GroupReport, Report};
use super::{Digest, Time};
use group_state::GroupState;

/// What this process sees of one group's pools.
pub(crate) struct GroupObservation<'a> {
    pub group: &'a Arc<HoldGroup>,
    pub rules: MoveRules,
    /// A name comes once for each pool that has it.
    pub upstreams: Vec<UpstreamObservation<'a>>,
    /// Where a drain sends a key.
    pub destination: Box<dyn Fn(Digest) -> Option<&'a str> + 'a>,
}

#[derive(Clone, Copy)]
pub(crate) struct UpstreamObservation<'a> {
    pub name: &'a str,
    pub sight: Sight,
    pub is_draining: bool,
    pub streams: u64,
    pub requests: u64,
}

/// What the caller is to log or to do.
#[derive(Debug, PartialEq)]
pub(crate) enum ReplicaEvent {
    /// An upstream has gone between serving, in doubt and gone.
    Changed {
        group: String,
        upstream: String,
        standing: Standing,
        doubt: Option<Doubt>,
    },
    Moved {
        group: String,
        moves: Moves,
    },
    /// Try to connect to this upstream now, without waiting for its next health check.
    Probe {
        group: String,
        upstream: String,
    },
}

/// What all replicas together still have at an upstream.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Usage {
    pub keys: u64,
    pub streams: u64,
    pub requests: u64,
    pub replicas: usize,
    pub replicas_not_draining: usize,
    /// False while other replicas cannot be heard.
    pub is_complete: bool,
}

impl Usage {
    pub(crate) fn is_quiet(&self) -> bool {
        let is_unused = self.keys == 0 && self.streams == 0 && self.requests == 0;
        is_unused && self.replicas_not_draining == 0 && self.is_complete
    }
}

pub(crate) struct Replica {
    id: u64,
    groups: BTreeMap<String, GroupState>,
    peers: Peers,
    pauses: Pauses,
    drains: Drains,
    /// When the next report is to be sent.
    report_due: Time,
    has_stopped: bool,
}

impl Replica {
    pub(crate) fn new(id: u64) -> Self {
        let (groups, peers, pauses, drains) = Default::default();
        Self { id, groups, peers, pauses, drains, report_due: 0, has_stopped: false }
    }

    /// Takes in what this process sees now. Call it several times a second.
    pub(crate) fn tick(
        &mut self,
        seen: &[GroupObservation],
        now: Time,
        unix_millis: u64,
    ) -> Vec<ReplicaEvent> {
        self.observe(seen, now);
        self.drains.forget_old(unix_millis, |drain| {
            let group = self.groups.get(&drain.group);
            group.and_then(|it| it.upstreams.get(&drain.upstream)).is_some()
        });
        // A drain may have been called off during a pause.
        let are_drains_current = !self.peers.has_store() || !self.pauses.is_catching_up(false, now);
        let mut events = Vec::new();
        for observation in seen {
            let Some(state) = self.groups.get_mut(&observation.group.name) else { continue };
            if are_drains_current {
                state.carry_out_drains(observation, &self.drains, now, unix_millis);
            }
            state.add_events(&self.peers, unix_millis, &mut events);
        }
        events
    }

    /// The part of a tick that sets the standings.
    pub(crate) fn observe(&mut self, seen: &[GroupObservation], now: Time) {
        self.note_running(now);
        self.peers.forget_stopped(now);
        self.groups.retain(|_, state| seen.iter().any(|it| Arc::ptr_eq(it.group, &state.group)));
        for observation in seen {
            let GroupObservation { group, rules, .. } = *observation;
            let state = self.groups.entry(group.name.clone()).or_insert_with(|| GroupState {
                group: group.clone(),
                rules,
                upstreams: BTreeMap::new(),
                last_outage: None,
            });
            state.observe(observation, now);
        }
        self.judge(now);
    }

    /// Finds out whether the process has just woken from a pause.
    pub(crate) fn note_running(&mut self, now: Time) -> Pauses {
        if let Some(pause) = self.pauses.note_running(now) {
            for state in self.groups.values_mut().flat_map(|it| it.upstreams.values_mut()) {
                state.liveness.note_pause(pause, now);
            }
            self.judge(now);
            self.report_at_once();
        }
        self.pauses
    }

    /// Takes in a report, which may be this replica's own coming back from the store.
    pub(crate) fn receive(&mut self, report: Report, now: Time) {
        self.note_running(now);
        if report.replica == self.id {
            self.pauses.hear_own_report(report.sent_at);
            return self.peers.hear_own_report(now);
        }
        let version = self.drains.version;
        report.drains.iter().for_each(|drain| self.drains.merge(drain));
        for reported in &report.groups {
            let Some(state) = self.groups.get_mut(&reported.name) else { continue };
            for upstream in reported.upstreams.iter().filter(|upstream| upstream.listed) {
                state.track(&upstream.name, now);
            }
        }
        if self.peers.hear(report, now) || version != self.drains.version {
            self.report_due = now;
        }
        self.judge(now);
    }

    /// The report to send, if something has changed or it is time for one.
    pub(crate) fn next_report(&mut self, now: Time) -> Option<Report> {
        (now >= self.report_due).then(|| {
            self.report_due = now + REPORT_INTERVAL;
            Report { sent_at: now, ..self.report() }
        })
    }

    pub(crate) fn report(&self) -> Report {
        let groups = self.groups.iter().map(|(name, state)| GroupReport {
            name: name.clone(),
            upstreams: state.upstreams.values().map(|it| it.report.clone()).collect(),
        });
        let drains = self.drains.iter().cloned().collect();
        let groups = if self.has_stopped { Vec::new() } else { groups.collect() };
        Report { replica: self.id, sent_at: 0, groups, drains, is_last: self.has_stopped }
    }

    /// For when the process serves nothing any more. Its next report says so.
    pub(crate) fn stop(&mut self) {
        self.has_stopped = true;
        self.report_at_once();
    }

    /// The process before this one had the upstream in a pool. If this one does not, it is gone,
    /// as if a reload had removed it.
    pub(crate) fn note_formerly_listed(&mut self, group: &str, upstream: &str, now: Time) {
        let Some(group) = self.groups.get_mut(group) else { return };
        group.track(upstream, now);
        group
            .upstreams
            .get_mut(upstream)
            .into_iter()
            .for_each(|it| it.liveness.note_formerly_listed());
    }

    pub(crate) fn report_at_once(&mut self) {
        self.report_due = 0;
    }

    pub(crate) fn is_any_upstream_gone(&self) -> bool {
        self.groups.values().any(|group| group.upstreams.values().any(|it| it.report.gone))
    }

    /// For when it is given a store, on which there may be other replicas.
    pub(crate) fn join_store(&mut self) {
        self.peers.join_store();
    }

    /// For when a reload has removed the store.
    pub(crate) fn leave_store(&mut self) {
        self.peers.leave_store();
    }

    fn judge(&mut self, now: Time) {
        for state in self.groups.values_mut() {
            if state.judge(&self.peers, now) {
                self.report_due = now;
            }
        }
    }

    /// Starts or ends a drain, on every replica. With `within`, its keys are moved over that time.
    pub(crate) fn set_drain(
        &mut self,
        group: &str,
        upstream: &str,
        is_draining: bool,
        within: Option<Duration>,
        unix_millis: u64,
    ) {
        // This command must win even if the last one came from a replica whose clock is ahead.
        let last = self.drains.get(group, upstream).map_or(0, |drain| drain.changed_at);
        self.merge_drain(Drain {
            group: group.to_owned(),
            upstream: upstream.to_owned(),
            changed_at: unix_millis.max(last.saturating_add(1)),
            is_draining,
            move_by: within.map(|within| unix_millis + within.as_millis() as u64),
        });
    }

    pub(crate) fn merge_drain(&mut self, drain: Drain) {
        self.drains.merge(&drain);
        self.report_at_once();
    }

    pub(crate) fn drains(&self) -> impl Iterator<Item = &Drain> {
        self.drains.iter()
    }

    /// Changes whenever a drain does.
    pub(crate) fn drains_version(&self) -> u64 {
        self.drains.version
    }

    pub(crate) fn is_draining(&self, group: &str, upstream: &str) -> bool {
        self.drains.get(group, upstream).is_some_and(|drain| drain.is_draining)
    }

    pub(crate) fn usage(&self, group: &str, upstream: &str, now: Time) -> Usage {
        let own = self.report();
        let mut usage = Usage { is_complete: self.peers.are_known(now), ..Usage::default() };
        for report in self.peers.reports().chain([&own]) {
            usage.replicas += 1;
            let Some(group) = report.group(group) else {
                // A replica reports on a pool that neither holds nor pins only once it drains.
                let knows_drain = |it: &Drain| Some(it) == self.drains.get(group, upstream);
                let is_behind = report.replica == self.id || !report.drains.iter().any(knows_drain);
                usage.replicas_not_draining += usize::from(is_behind);
                continue;
            };
            let Some(upstream) = group.upstream(upstream) else { continue };
            // Replicas have copies of the same keys, but streams and requests of their own.
            usage.keys = usage.keys.max(upstream.keys);
            usage.streams = usage.streams.saturating_add(upstream.streams);
            usage.requests = usage.requests.saturating_add(upstream.requests);
            usage.replicas_not_draining += usize::from(upstream.listed && !upstream.draining);
        }
        usage
    }
}
