//! Keeps two neighbouring processes in step: their keys, their drains, and what each still has at
//! each upstream. A process in the middle of a chain passes on what its two neighbours say.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::io;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep};

use super::message::{Channel, Message, Reader, Step, Writer};
use crate::hold::Digest;
use crate::net::Task;
use crate::process::Process;
use crate::runtime::clock;
use crate::runtime::overlap::{Neighbour, Waiters};
use crate::state::{Export, Feeds, KeptUses, Now, Record, SentUses, Tables};

/// How long a change that no request waits for may stay unsent.
const SEND_INTERVAL: Duration = Duration::from_millis(50);
const REPORT_INTERVAL: Duration = Duration::from_millis(250);
const MAX_QUEUED: usize = 256;

/// What a process's two links share.
pub(crate) struct Links {
    process: Rc<Process>,
    /// Messages to pass on, for each [`Neighbour`].
    relays: [RefCell<Option<mpsc::Sender<Message>>>; 2],
    older_uses: RefCell<KeptUses>,
}

/// It runs for as long as it is kept.
pub(crate) struct Link {
    /// Unbounded, since a step must not be lost. There is one for each reload at the most.
    outgoing: mpsc::UnboundedSender<Step>,
    incoming: mpsc::UnboundedReceiver<Step>,
    _task: Task,
}

impl Link {
    /// The step follows every change that has been made so far.
    pub(crate) fn send(&self, step: Step) {
        let _ = self.outgoing.send(step);
    }

    /// `None` once the other process has ended.
    pub(crate) async fn next(&mut self) -> Option<Step> {
        self.incoming.recv().await
    }
}

impl Links {
    pub(crate) fn new(process: Rc<Process>) -> Rc<Self> {
        Rc::new(Self { process, relays: Default::default(), older_uses: RefCell::default() })
    }

    /// Takes in the older process's keys and drains, and says whether all of them came. This
    /// process has nothing of its own yet, so it does not look for changes to send back.
    pub(super) async fn receive_copy(&self, reader: &mut Reader) -> bool {
        let tables = Tables::of(&self.process.snapshot());
        while let Some(message) = reader.next().await {
            match message {
                Message::Record(record) => {
                    self.older_uses.borrow_mut().note_received(&record);
                    tables.merge(record, Now::read());
                }
                Message::Use(change) => {
                    self.older_uses.borrow_mut().apply(change, &tables, Now::read());
                }
                Message::Report(report) => {
                    self.process.replica.borrow_mut().receive(report, clock::micros_now());
                }
                Message::Step(step) => return step == Step::Copied,
                Message::Hello(_) | Message::Ping(_) | Message::Pong(_) => {}
            }
        }
        false
    }

    /// A newer neighbour is first sent every key, and then [`Step::Copied`].
    pub(super) fn start(self: &Rc<Self>, neighbour: Neighbour, channel: Channel) -> Link {
        let (outgoing, steps) = mpsc::unbounded_channel();
        let (received_steps, incoming) = mpsc::unbounded_channel();
        let (relay, relayed) = mpsc::channel(MAX_QUEUED);
        self.relays[neighbour as usize].replace(Some(relay));
        let (pings, received) = Default::default();
        let connection = Connection { links: self.clone(), neighbour, pings, received };
        let mut feeds = Feeds::default();
        // Only changes go to the older process, which has every other key. Requests may come before
        // the task first runs, so their changes are followed and waited for from now on.
        let waiters = (neighbour == Neighbour::Older).then(|| {
            feeds.take(Tables::of(&self.process.snapshot()), Now::read());
            neighbour.join()
        });
        let task = Task::spawn(async move {
            let Channel { reader, writer } = channel;
            let sending = async {
                let _ = connection.send(writer, feeds, waiters, steps, relayed).await;
                // The neighbour has gone, but its last messages may still be unread.
                std::future::pending().await
            };
            // Sending begins first, so that it follows the tables before anything is merged.
            tokio::select! {
                biased;
                () = sending => {}
                () = connection.receive(reader, received_steps) => {}
            }
        });
        Link { outgoing, incoming, _task: task }
    }

    /// A neighbour that is too far behind misses the message. Later ones make up for it.
    fn relay(&self, to: Neighbour, message: Message) {
        if let Some(relay) = &*self.relays[to as usize].borrow() {
            let _ = relay.try_send(message);
        }
    }
}

struct Connection {
    links: Rc<Links>,
    neighbour: Neighbour,
    /// Those that have had no pong, the oldest first.
    pings: RefCell<VecDeque<Ping>>,
    /// The records that have come since changes were last sent. They are not sent back, because
    /// the neighbour may have ended the key by then, and would take it for a new one.
    received: RefCell<HashMap<(String, Digest), Record>>,
}

struct Ping {
    number: u64,
    waiters: Vec<oneshot::Sender<()>>,
}

impl Connection {
    async fn receive(&self, mut reader: Reader, steps: mpsc::UnboundedSender<Step>) {
        let process = &self.links.process;
        while let Some(message) = reader.next().await {
            match message {
                Message::Step(step) => drop(steps.send(step)),
                Message::Hello(_) => {}
                Message::Record(record) => {
                    self.received.borrow_mut().extend(record.key().zip(Some(record.clone())));
                    if self.neighbour == Neighbour::Older {
                        self.links.older_uses.borrow_mut().note_received(&record);
                    }
                    Tables::of(&process.snapshot()).merge(record, Now::read());
                }
                Message::Use(change) => {
                    let tables = Tables::of(&process.snapshot());
                    self.links.older_uses.borrow_mut().apply(change, &tables, Now::read());
                }
                Message::Report(report) => {
                    self.neighbour.note_sign_of_life();
                    self.links.relay(self.neighbour.other(), Message::Report(report.clone()));
                    process.replica.borrow_mut().receive(report, clock::micros_now());
                }
                Message::Ping(number) => self.answer_ping(number),
                Message::Pong(number) => {
                    let mut pings = self.pings.borrow_mut();
                    while let Some(ping) = pings.pop_front_if(|ping| ping.number <= number) {
                        ping.waiters.into_iter().for_each(|waiter| _ = waiter.send(()));
                    }
                }
            }
        }
        if self.neighbour == Neighbour::Older {
            self.links.older_uses.take();
        }
    }

    /// Reading goes on meanwhile, since the other neighbour may be waiting for this one in turn.
    fn answer_ping(&self, number: u64) {
        let links = self.links.clone();
        let neighbour = self.neighbour;
        tokio::task::spawn_local(async move {
            neighbour.other().wait().await;
            links.relay(neighbour, Message::Pong(number));
        });
    }

    async fn send(
        &self,
        writer: Writer,
        feeds: Feeds,
        waiters: Option<Waiters>,
        mut steps: mpsc::UnboundedReceiver<Step>,
        mut relayed: mpsc::Receiver<Message>,
    ) -> io::Result<()> {
        let mut sender = Sender::new(writer, feeds, self);
        let mut waiters = match waiters {
            Some(waiters) => waiters,
            None => sender.send_copy().await?,
        };
        for number in 0.. {
            let mut waiting = Vec::new();
            let pause = if sender.export.is_finished() { SEND_INTERVAL } else { Duration::ZERO };
            let message = tokio::select! {
                Some(step) = steps.recv() => Some(Message::Step(step)),
                Some(message) = relayed.recv() => Some(message),
                1.. = waiters.recv_many(&mut waiting, usize::MAX) => {
                    self.pings.borrow_mut().push_back(Ping { number, waiters: waiting });
                    Some(Message::Ping(number))
                }
                () = sleep(pause) => None,
            };
            sender.send(message).await?;
        }
        Ok(())
    }
}

struct Sender<'a> {
    writer: Writer,
    connection: &'a Connection,
    feeds: Feeds,
    export: Export,
    uses: SentUses,
    report_due: Instant,
    drains_version: u64,
}

impl<'a> Sender<'a> {
    fn new(writer: Writer, feeds: Feeds, connection: &'a Connection) -> Self {
        let (export, uses, drains_version) = Default::default();
        Self { writer, connection, feeds, export, uses, report_due: Instant::now(), drains_version }
    }

    /// Sends every key to a newer process. Returns the requests that wait for it from then on.
    async fn send_copy(&mut self) -> io::Result<Waiters> {
        self.send(None).await?;
        while !self.export.is_finished() {
            self.send(None).await?;
        }
        let waiters = Neighbour::Newer.join();
        self.report_due = Instant::now();
        self.send(Some(Message::Step(Step::Copied))).await?;
        Ok(waiters)
    }

    /// Sends what has changed, and then `message`.
    async fn send(&mut self, message: Option<Message>) -> io::Result<()> {
        let now = Now::read();
        let tables = Tables::of(&self.connection.links.process.snapshot());
        let mut changes = self.feeds.take(tables.clone(), now);
        let received = self.connection.received.take();
        changes.records.retain(|record| {
            !record.key().and_then(|key| received.get(&key)).is_some_and(|it| record.repeats(it))
        });
        if !changes.are_complete {
            self.export = self.feeds.export();
        }
        changes.records.iter().for_each(|record| self.uses.note_sent(record));
        let mut messages: Vec<_> = changes.records.into_iter().map(Message::Record).collect();
        let report = self.report_if_due();
        if report.is_some() && self.connection.neighbour == Neighbour::Newer {
            messages.extend(self.uses.take_changes(&tables, now).into_iter().map(Message::Use));
        }
        messages.extend(self.export.next_batch(now).into_iter().map(Message::Record));
        self.writer.send(messages.into_iter().chain(report).chain(message)).await
    }

    fn report_if_due(&mut self) -> Option<Message> {
        let replica = self.connection.links.process.replica.borrow();
        if Instant::now() < self.report_due && self.drains_version == replica.drains_version() {
            return None;
        }
        self.report_due = Instant::now() + REPORT_INTERVAL;
        self.drains_version = replica.drains_version();
        Some(Message::Report(replica.report()))
    }
}
