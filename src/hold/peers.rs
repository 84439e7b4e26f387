//! The other replicas, and whether this one can hear them.

use super::report::Report;
use super::{MILLISECOND, SECOND, Time};

/// How often a replica reports when nothing changes.
pub(crate) const REPORT_INTERVAL: Time = 500 * MILLISECOND;
/// A replica hears its own reports from the store. After this long without one, it is cut off.
const MAX_SILENCE: Time = 3 * REPORT_INTERVAL;
/// After this long on the store's channel, a replica has heard every other.
const INTRODUCTION: Time = SECOND;
/// A replica that could have been heard for this long, and was not, has stopped.
const PEER_TIMEOUT: Time = 3 * SECOND;
const MAX_PEERS: usize = 1024;

struct PeerReplica {
    report: Report,
    heard_at: Time,
}

/// An unbroken run of hearing the store's channel.
#[derive(Clone, Copy)]
struct Listening {
    since: Time,
    until: Time,
}

#[derive(Default)]
pub(crate) struct Peers {
    peers: Vec<PeerReplica>,
    /// `None` without a store, or before it was first reached.
    listening: Option<Listening>,
    has_store: bool,
}

impl Peers {
    pub(crate) fn hear_own_report(&mut self, now: Time) {
        let unbroken = self.listening.filter(|it| now <= it.until + MAX_SILENCE);
        self.listening = Some(Listening { since: unbroken.map_or(now, |it| it.since), until: now });
    }

    /// Returns whether the replica is new to this one.
    pub(crate) fn hear(&mut self, report: Report, now: Time) -> bool {
        if report.is_last {
            self.peers.retain(|peer| peer.report.replica != report.replica);
            return false;
        }
        let known = self.peers.iter().position(|peer| peer.report.replica == report.replica);
        let peer = PeerReplica { report, heard_at: now };
        match known {
            Some(index) => self.peers[index] = peer,
            None if self.peers.len() < MAX_PEERS => self.peers.push(peer),
            None => return false,
        }
        known.is_none()
    }

    pub(crate) fn has_store(&self) -> bool {
        self.has_store
    }

    pub(crate) fn join_store(&mut self) {
        self.has_store = true;
    }

    pub(crate) fn leave_store(&mut self) {
        self.listening = None;
        self.has_store = false;
    }

    pub(crate) fn forget_stopped(&mut self, now: Time) {
        let Listening { since, until } =
            self.listening.unwrap_or(Listening { since: 0, until: now });
        self.peers.retain(|peer| until <= peer.heard_at.max(since) + PEER_TIMEOUT);
    }

    /// Whether the reports are current, and from all replicas. A replica that does not hear its
    /// store cannot know that it is alone, since another may have started meanwhile.
    pub(crate) fn are_known(&self, now: Time) -> bool {
        match self.listening {
            None => !self.has_store,
            Some(it) => (it.since + INTRODUCTION..=it.until + MAX_SILENCE).contains(&now),
        }
    }

    /// The last moment at which news from the others would have been heard.
    pub(crate) fn known_at(&self, now: Time) -> Time {
        self.listening.map_or(now, |it| it.until)
    }

    pub(crate) fn reports(&self) -> impl Iterator<Item = &Report> {
        self.peers.iter().map(|peer| &peer.report)
    }
}
