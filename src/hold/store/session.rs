//! One connection's work, a round trip at a time: claims first, then renewals, then catching up.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use redis::{Cmd, FromRedisValue, PushInfo, PushKind, Value, cmd};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::connect::{Link, text};
use super::entry::{self, EPOCH_SCRIPT, Names, SWAP_SCRIPT};
use super::mirror::{Wish, end_of};
use super::{Claim, MAX_WAIT, Shared, Store};
use crate::config::StoreSettings;
use crate::hold::{Digest, Table};
use crate::runtime::clock::micros_now;

/// Between renewals, and between looks at whether the store is there and whole.
const TICK: Duration = Duration::from_millis(500);
/// Keys in one command. More would keep claims waiting.
const BATCH: usize = 256;

type Key = (Arc<Table>, Digest);

/// A step of catching up with a store that is new, emptied, or was out of reach.
enum Step {
    /// Keys in use come first, so that they win over other replicas' unused copies.
    SendUsed(Arc<Table>, usize),
    SendAll(Arc<Table>, usize),
    /// From a cursor of SCAN.
    Load(u64),
    Sort(Arc<Table>, usize),
    Done,
}

pub struct Session<'a> {
    link: Link,
    names: Names,
    store: &'a Store,
    shared: &'a Shared,
    epoch: Vec<u8>,
    next_tick: Instant,
    due: VecDeque<Key>,
    steps: VecDeque<Step>,
}

impl<'a> Session<'a> {
    pub fn new(link: Link, settings: &StoreSettings, store: &'a Store, shared: &'a Shared) -> Self {
        let (epoch, due, steps) = Default::default();
        let (names, next_tick) = (Names::new(settings), Instant::now());
        Self { link, names, store, shared, epoch, next_tick, due, steps }
    }

    /// Returns with the cause of the connection's end.
    pub async fn run(mut self, claims: &mut mpsc::Receiver<Claim>) -> String {
        let Err(cause) = self.work(claims).await;
        cause
    }

    async fn work(&mut self, incoming: &mut mpsc::Receiver<Claim>) -> Result<Infallible, String> {
        self.link.connection.subscribe(&self.names.channel).await.map_err(text)?;
        loop {
            let (mut claims, mut news) = (Vec::new(), Vec::new());
            let has_work = !self.due.is_empty() || !self.steps.is_empty();
            tokio::select! {
                biased;
                () = sleep_until(self.next_tick) => self.tick().await?,
                () = self.shared.tables_changed.notified() => self.catch_up(),
                1.. = incoming.recv_many(&mut claims, BATCH) => {}
                1.. = self.link.news.recv_many(&mut news, BATCH) => {}
                () = tokio::task::yield_now(), if has_work => {}
            }
            news.extend(std::iter::from_fn(|| self.link.news.try_recv().ok()).take(16 * BATCH));
            news.into_iter().try_for_each(|push| self.take_push(push))?;

            let mut keys: Vec<Key> =
                claims.iter().map(|it| (it.table.clone(), it.digest)).collect();
            keys.extend(self.due.drain(..self.due.len().min(BATCH)));
            self.send(keys).await?;
            for claim in claims {
                let _ = claim.done.send(());
            }
            if self.due.is_empty()
                && let Some(step) = self.steps.pop_front()
            {
                self.take_step(step).await?;
            }
        }
    }

    async fn tick(&mut self) -> Result<(), String> {
        let began = Instant::now();
        let mut ask = cmd("EVAL");
        ask.arg(EPOCH_SCRIPT).arg(1).arg(&self.names.epoch).arg(fastrand::u64(..));
        let epoch: Vec<u8> = self.ask(&ask).await?;
        let is_quick = began.elapsed() < MAX_WAIT / 2;
        if std::mem::replace(&mut self.epoch, epoch) != self.epoch
            || self.link.has_missed_news.swap(false, Relaxed)
        {
            self.catch_up();
        }
        if is_quick {
            self.store.set_up(Ok(()));
        }
        self.next_tick = Instant::now() + TICK;
        // A store that cannot keep up is not given the same keys again and again.
        if self.due.len() < 256 * BATCH {
            let now = micros_now();
            for table in self.shared.tables.borrow().iter() {
                for shard in Table::shards() {
                    table
                        .find_due(shard, now, |digest| self.due.push_back((table.clone(), digest)));
                }
            }
        }
        Ok(())
    }

    fn catch_up(&mut self) {
        let tables = self.shared.tables.borrow();
        tables.iter().for_each(|table| table.is_stored.store(true, Relaxed));
        let each = |step: fn(Arc<Table>, usize) -> Step| {
            let shards = tables.iter().flat_map(|table| Table::shards().map(move |it| (table, it)));
            shards.map(move |(table, shard)| step(table.clone(), shard))
        };
        self.steps = each(Step::SendUsed).chain(each(Step::SendAll)).collect();
        self.steps.push_back(Step::Load(0));
        self.steps.extend(each(Step::Sort).chain([Step::Done]));
    }

    async fn take_step(&mut self, step: Step) -> Result<(), String> {
        match step {
            Step::SendUsed(table, shard) => self.add_due(&table, table.resume_watching(shard)),
            Step::SendAll(table, shard) => self.add_due(&table, table.keys_in(shard)),
            Step::Load(cursor) => self.load(cursor).await?,
            Step::Sort(table, shard) => table.sort(shard),
            Step::Done => self.shared.settled.notify_one(),
        }
        Ok(())
    }

    fn add_due(&mut self, table: &Arc<Table>, digests: Vec<Digest>) {
        self.due.extend(digests.into_iter().map(|digest| (table.clone(), digest)));
    }

    async fn load(&mut self, cursor: u64) -> Result<(), String> {
        let mut scan = cmd("SCAN");
        scan.arg(cursor).arg("MATCH").arg(self.names.pattern()).arg("COUNT").arg(2 * BATCH);
        let (cursor, keys): (u64, Vec<Vec<u8>>) = self.ask(&scan).await?;
        if cursor != 0 {
            self.steps.push_front(Step::Load(cursor));
        }
        let answers = self.swap(keys.iter().map(|key| (key.clone(), None))).await?;
        keys.iter().zip(answers).for_each(|(key, (value, left))| self.take_news(key, &value, left));
        Ok(())
    }

    async fn send(&mut self, keys: Vec<Key>) -> Result<(), String> {
        let now = micros_now();
        let wish = |(table, digest): Key| Some((table.wish(digest, now)?, table, digest));
        let wishes: Vec<_> = keys.into_iter().filter_map(wish).collect();
        let named = |(wish, table, digest): &'_ (Wish, Arc<Table>, Digest)| {
            let expected = wish.expected.as_ref().map(|home| entry::value(&home.name));
            let asked =
                (expected.unwrap_or_default(), entry::value(&wish.wanted.name), wish.millis);
            (self.names.key(&table.pool, *digest).into_bytes(), Some(asked))
        };
        let asked: Vec<_> = wishes.iter().map(named).collect();
        let answers = self.swap(asked.into_iter()).await?;
        for ((wish, table, digest), (value, left)) in wishes.iter().zip(answers) {
            table.take_answer(*digest, wish, entry::parse_value(&value), end_of(left, now));
        }
        Ok(())
    }

    /// Runs [`SWAP_SCRIPT`].
    async fn swap(
        &mut self,
        asked: impl Iterator<Item = (Vec<u8>, Option<(String, String, u64)>)>,
    ) -> Result<Vec<(Vec<u8>, i64)>, String> {
        let (keys, wishes): (Vec<_>, Vec<_>) = asked.unzip();
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let mut script = cmd("EVAL");
        script.arg(SWAP_SCRIPT).arg(keys.len()).arg(&keys).arg(&self.names.channel);
        for wish in wishes {
            script.arg(wish.unwrap_or_default());
        }
        self.ask(&script).await
    }

    async fn ask<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T, String> {
        command.query_async(&mut self.link.connection).await.map_err(text)
    }

    fn take_push(&mut self, PushInfo { kind, data }: PushInfo) -> Result<(), String> {
        match (kind, &data[..]) {
            (PushKind::Disconnection, _) => return Err("it closed the connection".to_owned()),
            (PushKind::Message, [_, Value::BulkString(message)]) => {
                if let Some((left, key, value)) = entry::parse_news(message) {
                    self.take_news(key, value, left);
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn take_news(&mut self, key: &[u8], value: &[u8], left: i64) {
        let (Some((pool, digest)), Some(name)) =
            (self.names.parse_key(key), entry::parse_value(value))
        else {
            return;
        };
        let (tables, now) = (self.shared.tables.borrow(), micros_now());
        if let Some(table) = tables.iter().find(|table| table.pool == pool)
            && table.take_news(digest, name, end_of(left, now), now)
        {
            self.due.push_front((table.clone(), digest));
        }
    }
}
