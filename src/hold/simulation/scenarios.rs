//! Chosen histories of a pool that does not learn, on the simulation's replicas and store.

use std::time::Duration;

use super::constants::START;
use super::node::{SimulatedReplica, index_of};
use super::store::{FromStore, ModelStore, ToStore};
use crate::hold::outbox::Priority;
use crate::hold::record::{End, KeyRecord, Stored};
use crate::hold::{Digest, Holder, Lease, Limits, Rank, SECOND, Time};

const A: usize = 0;
const B: usize = 1;
const C: usize = 2;
const ROOM: Digest = Digest([7; 16]);
const MAX_KEYS: usize = 20;

struct Scenario {
    nodes: Vec<SimulatedReplica>,
    store: ModelStore,
    now: Time,
}

impl Scenario {
    fn new(replicas: usize) -> Self {
        let mut scenario = Self { nodes: Vec::new(), store: ModelStore::default(), now: START };
        (0..replicas).for_each(|_| scenario.add_replica());
        scenario
    }

    fn add_replica(&mut self) {
        let mut node = SimulatedReplica::new(self.nodes.len() as u64, self.now, None);
        let hold_for = Duration::from_secs(600);
        node.table.set_limits(Limits { hold_for, max_keys: MAX_KEYS, learns: false });
        node.connect(self.now);
        self.nodes.push(node);
    }

    /// One round trip for each replica, all at once.
    fn exchange(&mut self) {
        let now = self.now;
        for sender in 0..self.nodes.len() {
            self.nodes[sender].send(now, now);
            for (_, command) in std::mem::take(&mut self.nodes[sender].to_store) {
                self.execute(sender, command);
            }
        }
        for node in &mut self.nodes {
            while let Some((_, delivery)) = node.from_store.pop_front() {
                node.receive(delivery, now);
            }
        }
    }

    fn execute(&mut self, sender: usize, command: ToStore) {
        let now = self.now;
        let replicas = 0..self.nodes.len();
        let mut deliver = |index: usize, delivery| {
            if self.nodes[index].is_connected {
                self.nodes[index].from_store.push_back((now, delivery));
            }
        };
        match command {
            ToStore::Report(_) => {}
            ToStore::Swap { write, expected, wanted } => {
                let digest = write.digest;
                let (reply, announced) = self.store.swap(write, &expected, wanted, now);
                deliver(sender, reply);
                let Some(copy) = announced else { return };
                for other in replicas.filter(|&other| other != sender) {
                    deliver(other, FromStore::Copy(digest, copy.clone()));
                }
            }
            ToStore::Load => {
                for (digest, copy) in
                    self.store.entries.iter().filter(|it| it.1.text.contains("1:"))
                {
                    deliver(sender, FromStore::Copy(*digest, copy.clone()));
                }
            }
            ToStore::Check(digests) => {
                let found = digests.into_iter().map(|it| (it, self.store.upstream_of(it, now)));
                deliver(sender, FromStore::Checked(found.collect()));
            }
        }
    }

    fn settle(&mut self) {
        self.nodes.iter_mut().for_each(|node| node.check_store(self.now));
        (0..6).for_each(|_| self.exchange());
    }

    fn reconnect(&mut self) {
        for node in &mut self.nodes {
            node.disconnect();
            node.connect(self.now);
        }
        self.settle();
    }

    fn claim(&self, node: usize, digest: Digest, ring_says: usize) -> Lease {
        let node = &self.nodes[node];
        node.table.claim(digest, self.now, &node.holder(ring_says), Holder::is_gone)
    }

    fn request(&mut self, node: usize, digest: Digest, ring_says: usize) -> Lease {
        let mut lease = self.claim(node, digest, ring_says);
        self.settle();
        lease.stop_waiting(self.now);
        lease
    }

    fn join(&mut self, node: usize, ring_says: usize) -> Lease {
        let mut lease = self.request(node, ROOM, ring_says);
        lease.begin_stream(self.now);
        self.settle();
        lease
    }

    fn delete(&mut self, node: usize, digest: Digest) {
        let lease = self.request(node, digest, A);
        self.nodes[node].table.end(digest, self.now);
        lease.end(self.now);
        self.settle();
    }

    #[track_caller]
    fn assert_room_is_at(&self, upstream: Option<usize>) {
        let place = |node: &SimulatedReplica| node.table.holder_of(ROOM, self.now);
        let places: Vec<_> =
            self.nodes.iter().map(|it| place(it).map(|it| index_of(&it))).collect();
        assert_eq!(places, vec![upstream; places.len()]);
    }
}

#[test]
fn a_snapshot_from_before_or_after_an_end_does_not_take_back_a_room_that_has_opened_again() {
    for (snapshot, opener, closed_for) in [0, 1]
        .into_iter()
        .flat_map(|it| [(it, 0, 0), (it, 1, 0), (it, 1, 300), (it, 2, 0), (it, 2, 300)])
    {
        let mut it = Scenario::new(2);
        let member = it.join(0, A);
        let before = it.store.entries.clone();
        member.end(it.now);
        it.delete(0, ROOM);
        it.assert_room_is_at(None);
        let snapshots = [before, it.store.entries.clone()];
        it.now += closed_for * SECOND;
        it.add_replica();
        it.request(opener, ROOM, B).end(it.now);

        it.store.entries = snapshots[snapshot].clone();
        it.reconnect();
        it.assert_room_is_at(Some(B));
        assert_eq!(it.store.upstream_of(ROOM, it.now).as_deref(), Some("b"));
    }
}

#[test]
fn a_room_opens_again_in_one_round_trip_and_may_fail_over() {
    let mut it = Scenario::new(2);
    it.join(0, A).end(it.now);
    let snapshot = it.store.entries.clone();
    it.delete(0, ROOM);
    let mut lease = it.claim(1, ROOM, B);
    it.exchange();
    lease.refresh(it.now);
    assert!(!lease.is_unconfirmed);
    lease.fail_over(it.now, &it.nodes[1].holder(C));
    it.settle();
    it.store.entries = snapshot;
    it.reconnect();
    it.assert_room_is_at(Some(C));
}

#[test]
fn a_replica_that_missed_an_end_follows_the_room_though_it_has_an_old_stream() {
    let mut it = Scenario::new(2);
    let old_member = it.join(1, A);
    it.nodes[1].disconnect();
    it.delete(0, ROOM);
    it.request(0, ROOM, B).end(it.now);
    it.reconnect();
    it.assert_room_is_at(Some(B));
    assert!(old_member.has_moved(it.now));
}

#[test]
fn a_replica_that_missed_an_end_keeps_the_room_only_if_it_has_members_there() {
    for has_members in [true, false] {
        let mut it = Scenario::new(2);
        it.join(0, A).end(it.now);
        it.nodes[1].disconnect();
        it.delete(0, ROOM);
        let _member = has_members.then(|| it.join(1, B));
        it.reconnect();
        it.assert_room_is_at(has_members.then_some(A));
    }
}

#[test]
fn a_room_outlasts_an_old_mark_that_its_replica_could_not_ask_for() {
    for upstream in [A, B] {
        let mut it = Scenario::new(1);
        it.join(0, A).end(it.now);
        it.delete(0, ROOM);
        it.add_replica();
        it.nodes[1].disconnect();
        let _member = it.join(1, upstream);
        it.reconnect();
        it.assert_room_is_at(Some(upstream));
    }
}

#[test]
fn a_room_that_opens_again_while_the_store_is_full_stays_on_every_replica() {
    for (is_full_at_end, opener) in [(false, 0), (false, 1), (true, 0), (true, 1)] {
        let mut it = Scenario::new(2);
        it.join(0, A).end(it.now);
        it.store.is_full = is_full_at_end;
        it.delete(0, ROOM);
        it.store.is_full = true;
        let _member = it.join(opener, B);
        for is_full in [true, false] {
            it.store.is_full = is_full;
            (0..2).for_each(|node| it.request(node, ROOM, C).end(it.now));
            it.assert_room_is_at(Some(B));
        }
    }
}

#[test]
fn the_marks_of_made_up_keys_are_no_more_than_max_held_keys() {
    for waits_for_the_mark in [true, false] {
        let mut it = Scenario::new(2);
        for round in 0..3_usize {
            let digests = (0..MAX_KEYS).map(|it| Digest::of(format!("{round} {it}").as_bytes()));
            for digest in digests {
                it.request(0, digest, A).end(it.now);
                it.request(0, digest, A).end(it.now);
                it.nodes[0].table.end(digest, it.now);
                if !waits_for_the_mark {
                    // Its write is under way when the mark becomes one too many.
                    it.nodes[0].send(it.now, it.now);
                    let hold_for = Duration::from_secs(600);
                    let limits = |max_keys| Limits { hold_for, max_keys, learns: false };
                    it.nodes[0].table.set_limits(limits(0));
                    it.nodes[0].table.maintain(0, it.now);
                    it.nodes[0].table.set_limits(limits(MAX_KEYS));
                }
            }
        }
        it.settle();
        assert_eq!(it.store.entries.len(), if waits_for_the_mark { MAX_KEYS } else { 0 });
    }
}

#[test]
fn a_room_can_open_again_any_number_of_times() {
    let end = End { origin: 1, moves: u16::MAX };
    let record = KeyRecord::reopened(end, &Scenario::new(1).nodes[0].holder(A), Rank::Placed);
    assert!(record.is_after(end) && !end.applies_to(&record));
}

#[test]
fn a_new_replica_follows_a_move_that_a_full_store_has_refused() {
    let mut it = Scenario::new(1);
    it.join(0, A).end(it.now);
    it.store.is_full = true;
    let node = &it.nodes[0];
    node.table.move_for_drain(ROOM, it.now, &node.holder(A), &node.holder(B));
    let _member = it.join(0, B);
    it.add_replica();
    let _joiner = it.join(1, A);
    it.assert_room_is_at(Some(B));
}

#[test]
fn replicas_that_placed_a_room_differently_agree_while_the_store_is_full() {
    for (is_first_stored, has_members, winner) in [
        (false, [true, false], B),
        (false, [false, true], C),
        (false, [true, true], B),
        (false, [false, false], B),
        (true, [false, true], C),
        (true, [true, true], B),
    ] {
        let mut it = Scenario::new(3);
        it.store.is_full = !is_first_stored;
        it.nodes[1].disconnect();
        let mut members = Vec::new();
        for (node, upstream) in [B, C].into_iter().enumerate() {
            it.request(node, ROOM, upstream).end(it.now);
            it.request(node, ROOM, upstream).end(it.now);
            members.extend(has_members[node].then(|| it.join(node, upstream)));
        }
        it.store.is_full = true;
        it.reconnect();
        it.assert_room_is_at(Some(winner));
        // Replicas that still differ would keep the store busy with their answers to each other.
        assert!(it.nodes.iter().all(|node| node.table.queued_writes(Priority::Urgent) == 0));
        it.store.is_full = false;
        it.settle();
        it.assert_room_is_at(Some(winner));
    }
}

#[test]
fn replicas_come_to_agree_on_a_room_that_ends_and_opens_under_any_faults_of_the_store() {
    for seed in 0..500 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut it = Scenario::new(3);
        let mut members: Vec<Lease> = Vec::new();
        let mut snapshot = it.store.entries.clone();
        for _ in 0..40 {
            let node = random.usize(..3);
            match random.u8(..16) {
                step @ 0..4 => {
                    let mut lease = it.claim(node, ROOM, random.usize(..3));
                    it.exchange();
                    lease.stop_waiting(it.now);
                    if step == 0 {
                        lease.begin_stream(it.now);
                        members.push(lease);
                    } else {
                        lease.end(it.now);
                    }
                }
                4 | 5 => it.nodes[node].table.end(ROOM, it.now),
                6 => members.pop().into_iter().for_each(|member| member.end(it.now)),
                7 => it.nodes[node].disconnect(),
                8 if !it.nodes[node].is_connected => it.nodes[node].connect(it.now),
                9 => it.store.is_full ^= true,
                10 => snapshot = it.store.entries.clone(),
                11 => {
                    it.store.entries = snapshot.clone();
                    it.reconnect();
                }
                _ => it.exchange(),
            }
            let moved = members.extract_if(.., |member| member.has_moved(it.now));
            moved.for_each(|member| member.end(it.now));
        }
        it.store.is_full = false;
        it.reconnect();
        it.settle();
        let places = it.nodes.iter().filter_map(|node| node.table.holder_of(ROOM, it.now));
        let places: Vec<_> = places.map(|holder| index_of(&holder)).collect();
        assert!(places.iter().all(|place| *place == places[0]), "{seed}: {places:?}");
    }
}

#[test]
fn a_replica_answers_another_rank_only_with_its_next_try_while_the_store_is_full() {
    let mut it = Scenario::new(1);
    it.store.is_full = true;
    let _member = it.join(0, A);
    let node = &it.nodes[0];
    let other = Stored::Ranked(KeyRecord::new(&node.holder(A), Rank::Reused));
    node.table.take_copy(ROOM, &other, 600 * SECOND, it.now);
    let queued = [Priority::Urgent, Priority::Background].map(|it| node.table.queued_writes(it));
    assert_eq!(queued, [0, 1]);
}
