//! Keep-alive clients that never send a request twice.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use tokio::net::TcpStream;
use tokio::task::JoinSet;

use crate::{Connection, eventually};

const MOST_REQUESTS_EACH: usize = 1_000_000;
const LONGEST: Duration = Duration::from_secs(180);

/// Every request's `x-id` differs.
static NEXT_ID: AtomicU64 = AtomicU64::new(0);

pub struct Load {
    counts: Arc<Counts>,
    clients: JoinSet<()>,
}

#[derive(Default)]
struct Counts {
    stopping: AtomicBool,
    answered: AtomicU64,
    lost: AtomicU64,
    closed: AtomicU64,
}

#[derive(Debug)]
pub struct Totals {
    pub answered: u64,
    /// Refused, or sent and not answered with 200.
    pub lost: u64,
    /// Connections that the server ended, whether or not that cost a request.
    pub closed: u64,
}

impl Load {
    /// Returns once requests are being answered.
    pub async fn start(address: SocketAddr, method: &'static str, clients: usize) -> Self {
        let counts = Arc::<Counts>::default();
        let clients = (0..clients).map(|_| run_client(address, method, counts.clone())).collect();
        let load = Self { counts, clients };
        load.wait_for_more(20).await;
        load
    }

    pub async fn wait_for_more(&self, answers: u64) {
        let goal = self.counts.answered.load(SeqCst) + answers;
        eventually("more answers", async || self.counts.answered.load(SeqCst) >= goal).await;
    }

    pub async fn finish(self) -> Totals {
        self.counts.stopping.store(true, SeqCst);
        self.clients.join_all().await;
        let Counts { answered, lost, closed, .. } = &*self.counts;
        let [answered, lost, closed] = [answered, lost, closed].map(|count| count.load(SeqCst));
        Totals { answered, lost, closed }
    }
}

async fn run_client(address: SocketAddr, method: &str, counts: Arc<Counts>) {
    let (started, mut kept) = (Instant::now(), None);
    let body = if method == "POST" { "an order" } else { "" };
    for _ in 0..MOST_REQUESTS_EACH {
        if counts.stopping.load(SeqCst) || started.elapsed() > LONGEST {
            return;
        }
        if kept.is_none() {
            let Ok(socket) = TcpStream::connect(address).await else {
                counts.lost.fetch_add(1, SeqCst);
                continue;
            };
            socket.set_nodelay(true).unwrap();
            kept = Some(Connection::over(socket, false).await);
        }
        let id = NEXT_ID.fetch_add(1, SeqCst).to_string();
        let headers = [("x-user", &*id), ("x-id", &*id)];
        let result = kept.as_mut().unwrap().try_send(method, "/", &headers, body).await;
        match &result {
            Ok(reply) if reply.status == 200 => drop(counts.answered.fetch_add(1, SeqCst)),
            // The close was seen before a byte was written, so any client would just reconnect.
            Err(error) if error.is_canceled() || error.is_closed() => {}
            _ => drop(counts.lost.fetch_add(1, SeqCst)),
        }
        if !result.is_ok_and(|reply| reply.header("connection") != Some("close")) {
            counts.closed.fetch_add(1, SeqCst);
            kept = None;
        }
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
}
