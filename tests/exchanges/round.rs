//! One process of Ringway, from its configuration to its access log.

use std::cell::RefCell;
use std::fmt::Write;
use std::io;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use futures_util::future::join_all;
use rustix::process::Signal;
use rustls::ServerConfig;
use rustls::version::{TLS12, TLS13};
use tempfile::TempDir;
use testkit::tls::{Authority, Leaf, tls_client, tls_server};
use testkit::{Ringway, eventually};
use tokio::process::Command;
use tokio::task::spawn_local;
use tokio_rustls::client::TlsStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::plan::{self, Client, Exchange, Kind, Pool, SHORT_TIMEOUT, Transport};
use crate::verdict::Report;
use crate::wire::Wire;
use crate::{client, http1, upstream};

const CLIENTS_AT_ONCE: usize = 32;

pub struct Round {
    pub seed: u64,
    /// By tag.
    pub exchanges: Vec<Exchange>,
    /// What reached an upstream and is no exchange's request.
    pub strays: RefCell<Vec<String>>,
    pub acceptor: TlsAcceptor,
    connector: TlsConnector,
    rng: RefCell<Rng>,
}

impl Round {
    pub fn fork_rng(&self) -> Rng {
        self.rng.borrow_mut().fork()
    }

    pub fn by_target(&self, target: &str) -> Option<&Exchange> {
        let tag: usize = target.rsplit('/').next()?.parse().ok()?;
        self.exchanges.get(tag).filter(|exchange| exchange.target() == target)
    }

    /// The exchange whose request has reached an upstream of `pool`.
    pub fn find(&self, pool: Pool, target: &str) -> Option<&Exchange> {
        let found = self.by_target(target).filter(|exchange| exchange.pool.index == pool.index);
        if found.is_none() {
            self.strays.borrow_mut().push(format!("{target} reached {pool:?}"));
        }
        found
    }

    pub fn note_if_malformed(&self, error: &io::Error) {
        if http1::is_malformed(&error.to_string()) {
            self.strays.borrow_mut().push(error.to_string());
        }
    }

    pub async fn connect_tls(&self, wire: Wire, is_http2: bool) -> io::Result<TlsStream<Wire>> {
        let protocol = if is_http2 { "h2" } else { "http/1.1" };
        let connector = self.connector.with_alpn(vec![protocol.into()]);
        connector.connect("localhost".try_into().unwrap(), wire).await
    }
}

pub async fn run(seed: u64, count: usize, time_limit: Duration, report: &mut Report) {
    let mut rng = Rng::with_seed(seed);
    let pools = plan::pools(&mut rng);
    let (exchanges, clients) = plan::exchanges(rng.fork(), count, &pools);
    let tls_version = if rng.u8(..4) == 0 { &TLS12 } else { &TLS13 };

    let directory = TempDir::new().unwrap();
    let authority = Authority::new("exchanges", None);
    authority.write(directory.path());
    let leaf = authority.issue("localhost");
    let round = Rc::new(Round {
        seed,
        exchanges,
        strays: RefCell::default(),
        acceptor: acceptor(&leaf),
        connector: tls_client(&authority, &[tls_version], false),
        rng: RefCell::new(rng),
    });
    let mut config = server_config(seed, &leaf.write(directory.path(), "site"));
    for &pool in &pools {
        config += &start_pool(&round, pool, directory.path()).await;
    }
    let mut ringway = Ringway::spawn(directory, &config, Command::new(testkit::binary()));
    ringway.ready().await;

    let began = Instant::now();
    let waiting = Rc::new(RefCell::new(clients.into_iter()));
    let tasks = (0..CLIENTS_AT_ONCE).map(|_| {
        let (round, waiting, listeners) = (round.clone(), waiting.clone(), ringway.listeners());
        let next = move || waiting.borrow_mut().next().filter(|_| began.elapsed() < time_limit);
        spawn_local(async move {
            while let Some(tags) = next() {
                let exchanges = &round.exchanges[tags];
                let Client { is_tls, may_half_close, .. } = exchanges[0].client;
                let address = listeners[2 * usize::from(is_tls) + usize::from(may_half_close)];
                client::run(&round, address, exchanges).await;
            }
        })
    });
    for task in join_all(tasks).await {
        task.unwrap_or_else(|_| panic!("a client failed under seed {seed}"));
    }
    // A stop waits for the exchanges in flight, and writes out the log.
    ringway.signal(Signal::TERM);
    let status = ringway.exit().await;
    assert!(status.success(), "Ringway ended with {status} under seed {seed}");
    // Each upstream connection has a share of the round until it has read its last byte.
    let idle = 1 + 2 * pools.len();
    eventually("the upstreams to finish", async || Rc::strong_count(&round) == idle).await;
    report.judge(&round, &std::fs::read_to_string(ringway.path("access.log")).unwrap());
}

fn server_config(seed: u64, certificate: &str) -> String {
    let mut rng = Rng::with_seed(!seed);
    let workers = if seed.is_multiple_of(2) { 3 } else { 1 };
    let mut config = format!(
        "[server]\nworkers = {workers}\naccess_log = 'access.log'\nshutdown_timeout = '20s'\n"
    );
    for tls in [String::new(), format!("certificates = [{certificate}]")] {
        for half_close in [false, true] {
            let keeps_case = rng.u8(..4) == 0;
            config += "[[listener]]\naddress = '127.0.0.1:0'\nheader_timeout = '1m'\n";
            writeln!(config, "half_close = {half_close}\nkeep_header_case = {keeps_case}\n{tls}")
                .unwrap();
        }
    }
    config
}

/// Starts a pool's upstreams, and returns its part of the configuration.
async fn start_pool(round: &Rc<Round>, pool: Pool, directory: &Path) -> String {
    let Pool { index, request_buffer, .. } = pool;
    let first = upstream::start(round.clone(), pool, 0, directory).await;
    let second = upstream::start(round.clone(), pool, 1, directory).await;
    let mut config = format!(
        "[[route]]\npath_prefix = '/{index}/'\npool = 'p{index}'\n\
         [pool.p{index}]\nkey = 'header:x-tag'\nrequest_buffer = {request_buffer}\n\
         upstreams = [{{ name = 'a', address = '{first}' }}, {{ name = 'b', address = '{second}' }}]\n\
         connect_timeout = '1m'\nhealth = {{ interval = '1s', timeout = '1m', rise = 1 }}\n"
    );
    if pool.is_http2 {
        config += "protocol = 'http2'\n";
    }
    if pool.transport == Transport::Tls {
        config += "tls = { ca = 'ca.pem', server_name = 'localhost' }\n";
    }
    if pool.has_retry_on {
        config += "retry_on = ['timeout', 503]\n";
    }
    if let Some(most) = pool.max_body_size {
        writeln!(config, "max_body_size = {most}").unwrap();
    }
    if pool.kind == Kind::Impatient {
        for setting in ["response_timeout", "stream_idle_timeout"] {
            writeln!(config, "{setting} = '{SHORT_TIMEOUT:?}'").unwrap();
        }
    }
    config
}

/// It offers both versions, since tunnels use HTTP/1.1 in an HTTP/2 pool too.
fn acceptor(leaf: &Leaf) -> TlsAcceptor {
    let mut config = ServerConfig::clone(tls_server(leaf, true).config());
    config.alpn_protocols.push("http/1.1".into());
    Arc::new(config).into()
}
