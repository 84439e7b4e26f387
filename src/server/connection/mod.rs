//! A client's connection, from accept to close.

mod cork;
mod http1;
mod http2;
mod linger;
mod proxy_protocol;
mod watchdog;
mod wire;

use std::future::poll_fn;
use std::net::{IpAddr, TcpStream};
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;
use tokio_rustls::TlsAcceptor;
use tracing::debug;

use crate::failure::Failure;
use crate::net::{Deadline, Socket, Stream};
use crate::proxy::{self, Client, Entrance, Gate, Worker};

/// When a listener closes, how long an idle connection stays open for a request that may already
/// be on its way.
const CLOSING_GRACE: Duration = Duration::from_secs(1);

/// A connection that is counted in its port and in the worker that it is for.
pub struct Accepted {
    pub socket: TcpStream,
    pub peer: IpAddr,
    /// It is past `max_connections`, and only to be told so.
    pub surplus: bool,
}

struct Connection {
    stream: Stream,
    client: Rc<Client>,
    timer: Deadline,
}

/// This future is most of an idle connection's memory, so all that is large in it is boxed.
pub fn serve(
    worker: Rc<Worker>,
    entrance: &Entrance,
    accepted: Accepted,
) -> impl Future<Output = ()> + use<> {
    let opening = Box::pin(open(worker.gate(entrance), worker, accepted));
    async move {
        let Some(mut connection) = opening.await else { return };
        let preface = match &connection.stream {
            Stream::Tls(tls) if tls.get_ref().1.alpn_protocol() == Some(b"h2") => {
                Some(Bytes::new())
            }
            _ => http1::serve(&mut connection).await,
        };
        if let Some(preface) = preface {
            Box::pin(http2::serve(&mut connection, preface)).await;
        }
    }
}

/// Reads the PROXY header and makes the TLS handshake, where the listener has them.
async fn open(gate: Rc<Gate>, worker: Rc<Worker>, accepted: Accepted) -> Option<Connection> {
    let Accepted { socket, peer, surplus } = accepted;
    let config = gate.config().clone();
    let task = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
    let mut client = Client::new(worker, gate.clone(), peer, task);
    let mut timer = Deadline::default();
    if surplus && config.tls.is_some() {
        // A handshake only to refuse would be the dearest thing to do under overload.
        proxy::refuse_connection(&Rc::new(client), Failure::TooManyConnections);
        return None;
    }

    let handshake = async {
        let mut socket = Socket::accepted(socket);
        if config.proxy_protocol
            && !surplus
            && let Some(source) = proxy_protocol::read(&mut socket).await?
            && config.trusts(client.peer)
        {
            client.set_peer(source);
        }
        let Some(tls) = &config.tls else { return Ok(Stream::Plain(socket)) };
        client.tls = true;
        let stream = Box::pin(TlsAcceptor::from(tls.config.clone()).accept(socket)).await?;
        Ok::<_, std::io::Error>(Stream::Tls(Box::new(stream.into())))
    };
    let since = Instant::now();
    let stream = {
        let mut handshake = pin!(handshake);
        poll_fn(|cx| match handshake.as_mut().poll(cx) {
            Poll::Pending if timer.passed(cx, patience(&gate, since, config.header_timeout)) => {
                Poll::Ready(Err(std::io::ErrorKind::TimedOut.into()))
            }
            polled => polled,
        })
        .await
    };
    let stream = stream.inspect_err(|error| debug!(%peer, "handshake failed: {error}")).ok()?;
    let mut connection = Connection { stream, client: Rc::new(client), timer };
    if surplus {
        Box::pin(connection.refuse(Failure::TooManyConnections)).await;
        return None;
    }
    Some(connection)
}

/// When to give up on a connection that has had no request `since`.
fn patience(gate: &Gate, since: Instant, limit: Duration) -> Instant {
    let grace = gate.closed_at().map(|closed_at| closed_at.max(since) + CLOSING_GRACE);
    grace.map_or(since + limit, |grace| grace.min(since + limit))
}
