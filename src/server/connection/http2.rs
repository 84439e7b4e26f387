//! Serves HTTP/2: each stream in a task of its own.

use std::cell::Cell;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll};

use tokio::time::{Instant, timeout};

use super::{Connection, State};
use crate::net::Deadline;
use crate::protocol::Downstream;
use crate::protocol::http2::Server;
use crate::proxy;
use crate::worker::ClientConnection;

struct Session {
    server: Server,
    streams: Rc<Streams>,
    phase: Phase,
    /// Since when it has had no stream and has written nothing that was waited for.
    idle_since: Option<Instant>,
    bytes_written: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Serving,
    /// It has sent GOAWAY.
    Leaving,
}

struct Streams {
    client: Rc<ClientConnection>,
    open: Cell<usize>,
}

/// Counts a stream as open for as long as it lives.
struct OpenStream(Rc<Streams>);

impl Drop for OpenStream {
    fn drop(&mut self) {
        self.0.open.update(|open| open - 1);
        if self.0.open.get() == 0 {
            self.0.client.wake();
        }
    }
}

impl Connection {
    pub(super) async fn serve_http2(&mut self) -> State {
        let config = self.client.listener.config().clone();
        let (stream, peer) = (self.stream.clone(), self.client.peer);
        let handshake = Server::handshake(stream, peer, config.max_streams, config.max_header_size);
        let Ok(Some(server)) = timeout(config.header_timeout, handshake).await else {
            return State::Closed;
        };
        let streams = Rc::new(Streams { client: self.client.clone(), open: Cell::new(0) });
        let mut session =
            Session { server, streams, phase: Phase::Serving, idle_since: None, bytes_written: 0 };
        // A client acknowledges data to the last, and a reset in reply would destroy what it has
        // yet to read.
        match poll_fn(|cx| self.poll_session(cx, &mut session)).await {
            true => State::Lingering,
            false => State::Closed,
        }
    }

    /// Ready at the connection's end, with whether that came in order.
    fn poll_session(&mut self, cx: &mut Context<'_>, session: &mut Session) -> Poll<bool> {
        loop {
            while let Poll::Ready(request) = session.server.poll_request(cx) {
                let Some(request) = request else { return Poll::Ready(true) };
                session.streams.open.update(|open| open + 1);
                session.idle_since = None;
                let stream = OpenStream(session.streams.clone());
                tokio::task::spawn_local(async move {
                    let request = request.map(Downstream::Http2);
                    proxy::serve(&stream.0.client, &mut Deadline::default(), request).await;
                    drop(stream);
                });
            }
            let is_impatient = session.phase == Phase::Leaving || !session.server.has_greeted();
            let is_overdue =
                session.streams.open.get() == 0 && self.has_idled(cx, session, is_impatient);
            if is_overdue && is_impatient {
                return Poll::Ready(false);
            }
            let is_wanted = !is_overdue && self.client.listener.closed_at().is_none();
            if is_wanted || session.phase == Phase::Leaving {
                return Poll::Pending;
            }
            session.server.go_away();
            (session.phase, session.idle_since) = (Phase::Leaving, None);
        }
    }

    fn has_idled(
        &mut self,
        cx: &mut Context<'_>,
        session: &mut Session,
        is_impatient: bool,
    ) -> bool {
        let written = std::mem::replace(&mut session.bytes_written, session.server.bytes_written());
        if session.phase == Phase::Leaving && written != session.bytes_written {
            session.idle_since = None;
        }
        let since = *session.idle_since.get_or_insert_with(Instant::now);
        let config = self.client.listener.config();
        let limit = if is_impatient { config.header_timeout } else { config.idle_timeout };
        let due = since + limit;
        // The end of a response can still be waiting for its reader after its exchange is over.
        let has_unread_end =
            || is_impatient && Instant::now() >= due && self.stream.has_unsent_bytes();
        let due = if has_unread_end() { due + self.client.reader_patience() } else { due };
        self.timer.passed(cx, due)
    }
}
