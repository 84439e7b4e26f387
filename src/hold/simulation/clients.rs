//! What clients do in a history: they begin sessions, make requests, open streams and log out.

use super::Defect;
use super::constants::NAMES;
use super::faults::Fault;
use super::judge::Violation;
use super::node::index_of;
use super::session::Session;
use super::world::{ROOMS, World, random_digest};
use crate::hold::{Digest, KeyLookup, Lease, SECOND, Sight, Time};

const MAX_SESSIONS: usize = ROOMS + 6;

#[derive(Clone, Copy, PartialEq, Debug)]
pub(crate) enum Purpose {
    Use,
    OpenStream,
    /// A response that hands out the session's id is waiting for the store.
    HandOut,
}

/// A request that has its lease, or a stream.
pub(crate) struct Use {
    pub node: usize,
    /// `None` for a made-up id.
    pub session: Option<usize>,
    pub purpose: Purpose,
    pub lease: Lease,
    pub began: Time,
}

impl World {
    pub(super) fn act_as_clients(&mut self) {
        for _ in 0..2 {
            let node = self.random.usize(..self.nodes.len());
            let session = self.random.usize(..self.sessions.len());
            let Session { digest, is_room, has_reached_client, has_ended, .. } =
                self.sessions[session];
            match self.random.u8(..20) {
                _ if self.nodes[node].is_behind(self.now) => {}
                0..2 if self.sessions.len() < MAX_SESSIONS => self.begin_session(node),
                2 if !self.streams.is_empty() => {
                    let stream = self.streams.swap_remove(self.random.usize(..self.streams.len()));
                    self.trace(|| format!("a stream of {} ends", stream.lease.digest));
                    stream.lease.end(self.now);
                }
                _ if !has_reached_client || has_ended => {}
                3 if !is_room && self.random.u8(..3) == 0 => self.log_out(node, session),
                3..10 if is_room => self.request(node, Some(session), digest, Purpose::OpenStream),
                _ => self.request(node, Some(session), digest, Purpose::Use),
            }
        }
        if self.has(Fault::MadeUpIds) {
            for _ in 0..3 {
                let digest = random_digest(&mut self.random);
                let node = self.random.usize(..self.nodes.len());
                if !self.nodes[node].is_behind(self.now) {
                    self.request(node, None, digest, Purpose::Use);
                }
            }
        }
    }

    fn log_out(&mut self, node: usize, session: usize) {
        let Session { digest, known_to, .. } = self.sessions[session];
        if known_to & 1 << node != 0 {
            self.trace(|| format!("replica {node}: logout of {digest}"));
            self.nodes[node].table.end(digest, self.now);
            self.sessions[session].has_ended = true;
        }
    }

    /// The first upstream of the key's ring that takes a connection.
    fn connect(&mut self, node: usize, digest: Digest) -> Option<usize> {
        self.nodes[node].ring(digest).into_iter().find(|&it| self.truth(node, it) == Sight::Up)
    }

    fn begin_session(&mut self, node: usize) {
        let digest = random_digest(&mut self.random);
        // An id's hash has nothing to do with the upstream that makes it.
        let turn = random_digest(&mut self.random);
        let Some(home) = self.connect(node, turn) else { return };
        let at = &self.nodes[node];
        let lease = match self.defect {
            Some(Defect::LearnedKeysHaveNoRank) => {
                at.table.claim(digest, self.now, &at.holder(home), |_| false)
            }
            _ => at.table.learn(digest, self.now, &at.holder(home), |it| at.is_gone(it)),
        };
        self.trace(|| format!("replica {node}: {} hands out {digest}", NAMES[home]));
        let session = Some(self.sessions.len());
        self.sessions.push(Session::learned(digest, home, node));
        self.waiting.push(Use { node, session, purpose: Purpose::HandOut, lease, began: self.now });
    }

    fn request(&mut self, node: usize, session: Option<usize>, digest: Digest, purpose: Purpose) {
        let now = self.now;
        let moves_anyway =
            self.defect == Some(Defect::FailedRequestMovesKey) && self.has(Fault::RequestsDropped);
        let at = &self.nodes[node];
        let lease = match at.table.lease(digest, now, |it| moves_anyway || at.is_gone(it)) {
            KeyLookup::Held(lease) => lease,
            KeyLookup::Gone(_) | KeyLookup::Unknown => {
                let Some(target) = self.connect(node, digest) else { return };
                let at = &self.nodes[node];
                at.table.claim(digest, now, &at.holder(target), |it| moves_anyway || at.is_gone(it))
            }
        };
        self.waiting.push(Use { node, session, purpose, lease, began: now });
    }

    pub(super) fn finish_requests(&mut self) -> Result<(), Violation> {
        let now = self.now;
        let mut result = Ok(());
        for mut request in std::mem::take(&mut self.waiting) {
            let node = &mut self.nodes[request.node];
            if node.is_paused {
                self.waiting.push(request);
                continue;
            }
            request.lease.refresh(now);
            node.trusts_store &= !request.lease.is_unconfirmed || now < request.began + SECOND;
            if !node.trusts_store || self.defect == Some(Defect::DoesNotWaitForStore) {
                request.lease.stop_waiting(now);
            }
            if request.lease.is_unconfirmed {
                self.waiting.push(request);
                continue;
            }
            let upstream = index_of(&request.lease.holder);
            let truth = self.truth(request.node, upstream);
            let sight = &mut self.nodes[request.node].sights[upstream];
            if truth == Sight::Refusing && sight.is_some() {
                *sight = Some(truth);
            }
            let arrives = truth == Sight::Up && sight.is_some();
            if arrives || request.purpose == Purpose::HandOut {
                result = result.and(self.judge_arrival(&request));
            }
            if arrives && request.purpose == Purpose::OpenStream {
                request.lease.begin_stream(now);
                self.streams.push(request);
            } else {
                request.lease.end(now);
            }
        }
        result
    }

    /// Closes the streams whose upstream has died or whose key has moved, as a worker does.
    pub(super) fn follow_streams(&mut self) -> Result<(), Violation> {
        let now = self.now;
        let mut result = Ok(());
        for stream in std::mem::take(&mut self.streams) {
            let Lease { digest, ref holder, .. } = stream.lease;
            let node = &self.nodes[stream.node];
            if self.has(Fault::UpstreamKilled(index_of(holder))) {
                stream.lease.end(now);
                continue;
            }
            if node.is_paused {
                self.streams.push(stream);
                continue;
            }
            if node.is_gone(holder)
                && let Some(&target) = node.ring(digest).first()
            {
                node.table.claim(digest, now, &node.holder(target), |it| node.is_gone(it)).end(now);
            }
            if stream.lease.has_moved(now) {
                result = result.and(self.judge_closing(&stream));
                stream.lease.end(now);
            } else {
                self.streams.push(stream);
            }
        }
        result
    }
}
