//! One simulated Ringway process: the code that ships, and its connection to the store.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::Defect;
use super::constants::{MAX_KEYS, MOVE_AFTER, NAMES};
use super::store::{FromStore, ToStore};
use crate::hold::outbox::Priority;
use crate::hold::record::{KeyRecord, Stored};
use crate::hold::replication::WriteReply;
use crate::hold::store::format;
use crate::hold::{
    Digest, GroupObservation, HoldGroup, Holder, Limits, MILLISECOND, MoveRules, Replica,
    ReplicaEvent, Sight, Table, Time, UpstreamObservation,
};

pub(crate) struct SimulatedReplica {
    pub replica: Replica,
    pub table: Arc<Table>,
    group: Arc<HoldGroup>,
    /// `None` for an upstream that it has not discovered.
    pub sights: [Option<Sight>; NAMES.len()],
    pub started: Time,
    pub is_connected: bool,
    pub is_paused: bool,
    /// Requests wait for the store.
    pub trusts_store: bool,
    /// Each with the time at which it arrives.
    pub to_store: VecDeque<(Time, ToStore)>,
    pub from_store: VecDeque<(Time, FromStore)>,
    defect: Option<Defect>,
}

impl SimulatedReplica {
    pub(crate) fn new(id: u64, now: Time, defect: Option<Defect>) -> Self {
        let group = Arc::new(HoldGroup::with_shards("web", 1));
        let hold_for = Duration::from_secs(600);
        group.set_limits(Some(Limits { hold_for, max_keys: MAX_KEYS, learns: true }));
        let table = group.table().unwrap();
        table.set_has_store(true, now);
        let mut replica = Replica::new(id);
        replica.join_store();
        Self {
            replica,
            table,
            group,
            sights: [None; NAMES.len()],
            started: now,
            is_connected: false,
            is_paused: false,
            trusts_store: true,
            to_store: VecDeque::new(),
            from_store: VecDeque::new(),
            defect,
        }
    }

    pub(crate) fn connect(&mut self, now: Time) {
        self.is_connected = true;
        self.table.resend_writes(now);
        self.replica.report_at_once();
        self.to_store.push_back((now, ToStore::Load));
    }

    pub(crate) fn disconnect(&mut self) {
        self.is_connected = false;
        self.to_store.clear();
        self.from_store.clear();
    }

    /// Whether requests wait for it to wake, or to catch up.
    pub(crate) fn is_behind(&mut self, now: Time) -> bool {
        self.is_paused || self.replica.note_running(now).is_catching_up(false, now)
    }

    pub(crate) fn holder(&self, upstream: usize) -> Arc<Holder> {
        self.group.holders.named(NAMES[upstream])
    }

    /// As the proxy decides it.
    pub(crate) fn is_gone(&self, holder: &Holder) -> bool {
        holder.is_gone_given(self.sights[index_of(holder)] == Some(Sight::Up))
    }

    /// The key's upstreams, in the order in which a ring would offer them.
    pub(crate) fn ring(&self, digest: Digest) -> Vec<usize> {
        let is_in_ring = |&upstream: &usize| {
            self.sights[upstream] == Some(Sight::Up)
                && !self.replica.is_draining("web", NAMES[upstream])
        };
        let mut order: Vec<usize> = (0..NAMES.len()).filter(is_in_ring).collect();
        order.sort_by_key(|&upstream| digest.0[upstream]);
        order
    }

    /// `streams` counts those that are open to each upstream.
    pub(crate) fn tick(&mut self, streams: [u64; NAMES.len()], now: Time) -> Vec<ReplicaEvent> {
        let mut upstreams = Vec::new();
        let mut ring = Vec::new();
        for (index, name) in NAMES.into_iter().enumerate() {
            let Some(sight) = self.sights[index] else { continue };
            let is_draining = self.replica.is_draining("web", name);
            let streams = streams[index];
            upstreams.push(UpstreamObservation {
                name,
                sight,
                is_draining,
                streams,
                requests: streams,
            });
            ring.extend((sight == Sight::Up && !is_draining).then_some(index));
        }
        let destination = Box::new(move |digest: Digest| {
            ring.iter().min_by_key(|&&index| digest.0[index]).map(|&index| NAMES[index])
        });
        let is_hasty = self.defect == Some(Defect::MovesAsSoonAsDown);
        let move_after = Duration::from_micros(if is_hasty { 0 } else { MOVE_AFTER });
        let rules = MoveRules { move_after, wait_for_restart: false };
        let seen = GroupObservation { group: &self.group, rules, upstreams, destination };
        self.replica.tick(&[seen], now, now / MILLISECOND)
    }

    pub(crate) fn send(&mut self, arrives: Time, now: Time) {
        if !self.is_connected || self.is_paused {
            return;
        }
        let report = self.replica.next_report(now);
        self.to_store.extend(report.map(|report| (arrives, ToStore::Report(report))));
        for priority in [Priority::Urgent, Priority::Background] {
            if self.table.queued_writes(priority) == 0 {
                continue;
            }
            for mut write in self.table.next_writes(priority, usize::MAX, now) {
                if self.defect == Some(Defect::StoreKeepsMadeUpIds)
                    && write.wanted == Stored::Absent
                {
                    write.expected = Stored::Absent;
                }
                let expected = format::text_of(&write.expected);
                let wanted = format::text_of(&write.wanted);
                self.to_store.push_back((arrives, ToStore::Swap { write, expected, wanted }));
            }
        }
    }

    pub(crate) fn check_store(&mut self, now: Time) {
        if self.is_connected && self.defect != Some(Defect::EvictedEntriesAreNotRestored) {
            self.to_store.push_back((now, ToStore::Check(self.table.keys_to_audit(0, now))));
        }
    }

    pub(crate) fn receive(&mut self, delivery: FromStore, now: Time) {
        let holders = &self.table.holders;
        match delivery {
            FromStore::Report(mut report) => {
                self.trusts_store = true;
                if self.defect == Some(Defect::MovesWithoutAskingPeers) {
                    report.groups.clear();
                }
                self.replica.receive(report, now);
            }
            FromStore::Reply { write, stored: copy, outcome } => {
                let mut stored = format::parse(copy.text.as_bytes(), holders);
                if let (Stored::Ranked(own), Stored::Ranked(theirs)) = (&write.wanted, &stored)
                    && own.holder != theirs.holder
                    && self.defect == Some(Defect::StoreOutranksReplica)
                {
                    stored = Stored::Ranked(KeyRecord {
                        rank: own.rank,
                        ..own.moved_to(&theirs.holder)
                    });
                }
                let lifetime = copy.expires.saturating_sub(now);
                self.table.take_reply(&write, &WriteReply { stored, lifetime, outcome }, now);
            }
            FromStore::Copy(digest, copy) => {
                let stored = format::parse(copy.text.as_bytes(), holders);
                self.table.take_copy(digest, &stored, copy.expires.saturating_sub(now), now);
            }
            FromStore::Checked(found) => {
                for (digest, upstream) in found {
                    self.table.audit(digest, upstream.as_deref(), now);
                }
            }
        }
    }
}

pub(crate) fn index_of(holder: &Holder) -> usize {
    usize::from(holder.name.as_bytes()[0] - b'a')
}
