//! Single rules, on a clock that each test owns. The simulation tries them together.

use std::sync::Arc;
use std::time::Duration;

use super::record::{KeyRecord, Stored};
use super::store::format;
use super::*;

const START: Time = 1_000_000 * SECOND;
const RULES: MoveRules = MoveRules { move_after: Duration::from_secs(30), wait_for_restart: false };

/// A replica whose group has the upstreams `a` and `b`, of which `b` is always up.
struct TestReplica {
    replica: Replica,
    group: Arc<HoldGroup>,
    table: Arc<Table>,
    now: Time,
}

fn key(number: usize) -> Digest {
    Digest::of(&number.to_be_bytes())
}

impl TestReplica {
    fn new(id: u64) -> Self {
        let group = Arc::new(HoldGroup::with_shards("web", 4));
        let hold_for = Duration::from_secs(600);
        group.set_limits(Some(Limits { hold_for, max_keys: 10_000, learns: true }));
        Self { replica: Replica::new(id), table: group.table().unwrap(), group, now: START }
    }

    fn with_store() -> Self {
        let process = Self::new(1);
        process.table.set_has_store(true, START);
        process
    }

    /// Takes in another replica's write.
    fn hear(&self, number: usize, record: KeyRecord) {
        self.table.take_copy(key(number), &Stored::Ranked(record), 600 * SECOND, self.now);
    }

    fn holder(&self, name: &str) -> Arc<Holder> {
        self.group.holders.named(name)
    }

    fn claim(&self, number: usize, name: &str) -> Lease {
        self.table.claim(key(number), self.now, &self.holder(name), Holder::is_gone)
    }

    fn place_of(&self, number: usize) -> Option<String> {
        self.table.holder_of(key(number), self.now).map(|holder| holder.name.clone())
    }

    /// Lets `millis` pass, with `a` in this sight, and returns its standing.
    fn pass(&mut self, millis: u64, sight: Option<Sight>) -> Standing {
        for _ in 0..millis / 100 {
            self.now += 100 * MILLISECOND;
            let seen = |name, sight| {
                let is_draining = self.replica.is_draining("web", name);
                UpstreamObservation { name, sight, is_draining, streams: 0, requests: 0 }
            };
            let upstreams = sight.map(|it| seen("a", it)).into_iter().chain([seen("b", Sight::Up)]);
            let observation = GroupObservation {
                group: &self.group,
                rules: RULES,
                upstreams: upstreams.collect(),
                destination: Box::new(|_| Some("b")),
            };
            self.replica.tick(&[observation], self.now, self.now / MILLISECOND);
        }
        self.holder("a").standing()
    }

    /// The same, while it hears the store and, if one is given, a peer's report.
    fn pass_listening(&mut self, millis: u64, sight: Sight, peer: Option<&Self>) -> Standing {
        for _ in 0..millis / 500 {
            self.replica.receive(self.replica.report(), self.now);
            peer.iter().for_each(|peer| self.replica.receive(peer.replica.report(), self.now));
            self.pass(500, Some(sight));
        }
        self.holder("a").standing()
    }

    fn drain_within(&mut self, seconds: u64) {
        let within = Some(Duration::from_secs(seconds));
        self.replica.set_drain("web", "a", true, within, self.now / MILLISECOND);
    }

    fn import(&self, changes: Vec<KeyChange>) {
        for change in changes {
            match change {
                KeyChange::Held(saved) => self.table.import(&saved, self.now),
                KeyChange::Removed(digest) => self.table.forget(digest, self.now),
            }
        }
    }
}

#[test]
fn an_upstream_is_gone_after_move_after_half_a_second_of_refusals_or_its_removal() {
    for (sight, in_doubt_for) in
        [(Some(Sight::Down), 29_900), (Some(Sight::Refusing), 500), (None, 0)]
    {
        let mut process = TestReplica::new(1);
        process.pass(100, Some(Sight::Up));
        assert_ne!(process.pass(in_doubt_for, sight), Standing::Gone, "{sight:?}");
        assert_eq!(process.pass(100, sight), Standing::Gone, "{sight:?}");
        assert_eq!(process.pass(100, Some(Sight::Up)), Standing::Serving);
    }
}

#[test]
fn an_upstream_that_only_the_store_names_is_in_doubt_until_move_after() {
    let mut process = TestReplica::new(1);
    process.claim(0, "a").end(START);
    assert_eq!(process.pass(500, None), Standing::Deciding);
    assert_eq!(process.pass(29_000, None), Standing::InDoubt);
    assert_eq!(process.pass(1000, None), Standing::Gone);
}

#[test]
fn in_a_static_group_an_upstream_that_no_replica_lists_is_gone_after_a_second() {
    let [mut process, mut peer] = [1, 2].map(TestReplica::new);
    process.group.is_static.store(true, std::sync::atomic::Ordering::Relaxed);
    process.claim(0, "a").end(START);
    peer.pass(100, Some(Sight::Down));
    process.replica.receive(peer.replica.report(), START);
    assert_eq!(process.pass(2500, None), Standing::InDoubt);
    assert_eq!(process.pass(1000, None), Standing::Gone);
}

#[test]
fn where_ids_are_learned_only_a_learned_key_leaves_a_mark_in_the_store_when_it_ends() {
    let process = TestReplica::with_store();
    let table = &process.table;
    table.learn(key(0), START, &process.holder("a"), Holder::is_gone).end(START);
    process.claim(1, "a").stop_waiting(START);
    process.claim(1, "a").end(START);
    assert_eq!(table.rank_of(key(1), START), Some(Rank::Reused));
    let writes = || table.next_writes(outbox::Priority::Urgent, 10, START);
    writes();
    table.resend_writes(START);
    (0..2).for_each(|number| table.end(key(number), START));
    let writes = writes();
    let wanted = |number| &writes.iter().find(|write| write.digest == key(number)).unwrap().wanted;
    assert!(matches!([wanted(0), wanted(1)], [Stored::Ended(_), Stored::Absent]));
}

#[test]
fn a_peer_that_reaches_an_upstream_keeps_it_from_being_gone_until_that_peer_stops() {
    let [mut process, mut peer] = [1, 2].map(TestReplica::new);
    peer.pass(100, Some(Sight::Up));
    assert_eq!(process.pass_listening(60_000, Sight::Refusing, Some(&peer)), Standing::InDoubt);
    assert_eq!(process.pass_listening(2500, Sight::Refusing, None), Standing::InDoubt);
    assert_eq!(process.pass_listening(1500, Sight::Refusing, None), Standing::Gone);
}

#[test]
fn a_peer_that_has_sent_its_last_report_is_not_waited_for() {
    let [mut process, mut peer] = [1, 2].map(TestReplica::new);
    peer.pass(100, Some(Sight::Up));
    process.pass_listening(2000, Sight::Up, Some(&peer));
    peer.replica.stop();
    process.replica.receive(peer.replica.next_report(peer.now).unwrap(), process.now);
    assert_eq!(process.replica.usage("web", "a", process.now).replicas, 1);
    assert_eq!(process.pass_listening(1000, Sight::Refusing, None), Standing::Gone);
}

#[test]
fn a_replica_that_cannot_hear_its_peers_believes_only_refusals_that_last_for_move_after() {
    let [mut process, mut peer] = [1, 2].map(TestReplica::new);
    peer.pass(100, Some(Sight::Up));
    process.pass_listening(2000, Sight::Up, Some(&peer));
    assert_eq!(process.pass(120_000, Some(Sight::Down)), Standing::InDoubt);
    assert_eq!(process.pass(29_000, Some(Sight::Refusing)), Standing::InDoubt);
    assert_eq!(process.pass(2000, Some(Sight::Refusing)), Standing::Gone);
}

#[test]
fn a_replica_that_has_not_discovered_an_upstream_leaves_it_when_its_peers_do() {
    let [mut process, mut peer] = [1, 2].map(TestReplica::new);
    process.pass(100, None);
    for (sight, standing) in [(Sight::Up, Standing::InDoubt), (Sight::Refusing, Standing::Gone)] {
        peer.pass(1000, Some(sight));
        process.replica.receive(peer.replica.report(), process.now);
        assert_eq!(process.pass(1500, None), standing);
    }
}

#[test]
fn one_replicas_refusals_and_a_moment_of_anothers_silence_move_nothing() {
    let [mut process, mut peer] = [1, 2].map(TestReplica::new);
    peer.pass(100, Some(Sight::Up));
    process.pass_listening(5000, Sight::Refusing, Some(&peer));
    peer.pass(100, Some(Sight::Down));
    process.replica.receive(peer.replica.report(), process.now);
    assert_eq!(process.pass(400, Some(Sight::Refusing)), Standing::InDoubt);
    assert_eq!(process.pass(100, Some(Sight::Refusing)), Standing::Gone);
}

#[test]
fn refusals_that_begin_after_the_store_was_last_heard_are_not_judged_by_old_reports() {
    let [mut process, mut peer] = [1, 2].map(TestReplica::new);
    peer.pass(100, Some(Sight::Down));
    process.pass_listening(2000, Sight::Up, Some(&peer));
    assert_eq!(process.pass(900, Some(Sight::Refusing)), Standing::Deciding);
    assert_eq!(process.pass_listening(500, Sight::Refusing, Some(&peer)), Standing::Gone);
}

#[test]
fn a_replica_takes_itself_to_be_alone_only_while_it_hears_its_store() {
    for heard_for in [0, 2000] {
        let mut process = TestReplica::new(1);
        process.replica.join_store();
        process.pass_listening(heard_for, Sight::Up, None);
        assert_eq!(process.pass(20_000, Some(Sight::Refusing)), Standing::InDoubt);
        assert_eq!(process.pass_listening(1500, Sight::Refusing, None), Standing::Gone);
    }
}

#[test]
fn after_a_pause_an_upstream_that_was_gone_has_to_refuse_anew() {
    let mut process = TestReplica::new(1);
    assert_eq!(process.pass(1000, Some(Sight::Refusing)), Standing::Gone);
    process.now += 60 * SECOND;
    assert_eq!(process.pass(400, Some(Sight::Refusing)), Standing::Deciding);
    assert_eq!(process.pass(200, Some(Sight::Refusing)), Standing::Gone);
}

#[test]
fn a_replicas_own_pause_does_not_count_towards_move_after() {
    let mut process = TestReplica::new(1);
    process.pass(20_000, Some(Sight::Down));
    process.now += 60 * SECOND;
    assert_eq!(process.pass(9000, Some(Sight::Down)), Standing::InDoubt);
    assert_eq!(process.pass(2000, Some(Sight::Down)), Standing::Gone);
}

#[test]
fn a_peer_that_reaches_an_upstream_is_believed_before_all_peers_have_been_heard() {
    let [mut process, mut peer] = [1, 2].map(TestReplica::new);
    assert_eq!(process.pass_listening(35_000, Sight::Down, None), Standing::Gone);
    process.now += 6 * SECOND;
    peer.pass(100, Some(Sight::Up));
    process.replica.receive(peer.replica.report(), process.now);
    assert_eq!(process.holder("a").standing(), Standing::InDoubt);
}

#[test]
fn a_learned_key_that_is_announced_replaces_a_guess_at_once() {
    let process = TestReplica::with_store();
    process.hear(0, KeyRecord::new(&process.holder("a"), Rank::Placed));
    process.hear(0, KeyRecord::new(&process.holder("b"), Rank::Learned));
    assert_eq!(process.place_of(0).as_deref(), Some("b"));
}

#[test]
fn the_deletion_of_another_replicas_guess_does_not_end_a_learned_key() {
    let process = TestReplica::with_store();
    process.hear(0, KeyRecord::new(&process.holder("a"), Rank::Learned));
    process.hear(0, KeyRecord::new(&process.holder("b"), Rank::Placed));
    process.table.take_copy(key(0), &Stored::Absent, 0, START);
    assert_eq!(process.place_of(0).as_deref(), Some("a"));
}

#[test]
fn a_move_is_followed_at_once_even_while_a_write_of_the_key_is_under_way() {
    let process = TestReplica::with_store();
    let record = KeyRecord::new(&process.holder("a"), Rank::Reused);
    process.hear(0, record.clone());
    let mut stream = process.claim(0, "a");
    stream.begin_stream(START);
    assert_eq!(process.table.next_writes(outbox::Priority::Urgent, 10, START).len(), 1);
    process.hear(0, record.moved_to(&process.holder("b")));
    assert!(stream.has_moved(START));
}

#[test]
fn a_drain_with_a_time_moves_keys_evenly_and_those_in_use_last() {
    let mut process = TestReplica::new(1);
    let streams: Vec<Lease> = (0..20).map(|number| process.claim(number, "a")).collect();
    (20..100).for_each(|number| process.claim(number, "a").end(START));
    process.drain_within(10);
    for left in [90, 80, 70, 60, 50, 40, 30, 20] {
        assert_eq!(process.pass(1000, Some(Sight::Up)), Standing::Serving);
        assert!(process.holder("a").keys().abs_diff(left) <= 1);
        assert!(!streams.iter().any(|stream| stream.has_moved(process.now)));
    }
    assert_eq!(process.pass(2100, Some(Sight::Up)), Standing::Drained);
    assert!(streams.iter().all(|stream| stream.has_moved(process.now)));
    assert_eq!(process.table.moved(MoveReason::Drain), 100);
    assert!(process.replica.usage("web", "a", process.now).is_quiet());

    process.replica.set_drain("web", "a", false, None, process.now / MILLISECOND);
    assert_eq!(process.pass(200, Some(Sight::Up)), Standing::Serving);
}

#[test]
fn a_replica_that_wakes_does_not_finish_a_drain_that_was_called_off_meanwhile() {
    let [mut process, mut peer] = [1, 2].map(TestReplica::new);
    process.replica.join_store();
    process.claim(0, "a").end(START);
    process.drain_within(10);
    process.pass(100, Some(Sight::Up));
    peer.replica.set_drain("web", "a", false, None, process.now / MILLISECOND);
    process.now += 20 * SECOND;
    process.pass(100, Some(Sight::Up));
    assert_eq!(process.pass_listening(2000, Sight::Up, Some(&peer)), Standing::Serving);
    assert_eq!(process.place_of(0).as_deref(), Some("a"));
}

#[test]
fn an_undrain_wins_on_every_replica_even_if_its_clock_is_behind() {
    let [mut ahead, mut behind] = [1, 2].map(TestReplica::new);
    ahead.replica.set_drain("web", "a", true, None, 5000);
    behind.replica.receive(ahead.replica.report(), START);
    assert!(behind.replica.is_draining("web", "a"));
    behind.replica.set_drain("web", "a", false, None, 1000);
    behind.replica.receive(ahead.replica.report(), START);
    ahead.replica.receive(behind.replica.report(), START);
    assert!(!ahead.replica.is_draining("web", "a") && !behind.replica.is_draining("web", "a"));
}

#[test]
fn an_old_drain_outlasts_a_start_and_is_forgotten_only_if_its_upstream_does_not_exist() {
    let mut process = TestReplica::new(1);
    for upstream in ["a", "removed"] {
        process.replica.set_drain("web", upstream, true, None, 0);
    }
    process.replica.tick(&[], START, START / MILLISECOND);
    process.pass(61_000, Some(Sight::Up));
    assert!(process.replica.is_draining("web", "a"));
    assert!(!process.replica.is_draining("web", "removed"));
}

#[test]
fn an_export_and_a_feed_keep_another_process_in_step_and_nothing_echoes_for_ever() {
    let [mut old, mut new] = [1, 2].map(TestReplica::new);
    let feeds = [old.table.subscribe(), new.table.subscribe()];
    let mut stream = old.claim(0, "a");
    stream.begin_stream(START);
    old.table.learn(key(1), START, &old.holder("b"), Holder::is_gone).end(START);
    old.claim(2, "a").end(START);
    let exported = old.table.shards().flat_map(|shard| old.table.export(shard, START));
    new.import(exported.map(KeyChange::Held).collect());
    assert_eq!(new.table.rank_of(key(1), START), Some(Rank::Learned));
    let exchange = |old: &TestReplica, new: &TestReplica| {
        for _ in 0..3 {
            new.import(feeds[0].take(old.now).unwrap());
            old.import(feeds[1].take(new.now).unwrap());
        }
        assert_eq!(feeds[0].take(old.now), Some(Vec::new()));
    };
    exchange(&old, &new);
    old.table.end(key(2), START);
    exchange(&old, &new);
    assert_eq!(new.place_of(2), None);

    for _ in 0..2000 {
        old.now += SECOND;
        new.now += SECOND;
        old.table.shards().for_each(|shard| while old.table.maintain(shard, old.now) {});
        exchange(&old, &new);
    }
    assert_eq!([new.place_of(0), new.place_of(1)], [Some("a".to_owned()), None]);
    new.drain_within(0);
    new.pass(100, Some(Sight::Up));
    exchange(&old, &new);
    assert!(stream.has_moved(old.now));
}

#[test]
fn a_full_table_that_follows_another_evicts_nothing_of_its_own_accord() {
    let [old, mut new] = [1, 2].map(TestReplica::new);
    for process in [&old, &new] {
        let hold_for = Duration::from_secs(600);
        process.group.set_limits(Some(Limits { hold_for, max_keys: 2, learns: false }));
        (0..2).for_each(|number| process.claim(number, "a").end(START + number as Time));
    }
    let feed = new.table.subscribe();
    // A use is not news for a feed, so the two now differ on which key is the longest unused.
    new.now += SECOND;
    new.table.edit(key(0), new.now, |slot| slot.held().unwrap().used = new.now);
    new.claim(2, "a").end(new.now);
    assert_eq!(new.place_of(1), None);
    old.import(feed.take(new.now).unwrap());
    assert_eq!([0, 1, 2].map(|number| old.place_of(number).is_some()), [true, false, true]);
}

#[test]
fn workers_that_see_a_new_key_at_once_agree() {
    let TestReplica { table, .. } = &TestReplica::new(1);
    let place_all = |name: &str| {
        let target = table.holders.named(name);
        let place = |number| table.claim(key(number), START, &target, |_| false);
        (0..5000).map(place).collect::<Vec<_>>()
    };
    let (one, other) = std::thread::scope(|threads| {
        let other = threads.spawn(|| place_all("a"));
        (place_all("b"), other.join().unwrap())
    });
    assert!(one.iter().zip(&other).all(|(one, other)| one.holder == other.holder));
}

#[test]
fn a_rank_counts_only_for_the_entry_that_it_was_written_with() {
    let process = TestReplica::new(1);
    let holders = &process.group.holders;
    let moved =
        KeyRecord::new(&process.holder("a"), Rank::Learned).moved_to(&process.holder("b c"));
    // Stores keep this text, so it may never change.
    let text = b"learned 1e964e1f 1 1:b c";
    assert_eq!(format::text_of(&Stored::Ranked(moved.clone())).as_bytes(), text);
    assert_eq!(format::parse_pair(b"1:b c", Some(text), holders), Stored::Ranked(moved));
    assert_eq!(
        format::parse_pair(b"1:c", Some(text), holders),
        Stored::Unranked(process.holder("c"))
    );
    let mark = Stored::Ended(record::End { origin: 0x1e964e1f, moves: 1 });
    assert_eq!(format::text_of(&mark), "ended 1e964e1f 1");
    assert_eq!(format::parse_pair(b"2:b c", Some(text), holders), Stored::Unreadable);
}
