//! One history: time passes, faults come and go, and replicas talk to the store.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use super::Defect;
use super::clients::Use;
use super::constants::{FAULTS_END, NAMES, START};
use super::faults::{self, Episode, Fault};
use super::judge::Violation;
use super::node::{SimulatedReplica, index_of};
use super::session::Session;
use super::store::{FromStore, ModelStore, StoredCopy, ToStore};
use crate::hold::{Digest, MILLISECOND, ReplicaEvent, SECOND, Sight, Time};

const END: Time = FAULTS_END + 4 * SECOND;
const STEP: Time = 250 * MILLISECOND;
pub(super) const ROOMS: usize = 3;

pub(crate) struct World {
    pub random: Rng,
    pub now: Time,
    pub defect: Option<Defect>,
    pub episodes: Vec<Episode>,
    pub active: Vec<Fault>,
    pub nodes: Vec<SimulatedReplica>,
    pub store: ModelStore,
    snapshot: BTreeMap<Digest, StoredCopy>,
    pub sessions: Vec<Session>,
    pub waiting: Vec<Use>,
    pub streams: Vec<Use>,
    /// For each upstream, when a replica that others could hear last reached it.
    pub reached_at: [Time; NAMES.len()],
    /// For each replica, when its connection to the store was last broken.
    pub cut_off_at: Vec<Time>,
    /// Tables that restarts have dropped, whose made-up ids stay in the store until they expire.
    pub restarts: usize,
    is_traced: bool,
}

impl World {
    pub(crate) fn new(seed: u64, defect: Option<Defect>) -> Self {
        let mut random = Rng::with_seed(seed);
        let replicas = random.choice([1, 2, 2, 2, 3, 3, 4, 5]).unwrap();
        let mut episodes = faults::choose(&mut random, replicas, STEP);
        if seed.is_multiple_of(8) {
            episodes.push(faults::pause_during(episodes[0], seed, replicas, STEP));
        }
        Self {
            now: START,
            defect,
            episodes,
            active: Vec::new(),
            nodes: (0..replicas)
                .map(|id| SimulatedReplica::new(id as u64, START, defect))
                .collect(),
            store: ModelStore::default(),
            snapshot: BTreeMap::new(),
            sessions: (0..ROOMS).map(|_| Session::room(random_digest(&mut random))).collect(),
            waiting: Vec::new(),
            streams: Vec::new(),
            reached_at: [START; NAMES.len()],
            cut_off_at: vec![0; replicas],
            restarts: 0,
            is_traced: super::variable("RINGWAY_SEED").is_some(),
            random,
        }
    }

    pub(crate) fn run(mut self) -> Result<(), Violation> {
        self.trace(|| format!("{} replicas", self.nodes.len()));
        for Episode { fault, begins, ends } in &self.episodes {
            let [begins, ends] = [begins, ends].map(|time| (time - START) / MILLISECOND);
            self.trace(|| format!("from {begins} to {ends}: {fault:?}"));
        }
        let result = self.run_to_end();
        for open in self.waiting.drain(..).chain(self.streams.drain(..)) {
            open.lease.end(self.now);
        }
        result
    }

    fn run_to_end(&mut self) -> Result<(), Violation> {
        while self.now < END {
            self.apply_faults();
            self.tick_nodes();
            self.note_who_is_gone();
            self.exchange();
            if (START + SECOND..FAULTS_END + SECOND).contains(&self.now) {
                self.act_as_clients();
            }
            self.follow_streams()?;
            self.exchange();
            self.finish_requests()?;
            self.judge_kills()?;
            self.now += STEP;
        }
        self.judge_the_end()
    }

    pub(crate) fn trace(&self, line: impl FnOnce() -> String) {
        if self.is_traced {
            println!("{:>6} {}", (self.now - START) / MILLISECOND, line());
        }
    }

    pub(crate) fn has(&self, fault: Fault) -> bool {
        self.active.contains(&fault)
    }

    fn apply_faults(&mut self) {
        let now = self.now;
        self.active.clear();
        let mut is_store_down = false;
        for index in 0..self.episodes.len() {
            let Episode { fault, begins, ends } = self.episodes[index];
            let is_active = (begins..ends).contains(&now);
            self.active.extend(is_active.then_some(fault));
            match fault {
                Fault::StoreRestartsEmpty if is_active => {
                    is_store_down = true;
                    self.store.entries.clear();
                }
                Fault::StoreRestartsFromSnapshot if now == begins => {
                    self.snapshot = self.store.entries.clone();
                }
                Fault::StoreRestartsFromSnapshot if is_active && now + 2 * STEP >= ends => {
                    is_store_down = true;
                    self.store.entries = self.snapshot.clone();
                }
                _ if now == begins => self.begin(fault),
                _ => {}
            }
        }
        self.store.is_full = self.has(Fault::StoreFull);
        for index in 0..self.nodes.len() {
            let is_cut_off = is_store_down || self.has(Fault::ReplicaCutOff(index));
            let is_paused = self.has(Fault::ReplicaPaused(index));
            let node = &mut self.nodes[index];
            node.is_paused = is_paused;
            if is_cut_off || is_paused {
                self.cut_off_at[index] = now;
            }
            if is_cut_off {
                node.disconnect();
            } else if !node.is_connected && !is_paused {
                node.connect(now);
            }
        }
    }

    fn begin(&mut self, fault: Fault) {
        let now = self.now;
        match fault {
            Fault::ReplicaRestart(index) => {
                for list in [&mut self.waiting, &mut self.streams] {
                    list.extract_if(.., |it| it.node == index).for_each(|it| it.lease.end(now));
                }
                self.nodes[index] = SimulatedReplica::new(self.random.u64(100..), now, self.defect);
                self.sessions.iter_mut().for_each(|session| session.known_to &= !(1 << index));
                self.restarts += 1;
            }
            Fault::StoreClosesConnections => {
                self.nodes.iter_mut().for_each(SimulatedReplica::disconnect)
            }
            Fault::StoreEvicts => self.store.entries.retain(|_, _| self.random.u8(..4) == 0),
            Fault::Drain { upstream, moves_keys } => {
                let within = moves_keys.then_some(Duration::from_secs(2));
                let index = self.random.usize(..self.nodes.len());
                let replica = &mut self.nodes[index].replica;
                replica.set_drain("web", NAMES[upstream], true, within, now / MILLISECOND);
            }
            _ => {}
        }
    }

    /// What a connection from the replica to the upstream would meet now.
    pub(crate) fn truth(&self, replica: usize, upstream: usize) -> Sight {
        let sight = |fault: &Fault| match *fault {
            Fault::UpstreamKilled(it) if it == upstream => Sight::Refusing,
            Fault::UpstreamSilent(it) if it == upstream => Sight::Down,
            Fault::AllUpstreamsSilent => Sight::Down,
            it if it == Fault::PathRefused { replica, upstream } => Sight::Refusing,
            it if it == Fault::PathSilent { replica, upstream } => Sight::Down,
            _ => Sight::Up,
        };
        self.active.iter().map(sight).min().unwrap_or(Sight::Up)
    }

    fn tick_nodes(&mut self) {
        let now = self.now;
        for index in 0..self.nodes.len() {
            if self.nodes[index].is_paused {
                continue;
            }
            let mut streams = [0; NAMES.len()];
            for stream in self.streams.iter().filter(|stream| stream.node == index) {
                streams[index_of(&stream.lease.holder)] += 1;
            }
            for upstream in 0..NAMES.len() {
                let is_known = upstream + 1 < NAMES.len() || !self.has(Fault::LateDiscovery(index));
                // Each replica checks each upstream once a second, at its own moment.
                let is_checked = ((now / STEP) as usize + index + upstream).is_multiple_of(4);
                if is_known && (is_checked || self.nodes[index].sights[upstream].is_none()) {
                    self.nodes[index].sights[upstream] = Some(self.truth(index, upstream));
                }
            }
            for event in self.nodes[index].tick(streams, now) {
                self.trace(|| format!("replica {index}: {event:?}"));
                if let ReplicaEvent::Probe { upstream, .. } = event {
                    let upstream = NAMES.iter().position(|name| *name == upstream).unwrap();
                    self.nodes[index].sights[upstream] = Some(self.truth(index, upstream));
                }
            }
            if ((now / STEP) as usize + index).is_multiple_of(6) {
                self.nodes[index].table.maintain(0, now);
                self.nodes[index].check_store(now);
            }
        }
    }

    /// One round trip between each replica and the store, as far as the network allows.
    pub(crate) fn exchange(&mut self) {
        let now = self.now;
        let delay = if self.has(Fault::StoreFar) { STEP } else { 0 };
        self.nodes.iter_mut().for_each(|node| node.send(now + delay, now));
        if self.has(Fault::StoreStalled) {
            return;
        }
        let first = self.random.usize(..self.nodes.len());
        for index in (first..self.nodes.len()).chain(0..first) {
            while let Some((_, command)) = self.nodes[index].to_store.pop_front_if(|it| it.0 <= now)
            {
                self.execute(index, command, now + delay);
            }
        }
        for node in self.nodes.iter_mut().filter(|node| !node.is_paused) {
            while let Some((_, delivery)) = node.from_store.pop_front_if(|it| it.0 <= now) {
                node.receive(delivery, now);
            }
        }
    }

    fn execute(&mut self, sender: usize, command: ToStore, arrives: Time) {
        let now = self.now;
        let mut replies = Vec::new();
        match command {
            ToStore::Report(report) => {
                for node in self.nodes.iter_mut().filter(|node| node.is_connected) {
                    node.from_store.push_back((arrives, FromStore::Report(report.clone())));
                }
            }
            ToStore::Swap { write, expected, wanted } => {
                let digest = write.digest;
                self.trace(|| {
                    let found = self.store.get(digest, now).text;
                    format!(
                        "replica {sender}: swap {digest}: {expected:?} to {wanted:?}, has {found:?}"
                    )
                });
                let (reply, announced) = self.store.swap(write, &expected, wanted, now);
                replies.push(reply);
                for (index, node) in self.nodes.iter_mut().enumerate() {
                    if let Some(copy) =
                        announced.as_ref().filter(|_| index != sender && node.is_connected)
                    {
                        node.from_store.push_back((arrives, FromStore::Copy(digest, copy.clone())));
                    }
                }
            }
            ToStore::Load => {
                let entries = self.store.entries.iter().filter(|(_, it)| it.text.contains("1:"));
                replies
                    .extend(entries.map(|(digest, copy)| FromStore::Copy(*digest, copy.clone())));
            }
            ToStore::Check(digests) => {
                let found = digests.into_iter().map(|it| (it, self.store.upstream_of(it, now)));
                replies.push(FromStore::Checked(found.collect()));
            }
        }
        self.nodes[sender].from_store.extend(replies.into_iter().map(|reply| (arrives, reply)));
    }
}

/// The low bytes order the upstreams.
pub(super) fn random_digest(random: &mut Rng) -> Digest {
    Digest(random.u128(..).to_le_bytes())
}
