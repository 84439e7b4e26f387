//! `ringway demo`.

mod backend;
mod scale_out;
mod traffic;

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr};

use tokio::net::TcpListener;
use tokio::task::spawn_local;

use super::common::{Error, block_on};
use crate::config::Source;
use crate::net::Acceptor;
use crate::pool::{assuming_all_up, source::Sources};
use crate::server::{self, BoundAddresses, RunMode, StartError};
use scale_out::ScaleOut;

const SHIPPED: &str = include_str!("../../../conf/ringway.toml");
/// The shipped configuration's ports and upstreams.
const PORT: u16 = 8080;
const ADMIN_PORT: u16 = 9901;
const BACKEND_PORT: u16 = 9001;
const BACKENDS: [&str; 3] = ["a", "b", "c"];
/// Each backend owns two of these users, and those two fall back to different backends.
const USERS: &str = "alice bob dave ivan ken oscar";

/// Serve the shipped configuration in front of built-in backends, and print what to try
#[derive(clap::Args)]
#[command(after_help = "Example:\n  ringway demo --port 8000 --traffic")]
pub(crate) struct Args {
    /// The proxy's port; 0 takes any free one
    #[arg(long, default_value_t = PORT)]
    port: u16,
    /// The port of the status page and the metrics
    #[arg(long, default_value_t = ADMIN_PORT, value_name = "PORT")]
    admin_port: u16,
    /// The first of the three backends' ports
    #[arg(long, default_value_t = BACKEND_PORT, value_name = "PORT")]
    #[arg(value_parser = clap::value_parser!(u16).range(..=65_533))]
    backend_port: u16,
    /// Send 50 requests a second for an hour, to watch on the status page
    #[arg(long)]
    traffic: bool,
}

impl Args {
    pub(super) fn run(self) -> Result<(), Error> {
        block_on(async {
            let backends = self.start_backends().await?;
            let text = self.configuration(&backends);
            let scale_out = ScaleOut::prepare(&text, start_backend("d", loopback(0)).await?);
            let source = match &scale_out {
                Ok(scale_out) => Source::Files(scale_out.served_file()),
                Err(_) => Source::Text { name: "conf/ringway.toml".into(), text },
            };
            let config = source.load().map_err(Error::Config)?;
            let pool = &config.pools[0];
            let ring = assuming_all_up(pool, Sources::default().members(pool)).ring.clone();
            let owner =
                BACKENDS.iter().position(|&name| ring.owner(b"alice") == Some(name)).unwrap_or(0);

            let on_ready = |addresses: BoundAddresses| {
                let (Some(&proxy), Some(admin)) = (addresses.listeners.first(), addresses.admin)
                else {
                    return;
                };
                let mut guide = self.guide(proxy, admin, BACKENDS[owner], backends[owner]);
                guide += &match &scale_out {
                    Ok(scale_out) => scale_out.guide(proxy),
                    Err(error) => format!("To try a scale-out, set TMPDIR: {error}\n\n"),
                };
                let _ = io::stdout().write_all(guide.as_bytes());
                if self.traffic {
                    spawn_local(traffic::send(proxy));
                }
            };
            server::run(source, RunMode::Demo, on_ready).await.map_err(|error| match error {
                StartError::Listen(cause) => {
                    Error::Failed(format!("{cause} with --port or --admin-port"))
                }
                other => other.into(),
            })
        })
    }

    async fn start_backends(&self) -> Result<Vec<SocketAddr>, Error> {
        let mut addresses = Vec::new();
        for (offset, name) in (0..).zip(BACKENDS) {
            let port = if self.backend_port == 0 { 0 } else { self.backend_port + offset };
            addresses.push(start_backend(name, loopback(port)).await?);
        }
        Ok(addresses)
    }

    /// The shipped configuration with this run's ports.
    fn configuration(&self, backends: &[SocketAddr]) -> String {
        let mut ports = vec![(PORT, self.port), (ADMIN_PORT, self.admin_port)];
        ports.extend((BACKEND_PORT..).zip(backends.iter().map(SocketAddr::port)));
        let pieces = SHIPPED.split('"').map(|piece| {
            let port = ports.iter().find(|(shipped, _)| piece == loopback(*shipped).to_string());
            port.map_or(piece.to_owned(), |&(_, port)| loopback(port).to_string())
        });
        pieces.collect::<Vec<_>>().join("\"")
    }

    fn guide(
        &self,
        proxy: SocketAddr,
        admin: SocketAddr,
        owner: &str,
        backend: SocketAddr,
    ) -> String {
        let traffic = if self.traffic { "" } else { " (start with --traffic to see it busy)" };
        let ask_everyone = ask_everyone(proxy);
        format!(
            "
Ringway is balancing http://{proxy} over three built-in backends. Ctrl-C stops it.
Status page: http://{admin}/{traffic}

Each user sticks to one backend, however often you ask:
  {ask_everyone}

Make {owner}, which has alice, fail its health checks. After 2 seconds only its users have moved:
  curl -s -X POST http://{backend}/fail

Let it recover, and the same users come back:
  curl -s -X POST http://{backend}/recover

Each backend's share of the keys:
  curl -s http://{admin}/metrics | grep ^ringway_upstream_key_share

"
        )
    }
}

async fn start_backend(name: &'static str, address: SocketAddr) -> Result<SocketAddr, Error> {
    let failed = |error| {
        let cause = server::explain_bind_error(address, &error);
        Error::Failed(format!("{cause} with --backend-port"))
    };
    let listener = TcpListener::bind(address).await.map_err(failed)?;
    let bound = listener.local_addr().map_err(failed)?;
    spawn_local(backend::serve(Acceptor::new(listener.into_std().map_err(failed)?.into()), name));
    Ok(bound)
}

fn ask_everyone(proxy: SocketAddr) -> String {
    format!("for user in {USERS}; do curl -s -H \"X-User-Id: $user\" http://{proxy}/; done")
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}
