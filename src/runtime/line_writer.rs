//! Writes log lines from a thread of its own. When the destination is too slow, lines are dropped
//! and counted, so that no caller ever waits.

use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, SyncSender, TrySendError};
use std::thread;
use std::time::{Duration, Instant};

use crate::runtime::supervision::Critical;

const QUEUE_LINES: usize = 8192;
const BATCH_BYTES: usize = 64 << 10;
/// The thread sleeps this long between batches. Meanwhile senders need no system call to wake it.
const GATHER: Duration = Duration::from_millis(5);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) static ACCESS_LINES_DROPPED: AtomicU64 = AtomicU64::new(0);
pub(crate) static DIAGNOSTIC_LINES_DROPPED: AtomicU64 = AtomicU64::new(0);

enum WriterCommand {
    Line(Vec<u8>),
    Flush(SyncSender<()>),
}

/// The thread ends, and closes the destination, when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct LineWriter {
    queue: SyncSender<WriterCommand>,
    dropped: &'static AtomicU64,
}

impl LineWriter {
    pub(crate) fn spawn(
        to: impl Write + Send + 'static,
        dropped: &'static AtomicU64,
    ) -> io::Result<Self> {
        let (queue, messages) = mpsc::sync_channel(QUEUE_LINES);
        thread::Builder::new().name("log".into()).spawn(move || {
            let _critical = Critical("the log's thread");
            write_batches(&messages, to, dropped);
        })?;
        Ok(Self { queue, dropped })
    }

    pub(crate) fn send(&self, line: Vec<u8>) {
        if self.queue.try_send(WriterCommand::Line(line)).is_err() {
            self.dropped.fetch_add(1, Relaxed);
        }
    }

    /// Blocks until the queued lines are written, or for a second.
    pub(crate) fn drain(&self) {
        let deadline = Instant::now() + FLUSH_TIMEOUT;
        let (done, written) = mpsc::sync_channel(1);
        while let Err(TrySendError::Full(_)) =
            self.queue.try_send(WriterCommand::Flush(done.clone()))
        {
            if Instant::now() > deadline {
                return;
            }
            thread::sleep(GATHER);
        }
        let _ = written.recv_timeout(deadline.saturating_duration_since(Instant::now()));
    }
}

/// Takes each write as one line, which is how `tracing` writes.
impl Write for &LineWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.send(line.to_vec());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_batches(messages: &Receiver<WriterCommand>, mut to: impl Write, dropped: &AtomicU64) {
    let mut batch = Vec::new();
    while let Ok(first) = messages.recv() {
        let (mut lines, mut flush) = (0, None);
        for message in [first].into_iter().chain(messages.try_iter()) {
            match message {
                WriterCommand::Line(line) => {
                    batch.extend(line);
                    lines += 1;
                }
                WriterCommand::Flush(done) => flush = Some(done),
            }
            if batch.len() >= BATCH_BYTES {
                break;
            }
        }
        if to.write_all(&batch).and_then(|()| to.flush()).is_err() {
            dropped.fetch_add(lines, Relaxed);
        }
        match flush {
            Some(done) => drop(done.send(())),
            None if batch.len() < BATCH_BYTES => thread::sleep(GATHER),
            None => {}
        }
        batch.clear();
    }
}
