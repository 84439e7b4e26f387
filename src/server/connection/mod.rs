//! A client's connection, from accept to close.

mod close;
mod http1;
mod http2;
mod proxy_protocol;

use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, TcpStream};
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;

use tokio::time::Instant;
use tracing::debug;

use crate::config::Listener;
use crate::net::{BufferedSocket, Deadline, Socket, Transport};
use crate::protocol::failure::Failure;
use crate::protocol::http1::ServerCodec;
use crate::proxy::{self};
use crate::tls::subject_of;
use crate::worker::{ClientConnection, ListenerSnapshot, LocalListener, Worker};

/// A new connection. It is already counted in its listener and in the worker that will serve it.
pub(crate) struct Accepted {
    pub socket: TcpStream,
    pub peer: IpAddr,
    /// It exceeds `max_connections`, and only gets a 503.
    pub surplus: bool,
}

struct AcceptedConnection {
    socket: BufferedSocket,
    client: Rc<ClientConnection>,
    timer: Deadline,
    /// Kept between HTTP/1 requests that follow each other closely.
    codec: Option<Box<ServerCodec>>,
}

/// The stages of a client connection. Each runs until it returns the next.
enum Stage {
    /// It has sent nothing yet, so it may still turn out to speak HTTP/2.
    New,
    /// Between HTTP/1 requests.
    Idle,
    Http2,
    /// Its request could not be read.
    Refusing(Failure),
    /// It closes once the client has what was sent.
    Closing,
    /// The same, but the client may still be sending.
    Lingering,
    Closed,
}

/// This future is most of an idle connection's memory, so all that is large in it is boxed.
pub(crate) fn serve(
    worker: Rc<Worker>,
    listener: &ListenerSnapshot,
    accepted: Accepted,
) -> impl Future<Output = ()> + use<> {
    let opening = Box::pin(open(worker.listener(listener), worker, accepted));
    async move {
        let Some((mut connection, mut state)) = opening.await else { return };
        loop {
            state = match state {
                Stage::New => connection.serve_http1(true).await,
                Stage::Idle => connection.serve_http1(false).await,
                Stage::Http2 => Box::pin(connection.serve_http2()).await,
                Stage::Refusing(failure) => connection.refuse(failure),
                Stage::Closing => connection.close(),
                Stage::Lingering => Box::pin(connection.linger()).await,
                Stage::Closed => return,
            };
        }
    }
}

async fn open(
    listener: Rc<LocalListener>,
    worker: Rc<Worker>,
    Accepted { socket, peer, surplus }: Accepted,
) -> Option<(AcceptedConnection, Stage)> {
    let config = listener.config().clone();
    let task = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
    let mut client = ClientConnection::new(worker, listener.clone(), peer, task);
    let (socket, mut timer) = (Socket::Unregistered(socket), Deadline::default());
    if surplus && config.tls.is_some() {
        // Under overload, a TLS handshake only to send a 503 would cost too much.
        proxy::refuse_connection(&client, Failure::TooManyConnections);
        return None;
    }

    let transport = if surplus || (config.tls.is_none() && !config.proxy_protocol) {
        Transport::Plain(socket)
    } else {
        let (since, mut handshake) =
            (Instant::now(), Box::pin(handshake(socket, &config, &mut client)));
        let shaken = poll_fn(|cx| match pin!(&mut handshake).poll(cx) {
            Poll::Pending if timer.passed(cx, listener.patience(since, config.header_timeout)) => {
                Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
            }
            polled => polled,
        });
        shaken.await.inspect_err(|error| debug!(%peer, "handshake failed: {error}")).ok()?
    };
    let state = match &transport {
        _ if surplus => Stage::Refusing(Failure::TooManyConnections),
        Transport::Tls(tls) if tls.get_ref().1.alpn_protocol() == Some(b"h2") => Stage::Http2,
        _ => Stage::New,
    };
    let stream = BufferedSocket::new(transport);
    poll_fn(|cx| {
        stream.set_waker(cx);
        Poll::Ready(())
    })
    .await;
    Some((
        AcceptedConnection { socket: stream, client: Rc::new(client), timer, codec: None },
        state,
    ))
}

/// Reads the PROXY header and makes the TLS handshake, where the listener has them.
async fn handshake(
    mut socket: Socket,
    config: &Listener,
    client: &mut ClientConnection,
) -> io::Result<Transport> {
    if config.proxy_protocol
        && let Some(source) = proxy_protocol::read(&mut socket).await?
        && config.trusts(client.peer)
    {
        client.set_peer(source);
    }
    let Some(tls) = &config.tls else { return Ok(Transport::Plain(socket)) };
    client.tls = true;
    let stream = tls.accept(socket).await?;
    let certificate = stream.get_ref().1.peer_certificates().and_then(|chain| chain.first());
    client.subject = certificate.and_then(subject_of).map(Into::into);
    Ok(Transport::Tls(Box::new(stream.into())))
}
