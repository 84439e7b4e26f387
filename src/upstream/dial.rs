//! Opens a connection to an upstream.

use std::io;
use std::path::Path;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, UnixStream};
use tokio::time::{Instant, sleep, timeout};
use tokio_rustls::TlsConnector;

use super::Upstream;
use crate::config::{Address, Protocol, UpstreamTls};
use crate::net::{self, BufferedSocket, Socket, Transport};
use crate::protocol::failure::Failure;
use crate::protocol::http2;
use crate::tls::explain_tls_error;

const NO_H2: &str = "the upstream does not offer h2 in its TLS handshake; enable HTTP/2 there, or set protocol = \"http1\"";
const FULL_QUEUE_RETRY: Duration = Duration::from_millis(5);

#[derive(Clone)]
pub(crate) struct DialError {
    pub failure: Failure,
    /// For the log only, since it may hold an address that clients should not see.
    pub detail: String,
}

impl From<Failure> for DialError {
    fn from(failure: Failure) -> Self {
        Self { failure, detail: failure.to_string() }
    }
}

impl DialError {
    fn connecting(to: impl std::fmt::Display, error: io::Error) -> Self {
        let failure = match error.kind() {
            _ if net::is_exhaustion(&error) => Failure::Exhausted,
            io::ErrorKind::ConnectionRefused | io::ErrorKind::NotFound => Failure::ConnectRefused,
            io::ErrorKind::TimedOut => Failure::ConnectTimeout,
            _ => Failure::ConnectFailed,
        };
        Self { failure, detail: format!("{error} while connecting to {to}") }
    }
}

impl Upstream {
    /// Ends a request's `dial` after `limit`, and notes what it shows of the upstream's health.
    pub(super) async fn dial_for_request<T>(
        &self,
        limit: Duration,
        dial: impl Future<Output = Result<T, DialError>>,
    ) -> Result<T, DialError> {
        let responses = self.good_responses();
        let result = timeout(limit, dial).await;
        let result = result.unwrap_or_else(|_| Err(Failure::ConnectTimeout.into()));
        match result.as_ref().map_err(|error| error.failure) {
            Err(Failure::Exhausted) => {}
            // An upstream that answers other requests is only busy, with a full accept queue.
            Err(Failure::ConnectTimeout) if self.good_responses() != responses => {}
            result => self.health.note_connect(result.map(drop)),
        }
        result
    }

    pub(super) async fn dial_http2(
        &self,
        port: Option<u16>,
        limit: Duration,
    ) -> Result<Rc<http2::UpstreamConnection>, DialError> {
        let stream = self.dial(Protocol::Http2, port, limit).await?;
        self.handshake_http2(stream).await
    }

    /// Some servers speak HTTP/2 over TLS without ALPN, so its absence is only blamed afterwards.
    pub(super) async fn handshake_http2(
        &self,
        socket: BufferedSocket,
    ) -> Result<Rc<http2::UpstreamConnection>, DialError> {
        let lacks_alpn = socket.lacks_alpn();
        let opened =
            http2::UpstreamConnection::handshake(socket, &self.name, self.endpoint.tls.is_some());
        opened.await.map_err(|failure| match lacks_alpn {
            true => DialError { failure, detail: NO_H2.to_owned() },
            false => failure.into(),
        })
    }

    /// The caller enforces `limit`. It is passed in only to be divided among the addresses.
    pub(super) async fn dial(
        &self,
        protocol: Protocol,
        port: Option<u16>,
        limit: Duration,
    ) -> Result<BufferedSocket, DialError> {
        let socket = match &self.endpoint.address {
            Address::Unix(path) => Socket::Unix(
                dial_unix(path)
                    .await
                    .map_err(|error| DialError::connecting(path.display(), error))?,
            ),
            _ => Socket::Tcp(self.dial_tcp(port, limit).await?),
        };
        let Some(tls) = &self.endpoint.tls else {
            return Ok(BufferedSocket::new(Transport::Plain(socket)));
        };
        let name = self.server_name(tls).ok_or(Failure::Tls)?;
        match Box::pin(TlsConnector::from(tls.client(protocol)).connect(name, socket)).await {
            Ok(stream) => Ok(BufferedSocket::new(Transport::Tls(Box::new(stream.into())))),
            Err(error) => {
                Err(DialError { failure: Failure::Tls, detail: explain_tls_error(&error) })
            }
        }
    }

    /// Tries each address in turn, from the one that last worked.
    async fn dial_tcp(&self, port: Option<u16>, limit: Duration) -> Result<TcpStream, DialError> {
        let addresses = self.addresses.load_full();
        let deadline = Instant::now() + limit;
        let first = self.preferred.load(Relaxed) as usize;
        let mut last_error = None;
        for turn in 0..addresses.len() {
            let index = (first + turn) % addresses.len();
            let left = deadline.saturating_duration_since(Instant::now());
            let time_limit = if turn + 1 == addresses.len() { left } else { left / 2 };
            let mut address = addresses[index];
            address.set_port(port.unwrap_or(address.port()));
            let connected = timeout(time_limit, TcpStream::connect(address)).await;
            let connected = connected.unwrap_or_else(|elapsed| Err(elapsed.into()));
            match connected.and_then(|stream| stream.set_nodelay(true).map(|()| stream)) {
                Ok(stream) => {
                    if turn > 0 {
                        self.preferred.store(index as u32, Relaxed);
                    }
                    return Ok(stream);
                }
                Err(error) => last_error = Some(DialError::connecting(address, error)),
            }
        }
        Err(last_error.unwrap_or_else(|| Failure::Unresolved.into()))
    }

    fn server_name(&self, tls: &UpstreamTls) -> Option<ServerName<'static>> {
        tls.server_name.clone().or_else(|| match (&self.endpoint.host, &self.endpoint.address) {
            (Some(host), _) => host.trim_end_matches('.').to_owned().try_into().ok(),
            (None, Address::Ip(address)) => Some(address.ip().into()),
            (None, _) => None,
        })
    }
}

/// With a full accept queue a Unix socket fails at once, where TCP would wait.
async fn dial_unix(path: &Path) -> io::Result<UnixStream> {
    loop {
        match UnixStream::connect(path).await {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                sleep(FULL_QUEUE_RETRY).await
            }
            result => return result,
        }
    }
}
