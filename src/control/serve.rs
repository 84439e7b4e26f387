//! The process's end of the control socket.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::drain::{self, Order};
use super::protocol::{Command, DrainChanged, Reply, Upgraded};
use crate::admin;
use crate::net::Task;
use crate::process::Process;
use crate::runtime::overlap;
use crate::state::Journal;

const MAX_CONNECTIONS: usize = 64;
/// For a client to send its command, and again for it to take the reply.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);

/// Where the result of an upgrade is to be sent.
pub(crate) type UpgradeRequest = oneshot::Sender<Result<Upgraded, String>>;

/// What commands act on.
pub(crate) struct Control {
    pub process: Rc<Process>,
    pub journal: Rc<Journal>,
    pub upgrades: mpsc::Sender<UpgradeRequest>,
}

impl Control {
    /// Accepts commands for as long as the task is kept. Those that it has accepted run to their
    /// end.
    pub(crate) fn serve(self, socket: &std::os::unix::net::UnixListener) -> io::Result<Task> {
        let listener = UnixListener::from_std(socket.try_clone()?)?;
        let control = Rc::new(self);
        let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        Ok(Task::spawn(async move {
            while let Ok(permit) = permits.clone().acquire_owned().await {
                let Ok((stream, _)) = listener.accept().await else {
                    sleep(ACCEPT_BACKOFF).await;
                    continue;
                };
                let control = control.clone();
                tokio::task::spawn_local(async move {
                    let _ = control.serve_connection(stream).await;
                    drop(permit);
                });
            }
        }))
    }

    async fn serve_connection(self: Rc<Self>, mut stream: UnixStream) -> io::Result<()> {
        let mut line = Vec::new();
        let mut reader = BufReader::new((&mut stream).take(Command::MAX_BYTES));
        timeout(CLIENT_TIMEOUT, reader.read_until(b'\n', &mut line)).await??;
        let reply = match Command::parse(&line) {
            Ok(command) => self.run(command).await?,
            Err(message) => encode::<()>(Err(message))?,
        };
        timeout(CLIENT_TIMEOUT, stream.write_all(&reply)).await?
    }

    async fn run(&self, command: Command) -> io::Result<Vec<u8>> {
        match command {
            Command::Status => encode(Ok(admin::status(&self.process))),
            Command::Drain { pool, upstream, within_millis } => {
                let order = Order::Drain { within: within_millis.map(Duration::from_millis) };
                encode(self.change_drain(pool.as_deref(), &upstream, order).await)
            }
            Command::Undrain { pool, upstream } => {
                encode(self.change_drain(pool.as_deref(), &upstream, Order::Undrain).await)
            }
            Command::Progress { group, upstream } => {
                encode(Ok(drain::progress(&self.process, &group, &upstream)))
            }
            Command::Upgrade => encode(self.upgrade().await),
        }
    }

    async fn change_drain(
        &self,
        pool: Option<&str>,
        upstream: &str,
        order: Order,
    ) -> Result<DrainChanged, String> {
        let mut changed = drain::change(&self.process, pool, upstream, order).await?;
        overlap::wait_for_all().await;
        if !self.journal.flush().await {
            let warning =
                "the state file cannot be written, so a restart may undo this; see the log";
            changed.warnings.push(warning.to_owned());
        }
        Ok(changed)
    }

    async fn upgrade(&self) -> Result<Upgraded, String> {
        let (request, result) = oneshot::channel();
        let _ = self.upgrades.send(request).await;
        result.await.unwrap_or_else(|_| {
            Err("the process has been stopped or replaced meanwhile".to_owned())
        })
    }
}

fn encode<T: Serialize>(result: Result<T, String>) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(&result.map_or_else(Reply::Error, Reply::Ok))?;
    line.push(b'\n');
    Ok(line)
}
