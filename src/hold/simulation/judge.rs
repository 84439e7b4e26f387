//! What must hold in every history. It judges by the faults, and not by what replicas conclude.

use super::clients::{Purpose, Use};
use super::constants::{MAX_KEYS, MOVE_AFTER, NAMES, START};
use super::faults::Fault;
use super::node::{SimulatedReplica, index_of};
use super::session::Session;
use super::world::World;
use crate::hold::record::{KeyRecord, Stored};
use crate::hold::store::format;
use crate::hold::{Digest, Holders, Lease, MILLISECOND, Rank, SECOND, Sight, Table, Time};

/// How old a replica's knowledge can be: a health check's interval, and a report's way.
const LAG: Time = 2 * SECOND;

pub(crate) struct Violation {
    pub rule: Rule,
    pub detail: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rule {
    RequestsReachTheirSession,
    RoomsStay,
    KilledUpstreamsAreLeft,
    ReplicasAgree,
    SizesAreBounded,
    DrainsAreCarriedOut,
}

impl World {
    fn violation(&self, rule: Rule, detail: String) -> Result<(), Violation> {
        let millis = (self.now - START) / MILLISECOND;
        Err(Violation { rule, detail: format!("at {millis} ms, {detail}") })
    }

    /// Whether such a fault has begun, and had not ended before `since`.
    fn has_had(&self, since: Time, is_such: impl Fn(Fault) -> bool) -> bool {
        self.episodes
            .iter()
            .any(|it| it.begins <= self.now && it.ends >= since && is_such(it.fault))
    }

    /// Whether a replica may have gone without the store's word at some time after `since`. A store
    /// that stalls for less than a second is no excuse.
    fn was_store_hindered(&self, since: Time) -> bool {
        let is_far = self.has_had(since, |fault| fault == Fault::StoreFar);
        let stalls = self.episodes.iter().filter(|it| it.fault == Fault::StoreStalled);
        let is_brief = !is_far && stalls.map(|it| it.ends - it.begins).sum::<Time>() < SECOND;
        self.has_had(since, |it| it.hinders_store() && !(is_brief && it == Fault::StoreStalled))
    }

    /// Marks the sessions whose upstream is gone by the rules, or of which no record is left.
    pub(crate) fn note_who_is_gone(&mut self) {
        let gone: Vec<bool> = (0..NAMES.len()).map(|upstream| self.may_be_gone(upstream)).collect();
        let may_be_forgotten = self.restarts > 0;
        for index in 0..self.sessions.len() {
            let Session { digest, home: Some(home), is_room, .. } = self.sessions[index] else {
                continue;
            };
            let is_forgotten = || {
                !self.nodes.iter().any(|node| self.has_heard_of(node, digest))
                    && !self.store.get(digest, self.now).text.starts_with(Rank::Learned.name())
            };
            self.sessions[index].may_move |=
                gone[home] || (may_be_forgotten && !is_room && is_forgotten());
        }
    }

    /// A replica that has only guessed an id's home, even rightly, has not heard of the session.
    fn has_heard_of(&self, node: &SimulatedReplica, digest: Digest) -> bool {
        node.table.rank_of(digest, self.now) == Some(Rank::Learned)
    }

    fn may_be_gone(&mut self, upstream: usize) -> bool {
        let now = self.now;
        let is_heard = |index: usize| self.cut_off_at[index] + LAG < now;
        let reaches = |index: usize| self.nodes[index].sights[upstream] == Some(Sight::Up);
        let replicas = 0..self.nodes.len();
        // A replica that was cut off for long is taken to have stopped, and then cannot vouch.
        let vouches = |index: usize| {
            reaches(index)
                && (is_heard(index) || !replicas.clone().any(is_heard) && self.is_unbroken())
        };
        if replicas.clone().any(vouches) {
            self.reached_at[upstream] = now;
        }
        let is_unreached = self.reached_at[upstream] < now;
        let is_refused = self.nodes.iter().any(|it| it.sights[upstream] == Some(Sight::Refusing));
        // One that cannot hear the others believes refusals that last for `move_after`.
        let refuses_one_that_is_alone = self.episodes.iter().any(|episode| {
            let Fault::PathRefused { replica, upstream: refusing } = episode.fault else {
                return false;
            };
            let is_new = self.nodes[replica].started > START;
            refusing == upstream
                && (episode.begins..episode.ends + LAG).contains(&now)
                && self.was_store_hindered(episode.begins - LAG)
                && (is_new || self.has_been_refused(replica, upstream))
        });
        let is_evacuated = Fault::Drain { upstream, moves_keys: true };
        let is_alone_and_new = self.restarts > 0
            && self.was_store_hindered(START)
            && replicas.clone().any(|index| self.nodes[index].started > START && !reaches(index));
        now >= self.reached_at[upstream] + MOVE_AFTER - SECOND
            || (is_unreached && is_refused)
            || refuses_one_that_is_alone
            || is_alone_and_new
            || self.has_had(now - LAG, |fault| fault == Fault::UpstreamKilled(upstream))
            || self.has_had(START, |fault| fault == is_evacuated)
    }

    /// No replica has been cut off alone, or paused.
    fn is_unbroken(&self) -> bool {
        !self.has_had(START, |fault| {
            matches!(fault, Fault::ReplicaCutOff(_) | Fault::ReplicaPaused(_))
        })
    }

    fn has_been_refused(&self, replica: usize, upstream: usize) -> bool {
        let refusals = [Fault::PathRefused { replica, upstream }, Fault::UpstreamKilled(upstream)];
        let mut episodes = self.episodes.iter().filter(|it| refusals.contains(&it.fault));
        episodes.any(|episode| episode.begins + MOVE_AFTER <= self.now)
    }

    pub(crate) fn judge_arrival(&mut self, request: &Use) -> Result<(), Violation> {
        let Some(index) = request.session else { return Ok(()) };
        let upstream = index_of(&request.lease.holder);
        let Use { node, purpose, lease: Lease { digest, .. }, .. } = *request;
        self.trace(|| format!("replica {node}: {purpose:?} {digest} at {}", NAMES[upstream]));
        let has_members = self
            .streams
            .iter()
            .any(|it| it.session == Some(index) && index_of(&it.lease.holder) != upstream);
        let was_ever_hindered = self.was_store_hindered(START);
        let is_hindered = self.was_store_hindered(request.began - 2 * LAG);
        let is_crowded = self.has_had(START, |fault| fault == Fault::MadeUpIds);
        let is_stored = self.store.upstream_of(digest, self.now).is_some();
        let is_known = self.has_heard_of(&self.nodes[node], digest);
        let has_rival = purpose == Purpose::OpenStream && is_hindered && self.has_rival(request);
        let session = &mut self.sessions[index];
        session.has_reached_client = true;
        if purpose == Purpose::OpenStream {
            // A replica without the room's record has placed it afresh. Nothing tells it whether the
            // members that the old record has are still there, should that record come back.
            let origin = request.lease.table().read(digest, self.now, |it| it.record.origin);
            let is_afresh = session.origin.is_some() && session.origin != origin;
            session.is_split |= has_rival || (is_afresh && was_ever_hindered);
            session.origin = origin;
        }
        if session.home == Some(upstream) {
            session.known_to |= u8::from(is_known) << node;
            return Ok(());
        }
        let may_be_elsewhere = match (session.home, session.is_room) {
            (None, _) => true,
            _ if session.may_move || session.is_split || session.has_ended => true,
            // An empty room is a key like any other, which made-up ids can push out.
            (_, true) => was_ever_hindered || (is_crowded && !has_members),
            (_, false) => {
                session.known_to & 1 << node == 0
                    && (is_hindered || was_ever_hindered && !is_stored)
            }
        };
        if !may_be_elsewhere {
            let detail = format!("replica {node} sent {} to {}", session.digest, NAMES[upstream]);
            return self.violation(Rule::RequestsReachTheirSession, detail);
        }
        if purpose == Purpose::OpenStream {
            session.is_split |= !session.may_move && session.home.is_some();
            // Once it has members again, a room that has moved must stay in its new home.
            session.is_split |= has_members && was_ever_hindered;
            session.may_move = false;
            session.home = Some(upstream);
        }
        Ok(())
    }

    /// Whether the store or a replica has the room elsewhere, by a record that members do not beat:
    /// one with members of its own, or of a move that the request's replica has missed.
    fn has_rival(&self, request: &Use) -> bool {
        let Lease { digest, ref holder, .. } = request.lease;
        let record_in = |table: &Table| table.read(digest, self.now, |it| it.record.clone());
        let Some(own) = record_in(request.lease.table()) else { return false };
        let own = KeyRecord { rank: Rank::Streaming, ..own };
        let text = self.store.get(digest, self.now).text;
        let stored = match format::parse(text.as_bytes(), &Holders::default()) {
            Stored::Ranked(record) => Some(record),
            _ => None,
        };
        let mut records = self.nodes.iter().filter_map(|node| record_in(&node.table)).chain(stored);
        records.any(|other| other.holder.name != holder.name && !own.beats(&other))
    }

    pub(crate) fn judge_closing(&self, stream: &Use) -> Result<(), Violation> {
        let session = &self.sessions[stream.session.unwrap()];
        let upstream = index_of(&stream.lease.holder);
        self.trace(|| format!("replica {}: closes a stream of {}", stream.node, session.digest));
        match session.may_move || session.is_split || session.home != Some(upstream) {
            true => Ok(()),
            false => self.violation(
                Rule::RoomsStay,
                format!("the room {} left {}", session.digest, NAMES[upstream]),
            ),
        }
    }

    /// A dead upstream must be left within two seconds, if a replica has discovered it and the
    /// replicas can agree on it.
    pub(crate) fn judge_kills(&self) -> Result<(), Violation> {
        for episode in &self.episodes {
            let Fault::UpstreamKilled(upstream) = episode.fault else { continue };
            if self.now != episode.begins + LAG || self.now >= episode.ends {
                continue;
            }
            let is_slow = |it| matches!(it, Fault::ReplicaRestart(_) | Fault::StoreFar);
            let was_unknown = |replica| {
                upstream + 1 == NAMES.len()
                    && self.has_had(episode.begins + 1, |it| it == Fault::LateDiscovery(replica))
            };
            if !(0..self.nodes.len()).all(was_unknown)
                && self.nodes.iter().any(|node| !node.holder(upstream).is_gone())
                && !self.has_had(episode.begins - 2 * LAG, |it| it.hinders_store() || is_slow(it))
            {
                let detail = format!("{} was killed 2 s ago, and is not gone", NAMES[upstream]);
                return self.violation(Rule::KilledUpstreamsAreLeft, detail);
            }
        }
        Ok(())
    }

    pub(crate) fn judge_the_end(&mut self) -> Result<(), Violation> {
        let now = self.now;
        self.judge_drains()?;
        // A new replica knows only what the store has.
        let mut newcomer = SimulatedReplica::new(99, now, self.defect);
        newcomer.connect(now);
        self.nodes.push(newcomer);
        self.exchange();
        for session in &self.sessions {
            let digest = session.digest;
            let holder =
                |node: &SimulatedReplica| node.table.holder_of(digest, now).map(|it| index_of(&it));
            let holders: Vec<Option<usize>> = self.nodes.iter().map(holder).collect();
            let first = holders.iter().flatten().next();
            let is_right = match session {
                Session { has_ended: true, .. } => {
                    first.is_none()
                        || self.was_store_hindered(START)
                        || self.restarts > 0
                        || session.may_move
                }
                Session { is_room: false, may_move: false, home, .. } => {
                    holders.iter().all(|holder| holder == home)
                }
                _ => holders.iter().flatten().all(|holder| Some(holder) == first),
            };
            if !is_right {
                let detail = format!("{digest} of {:?} is held at {holders:?}", session.home);
                return self.violation(Rule::ReplicasAgree, detail);
            }
        }
        self.nodes.pop();
        self.judge_sizes()
    }

    fn judge_sizes(&self) -> Result<(), Violation> {
        if let Some(node) = self.nodes.iter().find(|node| node.table.key_count() > MAX_KEYS) {
            let detail = format!("a table has {} keys", node.table.key_count());
            return self.violation(Rule::SizesAreBounded, detail);
        }
        let is_stale = self.has_had(START, |fault| fault == Fault::StoreRestartsFromSnapshot);
        let tables = (self.nodes.len() + self.restarts) * (1 + usize::from(is_stale));
        match self.store.entries.len() {
            count if count > tables * MAX_KEYS + self.sessions.len() => {
                self.violation(Rule::SizesAreBounded, format!("the store has {count} entries"))
            }
            _ => Ok(()),
        }
    }

    fn judge_drains(&self) -> Result<(), Violation> {
        for (upstream, name) in NAMES.into_iter().enumerate() {
            let draining =
                self.nodes.iter().filter(|it| it.replica.is_draining("web", name)).count();
            let is_ordered = self.has_had(
                START,
                |it| matches!(it, Fault::Drain { upstream: drained, .. } if drained == upstream),
            );
            // A drain is lost with a replica that restarts before it could tell the others.
            let may_be_lost = draining == 0 && self.restarts > 0;
            if draining != if is_ordered { self.nodes.len() } else { 0 } && !may_be_lost {
                let detail = format!("{draining} replicas drain {name}");
                return self.violation(Rule::DrainsAreCarriedOut, detail);
            }
            let replica = &self.nodes[0].replica;
            let usage = replica.usage("web", name, self.now);
            let is_evacuated =
                replica.drains().any(|it| it.upstream == name && it.move_by.is_some());
            let has_streams = self.streams.iter().any(|it| index_of(&it.lease.holder) == upstream);
            if (is_evacuated && !usage.is_quiet()) || (has_streams && usage.is_quiet()) {
                let detail = format!("the drain of {name} ends with {usage:?}");
                return self.violation(Rule::DrainsAreCarriedOut, detail);
            }
        }
        Ok(())
    }
}
