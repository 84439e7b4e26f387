//! Ringway and its upstreams, and what is done to them.

use std::cell::{Cell, RefCell};
use std::path::Path;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use http::Response;
use http_body_util::BodyExt;
use tempfile::TempDir;
use testkit::backend_process::BackendProcess;
use testkit::keys::KEY;
use testkit::tls::{CERTIFICATES, Leaf};
use testkit::{Backend, Ringway, full, stdout, under_memory_cap, upstream_entry};
use tokio::time::sleep;
use tokio_rustls::TlsConnector;

pub const HOST: &str = "example.test";
/// Leads to the pool that speaks HTTP/2.
pub const HTTP2_PATH: &str = "/rpc";
pub const HOLD_FOR: Duration = Duration::from_secs(30);
const DOWN_FOR: Duration = Duration::from_secs(5);
/// How long a drain leaves held keys alone, before it is told to move them.
const DRAIN_FOR: Duration = Duration::from_secs(8);

pub struct Deployment {
    pub ringway: Ringway,
    /// For HTTP/1 and for HTTP/2.
    pub tls: [TlsConnector; 2],
    kills: RefCell<Vec<Outage>>,
    /// The times in which a drain moves an upstream's keys.
    moves: RefCell<Vec<Outage>>,
    /// The upstream whose drain has been confirmed, and since when.
    draining: Cell<Option<(&'static str, Instant)>>,
    config: String,
}

/// Each name has a process that speaks HTTP/1, and a server in this one that speaks HTTP/2.
pub struct Upstreams {
    pub processes: [BackendProcess; 3],
    servers: [Backend; 3],
}

struct Outage {
    upstream: &'static str,
    began: Instant,
    killed: Option<Instant>,
    over: Option<Instant>,
}

impl Outage {
    fn begin(upstream: &'static str) -> Self {
        Self { upstream, began: Instant::now(), killed: None, over: None }
    }
}

impl Deployment {
    pub async fn start(binary: &Path) -> (Self, Upstreams) {
        let processes = BackendProcess::three().await;
        let servers = processes.each_ref().map(|process| http2_server(process.name));
        let entries = processes.each_ref().map(|it| upstream_entry(it.name, it.port.address, ""));
        let common = format!(
            "{KEY}\non_move = 'hold'\nhold_for = '{}s'\nupstream_header = 'x-upstream'\n\
             upstream_idle_timeout = '5s'\nconnect_timeout = '20s'\n\
             health = {{ path = '/healthz', interval = '1s', timeout = '20s' }}",
            HOLD_FOR.as_secs()
        );
        let tables = format!(
            "{common}\nupstreams = [{}]\n[pool.rpc]\nprotocol = 'http2'\n{common}\n{}\n\
             [[route]]\npath_prefix = '{HTTP2_PATH}'\npool = 'rpc'\n\
             [[listener]]\naddress = '127.0.0.1:0'\npool = 'web'\n{CERTIFICATES}",
            entries.join(", "),
            Backend::upstreams(&servers),
        );
        let config = testkit::config("pool = 'web'", &tables)
            .replace("[server]", "[server]\naccess_log = 'access.log'\nstate_dir = 'state'");
        let directory = TempDir::new().unwrap();
        let certificate = Leaf::write_new(directory.path(), HOST);
        let tls = [false, true].map(|http2| certificate.client(http2));
        let command = under_memory_cap(binary, crate::MEMORY_CAP_MIB);
        let ringway = Ringway::spawn(directory, &config, command);
        ringway.ready().await;
        let (kills, moves, draining) = Default::default();
        let deployment = Self { ringway, tls, kills, moves, draining, config };
        (deployment, Upstreams { processes, servers })
    }

    /// Gives keys to other upstreams, or every fifth time tries a broken file.
    pub async fn reload(&self, round: usize) {
        let is_broken = round.is_multiple_of(5);
        let weight = if is_broken { "'heavy'".to_owned() } else { (1 + round % 3).to_string() };
        let config = self.config.replace("\"a\",", &format!("\"a\", weight = {weight},"));
        assert_eq!(self.ringway.try_reload(&config).await, !is_broken);
    }

    /// The last reload may have left a broken file, with which no process could start.
    pub async fn upgrade(&self) {
        self.ringway.reload(&self.config).await;
        self.ringway.upgrade().await;
    }

    /// Kills an upstream of each pool, and returns once they are back in the rings.
    pub async fn crash(&self, upstreams: &mut Upstreams, index: usize) {
        let (process, server) = (&mut upstreams.processes[index], &mut upstreams.servers[index]);
        self.kills.borrow_mut().push(Outage::begin(process.name));
        tokio::join!(process.kill(), server.stop());
        self.kills.borrow_mut().last_mut().unwrap().killed = Some(Instant::now());
        sleep(DOWN_FOR).await;
        process.start().await;
        server.restart();
        sleep(DOWN_FOR).await;
        self.ringway.wait_for_metric("ringway_upstream_healthy", &[], 6.0).await;
        self.kills.borrow_mut().last_mut().unwrap().over = Some(Instant::now());
    }

    /// Takes an upstream of each pool through the steps of a rolling deploy.
    pub async fn drain(&self, upstream: &'static str) {
        self.command_each_pool(&["drain", upstream]).await;
        self.draining.set(Some((upstream, Instant::now())));
        sleep(DRAIN_FOR).await;
        self.moves.borrow_mut().push(Outage::begin(upstream));
        self.command_each_pool(&["drain", upstream, "--wait", "--within", "3s"]).await;
        self.moves.borrow_mut().last_mut().unwrap().over = Some(Instant::now());
        self.draining.set(None);
        self.command_each_pool(&["undrain", upstream, "--wait"]).await;
    }

    async fn command_each_pool(&self, args: &[&str]) {
        let command =
            async |pool| stdout(self.ringway.command(&[args, &["--pool", pool]].concat()).await);
        join_all(["web", "rpc"].map(command)).await;
    }

    /// Whether the upstream has been draining for all the time since `since`.
    pub fn has_drained_since(&self, upstream: &str, since: Instant) -> bool {
        self.draining.get().is_some_and(|(name, began)| name == upstream && began <= since)
    }

    /// Whether a kill may have hit a request that was sent at `sent`.
    pub fn has_killed_since(&self, sent: Instant) -> bool {
        self.kills.borrow().last().is_some_and(|last| last.killed.is_none_or(|at| at >= sent))
    }

    /// Whether a kill or a drain may have moved the upstream's keys since `since`.
    pub fn has_lost_keys_since(&self, upstream: &str, since: Instant) -> bool {
        let (kills, moves) = (self.kills.borrow(), self.moves.borrow());
        let mut outages = kills.iter().chain(&*moves).filter(|it| it.upstream == upstream);
        outages.any(|outage| outage.over.is_none_or(|at| at >= since))
    }

    /// For a message about something that should not have happened.
    pub fn last_kill(&self) -> String {
        let describe = |last: &Outage| format!("{} {:?} ago", last.upstream, last.began.elapsed());
        self.kills.borrow().last().map_or("none".to_owned(), describe)
    }
}

fn http2_server(name: &'static str) -> Backend {
    Backend::http2(name, move |request| async move {
        let _ = request.into_body().collect().await;
        Response::new(full(name))
    })
}
