//! Serves HTTP/2: each stream in a task of its own.

use std::cell::Cell;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll};

use tokio::time::{Instant, timeout};

use super::{AcceptedConnection, Stage};
use crate::net::Deadline;
use crate::protocol::Downstream;
use crate::protocol::http2::DownstreamConnection;
use crate::proxy;
use crate::worker::ClientConnection;

struct Http2Connection {
    server: DownstreamConnection,
    streams: Rc<Http2Streams>,
    phase: Http2Phase,
    /// Since when it has had no open stream. After GOAWAY, each write starts this anew.
    idle_since: Option<Instant>,
    bytes_written: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Http2Phase {
    Serving,
    /// It has sent GOAWAY.
    GoingAway,
}

struct Http2Streams {
    client: Rc<ClientConnection>,
    open: Cell<usize>,
}

/// Counts a stream as open for as long as it lives.
struct StreamGuard(Rc<Http2Streams>);

impl Drop for StreamGuard {
    fn drop(&mut self) {
        self.0.open.update(|open| open - 1);
        if self.0.open.get() == 0 {
            self.0.client.wake();
        }
    }
}

impl AcceptedConnection {
    pub(super) async fn serve_http2(&mut self) -> Stage {
        let config = self.client.listener.config().clone();
        let handshake = DownstreamConnection::handshake(
            self.socket.clone(),
            self.client.peer,
            config.max_streams,
            config.max_header_size,
        );
        let Ok(Some(server)) = timeout(config.header_timeout, handshake).await else {
            return Stage::Closed;
        };
        let streams = Rc::new(Http2Streams { client: self.client.clone(), open: Cell::new(0) });
        let mut http2 = Http2Connection {
            server,
            streams,
            phase: Http2Phase::Serving,
            idle_since: None,
            bytes_written: 0,
        };
        // A client keeps sending window updates until it has read everything. They would make a
        // closed socket answer with a reset, which destroys what the client has yet to read.
        match poll_fn(|cx| self.poll_http2(cx, &mut http2)).await {
            true => Stage::Lingering,
            false => Stage::Closed,
        }
    }

    /// Ready at the connection's end: true if it ended in order, and false if it timed out.
    fn poll_http2(&mut self, cx: &mut Context<'_>, http2: &mut Http2Connection) -> Poll<bool> {
        loop {
            while let Poll::Ready(request) = http2.server.poll_request(cx) {
                let Some(request) = request else { return Poll::Ready(true) };
                http2.streams.open.update(|open| open + 1);
                http2.idle_since = None;
                let stream = StreamGuard(http2.streams.clone());
                tokio::task::spawn_local(async move {
                    let request = request.map(Downstream::Http2);
                    proxy::serve(&stream.0.client, &mut Deadline::default(), request).await;
                    drop(stream);
                });
            }
            let uses_short_timeout =
                http2.phase == Http2Phase::GoingAway || !http2.server.has_greeted();
            let is_overdue =
                http2.streams.open.get() == 0 && self.has_idled(cx, http2, uses_short_timeout);
            if is_overdue && uses_short_timeout {
                return Poll::Ready(false);
            }
            let is_wanted = !is_overdue && !self.client.listener.is_closing();
            if is_wanted || http2.phase == Http2Phase::GoingAway {
                return Poll::Pending;
            }
            http2.server.go_away();
            (http2.phase, http2.idle_since) = (Http2Phase::GoingAway, None);
        }
    }

    fn has_idled(
        &mut self,
        cx: &mut Context<'_>,
        http2: &mut Http2Connection,
        uses_short_timeout: bool,
    ) -> bool {
        let written = std::mem::replace(&mut http2.bytes_written, http2.server.bytes_written());
        if http2.phase == Http2Phase::GoingAway && written != http2.bytes_written {
            http2.idle_since = None;
        }
        let since = *http2.idle_since.get_or_insert_with(Instant::now);
        let config = self.client.listener.config();
        let limit = if uses_short_timeout { config.header_timeout } else { config.idle_timeout };
        let due = since + limit;
        // The end of a response can still be waiting for its reader after its exchange is over.
        let has_unread_end =
            || uses_short_timeout && Instant::now() >= due && self.socket.has_unsent_bytes();
        let due = if has_unread_end() { due + self.client.reader_timeout() } else { due };
        self.timer.passed(cx, due)
    }
}
