//! What goes wrong in a history, and when.

use fastrand::Rng;

use super::constants::{FAULTS_END, NAMES, START};
use crate::hold::{MILLISECOND, SECOND, Time};

/// Numbers are indexes of replicas and upstreams.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Fault {
    /// It stands still, or fails its checks, or is missing from DNS everywhere.
    UpstreamSilent(usize),
    AllUpstreamsSilent,
    /// It comes back without its sessions.
    UpstreamKilled(usize),
    PathSilent {
        replica: usize,
        upstream: usize,
    },
    PathRefused {
        replica: usize,
        upstream: usize,
    },
    /// A handler ends requests without an answer.
    RequestsDropped,
    /// The replica discovers the last upstream only at this fault's end.
    LateDiscovery(usize),
    ReplicaRestart(usize),
    ReplicaCutOff(usize),
    /// It stands still, and what the store sends waits for it.
    ReplicaPaused(usize),
    StoreStalled,
    StoreFar,
    StoreFull,
    StoreClosesConnections,
    StoreRestartsEmpty,
    /// It is down for the second half, and comes back with what it had at the start.
    StoreRestartsFromSnapshot,
    StoreEvicts,
    MadeUpIds,
    Drain {
        upstream: usize,
        moves_keys: bool,
    },
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Episode {
    pub fault: Fault,
    pub begins: Time,
    pub ends: Time,
}

pub(crate) fn choose(random: &mut Rng, replicas: usize, step: Time) -> Vec<Episode> {
    let mut episodes = Vec::new();
    for _ in 0..random.usize(1..=5) {
        let replica = random.usize(..replicas);
        let upstream = random.usize(..NAMES.len());
        let faults = [
            Fault::UpstreamSilent(upstream),
            Fault::AllUpstreamsSilent,
            Fault::UpstreamKilled(upstream),
            Fault::UpstreamKilled(upstream),
            Fault::PathSilent { replica, upstream },
            Fault::PathRefused { replica, upstream },
            Fault::RequestsDropped,
            Fault::LateDiscovery(replica),
            Fault::ReplicaRestart(replica),
            Fault::ReplicaCutOff(replica),
            Fault::ReplicaCutOff(replica),
            Fault::StoreStalled,
            Fault::StoreFar,
            Fault::StoreFull,
            Fault::StoreClosesConnections,
            Fault::StoreRestartsEmpty,
            Fault::StoreRestartsFromSnapshot,
            Fault::StoreEvicts,
            Fault::MadeUpIds,
            // One upstream is never drained, so that keys have somewhere to go.
            Fault::Drain { upstream: upstream.max(1), moves_keys: random.bool() },
        ];
        let fault = faults[random.usize(..faults.len())];
        let begins = match fault {
            Fault::LateDiscovery(_) => START,
            _ => random.u64(START + 2 * SECOND..FAULTS_END - 2 * SECOND),
        };
        let length = random.choice([250, 600, 1500, 3000, 6000, 9000]).unwrap() * MILLISECOND;
        let ends = (begins + length).min(FAULTS_END);
        episodes.push(Episode { fault, begins: begins / step * step, ends: ends / step * step });
    }
    episodes
}

/// A pause that begins while another fault lasts, so that the replica may miss that fault's end.
pub(crate) fn pause_during(other: Episode, seed: u64, replicas: usize, step: Time) -> Episode {
    let mut random = Rng::with_seed(!seed);
    let begins = random.u64(other.begins..=other.ends) / step * step;
    let length = random.choice([750, 1500, 3000, 6000]).unwrap() * MILLISECOND;
    let fault = Fault::ReplicaPaused(random.usize(..replicas));
    Episode { fault, begins, ends: (begins + length).min(FAULTS_END) }
}

impl Fault {
    /// Whether it can keep a replica from knowing what another has done.
    pub(crate) fn hinders_store(self) -> bool {
        matches!(
            self,
            Self::ReplicaCutOff(_)
                | Self::ReplicaPaused(_)
                | Self::StoreStalled
                | Self::StoreFull
                | Self::StoreRestartsEmpty
                | Self::StoreRestartsFromSnapshot
                | Self::StoreEvicts
        )
    }
}
