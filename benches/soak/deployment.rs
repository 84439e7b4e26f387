//! Ringway and its upstreams, and what is done to them.

use std::cell::RefCell;
use std::path::Path;
use std::time::{Duration, Instant};

use http::Response;
use http_body_util::BodyExt;
use tempfile::TempDir;
use testkit::backend_process::BackendProcess;
use testkit::keys::KEY;
use testkit::tls::{CERTIFICATES, Leaf};
use testkit::{Backend, Ringway, full, upstream_entry};
use tokio::time::sleep;
use tokio_rustls::TlsConnector;

pub const HOST: &str = "example.test";
/// Leads to the pool that speaks HTTP/2.
pub const HTTP2_PATH: &str = "/rpc";
pub const HOLD_FOR: Duration = Duration::from_secs(30);
const DOWN_FOR: Duration = Duration::from_secs(5);

pub struct Deployment {
    pub ringway: Ringway,
    /// For HTTP/1 and for HTTP/2.
    pub tls: [TlsConnector; 2],
    outages: RefCell<Vec<Outage>>,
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
            .replace("[server]", "[server]\naccess_log = 'access.log'");
        let directory = TempDir::new().unwrap();
        let certificate = Leaf::write_new(directory.path(), HOST);
        let tls = [false, true].map(|http2| certificate.client(http2));
        let command = crate::under_memory_cap(binary, crate::MEMORY_CAP_MIB);
        let ringway = Ringway::spawn(directory, &config, command);
        ringway.ready().await;
        let deployment = Self { ringway, tls, outages: RefCell::default(), config };
        (deployment, Upstreams { processes, servers })
    }

    /// Gives keys to other upstreams, or every fifth time tries a broken file.
    pub async fn reload(&self, round: usize) {
        let is_broken = round.is_multiple_of(5);
        let weight = if is_broken { "'heavy'".to_owned() } else { (1 + round % 3).to_string() };
        let config = self.config.replace("\"a\",", &format!("\"a\", weight = {weight},"));
        assert_eq!(self.ringway.try_reload(&config).await, !is_broken);
    }

    /// Kills an upstream of each pool, and returns once they are back in the rings.
    pub async fn crash(&self, upstreams: &mut Upstreams, index: usize) {
        let (process, server) = (&mut upstreams.processes[index], &mut upstreams.servers[index]);
        let outage =
            Outage { upstream: process.name, began: Instant::now(), killed: None, over: None };
        self.outages.borrow_mut().push(outage);
        tokio::join!(process.kill(), server.stop());
        self.outages.borrow_mut().last_mut().unwrap().killed = Some(Instant::now());
        sleep(DOWN_FOR).await;
        process.start().await;
        server.restart();
        sleep(DOWN_FOR).await;
        self.ringway.wait_for_metric("ringway_upstream_healthy", &[], 6.0).await;
        self.outages.borrow_mut().last_mut().unwrap().over = Some(Instant::now());
    }

    /// Whether a kill may have hit a request that was sent at `sent`.
    pub fn has_killed_since(&self, sent: Instant) -> bool {
        self.outages.borrow().last().is_some_and(|last| last.killed.is_none_or(|at| at >= sent))
    }

    pub fn was_down_since(&self, upstream: &str, since: Instant) -> bool {
        let outages = self.outages.borrow();
        let last = outages.iter().rfind(|outage| outage.upstream == upstream);
        last.is_some_and(|last| last.over.is_none_or(|at| at >= since))
    }

    /// For a message about something that should not have happened.
    pub fn last_kill(&self) -> String {
        let describe = |last: &Outage| format!("{} {:?} ago", last.upstream, last.began.elapsed());
        self.outages.borrow().last().map_or("none".to_owned(), describe)
    }
}

fn http2_server(name: &'static str) -> Backend {
    Backend::http2(name, move |request| async move {
        let _ = request.into_body().collect().await;
        Response::new(full(name))
    })
}
