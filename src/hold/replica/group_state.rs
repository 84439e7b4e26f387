//! One group's upstreams, as a replica judges them from its own sight and its peers' reports.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{GroupObservation, ReplicaEvent};
use crate::hold::Time;
use crate::hold::drains::{Drains, Evacuation};
use crate::hold::group::HoldGroup;
use crate::hold::holder::{Holder, Standing, lock};
use crate::hold::liveness::{Evidence, Liveness, MoveRules, Sight};
use crate::hold::peers::Peers;
use crate::hold::report::{GroupReport, UpstreamReport};

pub(super) struct GroupState {
    pub group: Arc<HoldGroup>,
    pub rules: MoveRules,
    pub upstreams: BTreeMap<String, UpstreamState>,
    pub last_outage: Option<Time>,
}

pub(super) struct UpstreamState {
    pub holder: Arc<Holder>,
    pub liveness: Liveness,
    pub sight: Option<Sight>,
    /// As the other replicas are told.
    pub report: UpstreamReport,
    /// The standing that was last announced, so that each change is announced once.
    announced: Standing,
    evacuation: Option<Evacuation>,
    is_drained: bool,
}

impl GroupState {
    pub(super) fn track(&mut self, name: &str, now: Time) {
        if self.upstreams.contains_key(name) {
            return;
        }
        let state = UpstreamState {
            holder: self.group.holders.named(name),
            liveness: Liveness::new(now),
            sight: None,
            report: UpstreamReport { name: name.to_owned(), ..UpstreamReport::default() },
            announced: Standing::Serving,
            evacuation: None,
            is_drained: false,
        };
        self.upstreams.insert(name.to_owned(), state);
    }

    pub(super) fn observe(&mut self, observation: &GroupObservation, now: Time) {
        self.rules = observation.rules;
        for UpstreamState { sight, report, holder, .. } in self.upstreams.values_mut() {
            *sight = None;
            report.keys = holder.keys();
            report.streams = 0;
            report.requests = 0;
        }
        for seen in &observation.upstreams {
            self.track(seen.name, now);
            let Some(state) = self.upstreams.get_mut(seen.name) else { continue };
            state.report.draining =
                seen.is_draining && (state.sight.is_none() || state.report.draining);
            // A server is up as long as one of the group's pools reaches it.
            state.sight = state.sight.max(Some(seen.sight));
            state.report.streams += seen.streams;
            state.report.requests += seen.requests;
        }
        // The store, a state file or a pin can name upstreams that no pool has.
        if self.group.holders.count() != self.upstreams.len() {
            self.group.holders.all().iter().for_each(|holder| self.track(&holder.name, now));
        }
        if !observation.upstreams.iter().any(|seen| seen.sight == Sight::Up) {
            self.last_outage = Some(now);
        }
    }

    /// Returns whether the other replicas should be told at once.
    pub(super) fn judge(&mut self, peers: &Peers, now: Time) -> bool {
        let reports: Vec<_> = peers.reports().filter_map(|it| it.group(&self.group.name)).collect();
        let are_peers_known = peers.are_known(now);
        let mut has_changed = false;
        self.upstreams.retain(|name, state| {
            let mut evidence = Evidence {
                sight: state.sight,
                are_peers_known,
                peers_known_at: peers.known_at(now),
                last_outage: self.last_outage,
                is_group_static: self.group.is_static.load(Relaxed),
                ..Evidence::default()
            };
            if state.sight != Some(Sight::Up) {
                for reported in reports.iter().filter_map(|group| group.upstream(name)) {
                    evidence.is_listed_by_peer |= reported.listed;
                    evidence.is_reached_by_peer |= reported.reached;
                    evidence.is_gone_for_peer |= reported.gone;
                }
            }
            let (standing, doubt) = state.liveness.update(evidence, self.rules, now);
            let was_gone = state.holder.is_gone();
            state
                .holder
                .set_standing(if state.is_drained { Standing::Drained } else { standing }, doubt);
            if state.holder.is_gone() != was_gone {
                self.group.holders.changes.fetch_add(1, Relaxed);
            }
            has_changed |= state.update_report(standing);
            let is_needed = state.sight.is_some() || evidence.is_listed_by_peer;
            is_needed || !was_gone || !self.group.holders.forget_if_unused(&state.holder)
        });
        has_changed
    }

    pub(super) fn carry_out_drains(
        &mut self,
        observation: &GroupObservation,
        drains: &Drains,
        now: Time,
        unix_millis: u64,
    ) {
        let group = &self.group;
        for (name, state) in &mut self.upstreams {
            let drain = drains.get(&group.name, name).filter(|drain| drain.is_draining);
            let move_by = drain.and_then(|drain| drain.move_by).filter(|_| state.report.draining);
            state.is_drained = move_by.is_some_and(|move_by| unix_millis >= move_by);
            state.evacuation.take_if(|evacuation| Some(evacuation.move_by) != move_by);
            let Some(move_by) = move_by else { continue };
            let Some(table) = group.table() else { continue };
            let begin = || Evacuation::new(&state.holder, move_by, unix_millis);
            let destination =
                |digest| (observation.destination)(digest).map(|name| group.holders.named(name));
            let evacuation = state.evacuation.get_or_insert_with(begin);
            evacuation.step(&table, &state.holder, now, unix_millis, destination);
        }
    }

    pub(super) fn add_events(
        &mut self,
        peers: &Peers,
        unix_millis: u64,
        events: &mut Vec<ReplicaEvent>,
    ) {
        let group = &self.group.name;
        let reports: Vec<_> = peers.reports().filter_map(|it| it.group(group)).collect();
        for (name, state) in &mut self.upstreams {
            let standing = match state.holder.standing() {
                // An upstream that this replica is about to discover is not worth a line.
                Standing::Deciding if state.sight.is_none() => state.announced,
                Standing::Deciding => Standing::InDoubt,
                standing => standing,
            };
            if std::mem::replace(&mut state.announced, standing) != standing {
                let doubt = state.holder.doubt();
                let upstream = name.clone();
                events.push(ReplicaEvent::Changed {
                    group: group.clone(),
                    upstream,
                    standing,
                    doubt,
                });
            }
            let is_suspect = |it: &&GroupReport| it.upstream(name).is_some_and(|it| it.suspect);
            if state.report.suspect || (state.report.reached && reports.iter().any(is_suspect)) {
                events.push(ReplicaEvent::Probe { group: group.clone(), upstream: name.clone() });
            }
        }
        if let Some(table) = self.group.table() {
            let moves = lock(&table.move_log).report(unix_millis).into_iter();
            events.extend(moves.map(|moves| ReplicaEvent::Moved { group: group.clone(), moves }));
        }
    }
}

impl UpstreamState {
    /// Returns whether more than the counts has changed.
    fn update_report(&mut self, standing: Standing) -> bool {
        let flags = |it: &UpstreamReport| [it.listed, it.reached, it.suspect, it.gone];
        let before = flags(&self.report);
        self.report.listed = self.sight.is_some();
        self.report.reached = self.sight == Some(Sight::Up);
        self.report.suspect = self.sight == Some(Sight::Refusing) && standing == Standing::Deciding;
        self.report.gone = standing == Standing::Gone;
        flags(&self.report) != before
    }
}
