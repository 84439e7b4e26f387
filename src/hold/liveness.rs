//! Decides whether one upstream is serving, in doubt or gone.

use std::time::Duration;

use super::holder::{Doubt, Standing};
use super::{MILLISECOND, SECOND, Time};

/// Refusals must last this long with no replica reaching the upstream, so that a moment of bad
/// network moves nothing.
const MIN_REFUSAL: Time = 500 * MILLISECOND;
/// How long requests wait for the replicas to agree on an upstream that refuses connections. It
/// outlasts the time that it takes to notice that another replica has stopped.
const MAX_DECIDING: Time = 4 * SECOND;
/// How long requests wait for this replica to discover an upstream that it has only heard of.
const DISCOVERY_WAIT: Time = SECOND;
/// When all upstreams were down and one comes back, the others get this long to follow.
const RECOVERY_WAIT: Time = 5 * SECOND;

/// What one replica sees of an upstream. The better sights come later.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Sight {
    /// The last attempt to connect to it was refused.
    Refusing,
    /// It is silent, fails its checks, is ejected, or is missing from its source.
    Down,
    Up,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct MoveRules {
    pub move_after: Duration,
    pub wait_for_restart: bool,
}

/// All that is known of an upstream at one moment.
#[derive(Clone, Copy, Default)]
pub(crate) struct Evidence {
    /// `None` if it is in none of this replica's pools.
    pub sight: Option<Sight>,
    /// The reports of the other replicas are current and complete.
    pub are_peers_known: bool,
    /// The last moment at which news from them would have been heard.
    pub peers_known_at: Time,
    pub is_listed_by_peer: bool,
    pub is_reached_by_peer: bool,
    pub is_gone_for_peer: bool,
    /// The configuration names all of the group's upstreams.
    pub is_group_static: bool,
    /// When this replica last saw none of the group's upstreams up.
    pub last_outage: Option<Time>,
}

pub(crate) struct Liveness {
    /// When this replica last saw it up, or first heard of it.
    up_at: Time,
    /// When any replica last reached it, or may have.
    reached_at: Time,
    was_ever_reached: bool,
    refusing_since: Option<Time>,
    is_listed: bool,
    /// This replica has removed it, and other replicas have yet to.
    is_being_removed: bool,
    is_gone: bool,
}

impl Liveness {
    pub(crate) fn new(now: Time) -> Self {
        Self {
            up_at: now,
            reached_at: now,
            was_ever_reached: false,
            refusing_since: None,
            is_listed: false,
            is_being_removed: false,
            is_gone: false,
        }
    }

    /// Has the next update take it for removed, if it is in no pool.
    pub(crate) fn note_formerly_listed(&mut self) {
        self.is_listed = true;
    }

    /// This replica has stood still for `pause`, and has seen nothing of that time.
    pub(crate) fn note_pause(&mut self, pause: Time, now: Time) {
        self.reached_at = now.min(self.reached_at + pause);
        // The server may have been restarted, so it has to refuse anew.
        if self.refusing_since.take().is_some() {
            self.reached_at = now;
            self.is_gone = false;
        }
    }

    pub(crate) fn update(
        &mut self,
        evidence: Evidence,
        rules: MoveRules,
        now: Time,
    ) -> (Standing, Option<Doubt>) {
        let Evidence { sight, are_peers_known, is_reached_by_peer, .. } = evidence;
        let was_listed = std::mem::replace(&mut self.is_listed, sight.is_some());
        let is_refusing = sight == Some(Sight::Refusing);
        self.refusing_since = is_refusing.then(|| self.refusing_since.unwrap_or(now));
        self.is_being_removed =
            sight.is_none() && (was_listed || self.is_being_removed && evidence.is_listed_by_peer);

        if sight == Some(Sight::Up) {
            *self = Self { was_ever_reached: true, is_listed: true, ..Self::new(now) };
            return (Standing::Serving, None);
        }
        self.is_gone &= !is_reached_by_peer;
        let gone_at = if self.is_being_removed {
            Some(now)
        } else if !are_peers_known {
            self.gone_at_when_cut_off(rules, now)
        } else if is_reached_by_peer {
            self.reached_at = now;
            self.was_ever_reached = true;
            None
        } else {
            Some(self.gone_at(evidence, rules, now))
        };
        self.is_gone |= gone_at.is_some_and(|gone_at| gone_at <= now);
        if self.is_gone {
            return (Standing::Gone, None);
        }

        let is_deciding = match self.refusing_since {
            Some(since) => now < since + MAX_DECIDING,
            None => sight.is_none() && now < self.up_at + DISCOVERY_WAIT,
        };
        let doubt = Doubt {
            lasted: Duration::from_micros(now - self.up_at),
            left: gone_at.map(|gone_at| Duration::from_micros(gone_at - now)),
        };
        (if is_deciding { Standing::Deciding } else { Standing::InDoubt }, Some(doubt))
    }

    /// For an upstream that no replica reaches.
    fn gone_at(&self, evidence: Evidence, rules: MoveRules, now: Time) -> Time {
        // A replica that has just started, or has not discovered the upstream, takes the word of
        // those that watched it go.
        if evidence.is_gone_for_peer && (!self.was_ever_reached || evidence.sight.is_none()) {
            return now;
        }
        // It was removed before this replica started, and nothing can bring it back but a reload.
        if evidence.is_group_static && evidence.sight.is_none() && !evidence.is_listed_by_peer {
            return self.reached_at + DISCOVERY_WAIT;
        }
        let move_after = rules.move_after.as_micros() as Time;
        let recovered = evidence.last_outage.map_or(0, |at| at + RECOVERY_WAIT.min(move_after));
        let timed_out = (self.reached_at + move_after).max(recovered);
        // What the others reported before the refusals began says nothing about them.
        let counts = |since: &Time| !rules.wait_for_restart && evidence.peers_known_at >= *since;
        match self.refusing_since.filter(counts) {
            Some(since) => timed_out.min(since.max(self.reached_at) + MIN_REFUSAL),
            None => timed_out,
        }
    }

    /// A replica that cannot hear the others may itself be the one with the bad network. Silence
    /// then proves nothing, and refusals count only when they have lasted for `move_after`.
    fn gone_at_when_cut_off(&mut self, rules: MoveRules, now: Time) -> Option<Time> {
        self.reached_at = now;
        Some(self.refusing_since? + rules.move_after.as_micros() as Time)
    }
}
