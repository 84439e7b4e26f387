//! The steady work on a connection: it sends writes and reports, and takes in what others announce.

use std::convert::Infallible;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use redis::{PushInfo, PushKind, RedisResult};
use tokio::time::Instant;

use super::Shared;
use super::connect::StoreError;
use super::connection::{StoreConnection, Swap, SwapReply, message_in};
use super::format::{self, StoreMessage};
use crate::hold::outbox::Priority;
use crate::hold::replication::{SwapOutcome, Write, WriteReply};
use crate::hold::{MILLISECOND, Table, Time};
use crate::runtime::clock::micros_now;

/// Keys in one command. More would keep the store from answering claims meanwhile.
const BATCH: usize = 500;
/// Enough that a claim need not wait for an earlier one, even with a distant store.
const MAX_IN_FLIGHT: usize = 64;
const MAX_IN_FLIGHT_FOR_BACKGROUND: usize = 4;
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(1);

enum Finished {
    Report { is_last: bool },
    Writes { table: Arc<Table>, writes: Vec<Write>, replies: Vec<SwapReply> },
}

pub(crate) struct Synchronizer<'a> {
    connection: &'a StoreConnection,
    shared: &'a Shared,
    in_flight: FuturesUnordered<LocalBoxFuture<'a, RedisResult<Finished>>>,
    /// When the oldest unanswered report was sent. Reports also show whether the store is there.
    unanswered_since: Option<Time>,
    last_refusal: Option<Instant>,
}

impl<'a> Synchronizer<'a> {
    pub(crate) fn new(connection: &'a StoreConnection, shared: &'a Shared) -> Self {
        let in_flight = FuturesUnordered::new();
        Self { connection, shared, in_flight, unanswered_since: None, last_refusal: None }
    }

    pub(crate) async fn run(mut self) -> Result<Infallible, StoreError> {
        let pushes = &self.connection.pushes;
        loop {
            self.send();
            tokio::select! {
                () = self.shared.store.has_work.notified() => {}
                push = poll_fn(|cx| pushes.receiver.borrow_mut().poll_recv(cx)) => {
                    self.take_push(push)?;
                    self.take_waiting_pushes()?;
                }
                Some(finished) = self.in_flight.next() => {
                    // What the store announced before it replied has to be known first.
                    self.take_waiting_pushes()?;
                    self.shared.note_running();
                    match finished? {
                        Finished::Report { is_last } => self.finish_report(is_last),
                        Finished::Writes { table, writes, replies } => {
                            self.finish_writes(&table, &writes, replies);
                        }
                    }
                }
            }
            if pushes.has_overflowed.swap(false, Relaxed) {
                self.shared.must_load.notify_one();
            }
            self.shared.note_running();
            if self.unanswered_since.is_some_and(|since| self.is_overdue(since)) {
                self.shared.store.set_down("it answers too slowly");
            }
        }
    }

    fn is_overdue(&self, asked_at: Time) -> bool {
        self.shared.store.patience(asked_at).is_zero()
    }

    fn send(&mut self) {
        let tables = self.shared.tables.borrow().clone();
        // Other replicas must hear that an upstream is back before they hear of keys placed there.
        if tables.iter().any(|table| table.queued_writes(Priority::Urgent) > 0) {
            (self.shared.observe_if_any_gone)();
        }
        let connection = self.connection;
        if let Some(report) = self.shared.replica.borrow_mut().next_report(micros_now()) {
            let published = connection.publish(StoreMessage::of_report(&report));
            let finished = Finished::Report { is_last: report.is_last };
            self.in_flight.push(published.map(|result| result.map(|()| finished)).boxed_local());
            self.unanswered_since.get_or_insert_with(micros_now);
        }
        for table in &tables {
            while self.in_flight.len() < MAX_IN_FLIGHT && self.send_batch(table, Priority::Urgent) {
            }
        }
        if self.last_refusal.is_some_and(|at| at.elapsed() < PAUSE_AFTER_REFUSAL) {
            return;
        }
        for table in &tables {
            while self.in_flight.len() < MAX_IN_FLIGHT_FOR_BACKGROUND
                && self.send_batch(table, Priority::Background)
            {}
        }
        // Whatever was refused has been written by now, or has expired.
        if self.in_flight.is_empty() {
            self.shared.store.set_writable(Ok(()));
        }
    }

    /// Returns whether there was anything to send.
    fn send_batch(&mut self, table: &Arc<Table>, priority: Priority) -> bool {
        if table.queued_writes(priority) == 0 {
            return false;
        }
        let writes = table.next_writes(priority, BATCH, micros_now());
        let connection = self.connection;
        let swap = |write: &Write| Swap {
            key: connection.names.key(&table.group, write.digest),
            expected: format::text_of(&write.expected),
            wanted: format::text_of(&write.wanted),
            millis: write.lifetime.div_ceil(MILLISECOND).max(1),
        };
        let swaps: Vec<Swap> = writes.iter().map(swap).collect();
        let table = table.clone();
        let writer = &self.shared.writer;
        self.in_flight.push(Box::pin(async move {
            let replies = connection.swap(writer, &swaps).await?;
            Ok(Finished::Writes { table, writes, replies })
        }));
        true
    }

    fn finish_report(&mut self, is_last: bool) {
        if self.unanswered_since.take().is_some_and(|since| !self.is_overdue(since)) {
            self.shared.store.set_up();
        }
        if is_last {
            self.shared.has_sent_last_report.notify_one();
        }
    }

    fn finish_writes(&mut self, table: &Table, writes: &[Write], replies: Vec<SwapReply>) {
        let store = &self.shared.store;
        let now = micros_now();
        for (write, reply) in writes.iter().zip(replies) {
            let (stored, millis, outcome) = match reply {
                SwapReply::Replaced { millis } => {
                    (write.wanted.clone(), millis, SwapOutcome::Replaced)
                }
                SwapReply::Kept { text, millis, refusal: None } => {
                    (format::parse(&text, &table.holders), millis, SwapOutcome::Kept)
                }
                SwapReply::Kept { text, millis, refusal: Some(refusal) } => {
                    store.set_writable(Err(&refusal));
                    self.last_refusal = Some(Instant::now());
                    (format::parse(&text, &table.holders), millis, SwapOutcome::Refused)
                }
            };
            let reply = WriteReply { stored, lifetime: format::lifetime_of(millis), outcome };
            table.take_reply(write, &reply, now);
        }
        store.has_answered.notify_waiters();
    }

    fn take_waiting_pushes(&self) -> Result<(), StoreError> {
        let next = || self.connection.pushes.receiver.borrow_mut().try_recv().ok();
        std::iter::from_fn(next).try_for_each(|push| self.take_push(Some(push)))
    }

    fn take_push(&self, push: Option<PushInfo>) -> Result<(), StoreError> {
        let Some(push) = push.filter(|push| push.kind != PushKind::Disconnection) else {
            return Err(StoreError("it closed the connection".to_owned()));
        };
        let now = micros_now();
        match message_in(&push).and_then(StoreMessage::parse) {
            Some(StoreMessage::Report(report)) => {
                self.shared.replica.borrow_mut().receive(report, now)
            }
            Some(StoreMessage::Writes { writer, writes }) if writer != self.shared.writer => {
                for write in writes {
                    let names = &self.connection.names;
                    let Some((table, digest)) = self.shared.table_of(names, write.key) else {
                        continue;
                    };
                    let stored = format::parse(write.text.as_bytes(), &table.holders);
                    table.take_copy(digest, &stored, write.lifetime, now);
                }
            }
            _ => {}
        }
        Ok(())
    }
}
