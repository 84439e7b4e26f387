//! Serves HTTP/1. hyper has the connection only while there is a request, so an idle one holds no
//! buffers, and each request gets the limits of the moment.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::{Buf, Bytes};
use hyper::body::Body;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::time::Instant;

use super::wire::{Wire, WireState};
use super::{Connection, patience};
use crate::failure::Failure;
use crate::net::{Deadline, MAX_FIELDS};
use crate::proxy::{self, Client, MAX_DISCARD, Turn};

const MAX_BUFFER: usize = 256 << 10;
const HTTP2_PREFACE_START: &[u8] = b"PRI * HTTP/2";

enum Next {
    /// The socket had no plain bytes after all.
    KeepWaiting,
    /// These bytes were read past the last request.
    Request(Bytes),
    Http2(Bytes),
    Closed,
}

/// Why hyper's use of the connection ended.
enum End {
    Idle,
    Finished(hyper::Result<()>),
    SlowHead,
    Stalled,
}

/// Returns the bytes read so far if the client turns out to speak HTTP/2.
pub async fn serve(connection: &mut Connection) -> Option<Bytes> {
    let (mut unread, mut since, mut is_first) = (Bytes::new(), Instant::now(), true);
    loop {
        if unread.is_empty() && !poll_fn(|cx| poll_request(connection, cx, since, is_first)).await {
            connection.close().await;
            return None;
        }
        let first_since = is_first.then_some(since);
        match Box::pin(exchange(connection, std::mem::take(&mut unread), first_since)).await {
            Next::KeepWaiting => {}
            Next::Request(rest) => (unread, since, is_first) = (rest, Instant::now(), false),
            Next::Http2(preface) => return Some(preface),
            Next::Closed => return None,
        }
    }
}

/// Whether a request may have come before the connection's time was up.
fn poll_request(
    Connection { stream, client, timer }: &mut Connection,
    cx: &mut Context<'_>,
    since: Instant,
    is_first: bool,
) -> Poll<bool> {
    if stream.poll_readable(cx).is_ready() {
        return Poll::Ready(true);
    }
    let config = client.gate.config();
    let limit = if is_first { config.header_timeout } else { config.idle_timeout };
    match timer.passed(cx, patience(&client.gate, since, limit)) {
        true => Poll::Ready(false),
        false => Poll::Pending,
    }
}

/// Serves one request, and any that are pipelined right behind it. `first_since` is when the
/// connection opened, if this is its first.
async fn exchange(
    connection: &mut Connection,
    unread: Bytes,
    first_since: Option<Instant>,
) -> Next {
    let Connection { stream, client, timer } = connection;
    let (state, served) = (WireState::default(), Cell::new(false));
    let service = service_fn(|request| {
        served.set(true);
        state.owes_response.set(true);
        proxy::serve(client, request)
    });
    let max_header_size = {
        client.worker.view();
        client.gate.config().max_header_size
    };
    let mut hyper = Builder::new()
        .header_read_timeout(None)
        .max_header_size(max_header_size)
        .max_buf_size(MAX_BUFFER.max(max_header_size))
        .max_headers(MAX_FIELDS)
        .serve_connection(TokioIo::new(Wire { stream, unread, state: &state, client }), service);

    let mut watchdog = Watchdog::new(client, timer, first_since);
    let (mut idle, mut shut_down, mut discarded) = (false, false, 0);
    let end = poll_fn(|cx| {
        loop {
            if let Poll::Ready(result) = Pin::new(&mut hyper).poll(cx) {
                return Poll::Ready(if idle && result.is_ok() {
                    End::Idle
                } else {
                    End::Finished(result)
                });
            }
            if !served.get() {
                return match state.has_read.get() {
                    true => watchdog.poll_head(cx),
                    false => Poll::Ready(End::Idle),
                };
            }
            discard_unwanted_bodies(client, cx, &mut discarded);
            let signals = &client.signals;
            // While its flush waits, hyper may have a refusal or a close that it has yet to report.
            let unsettled = state.refused.get() || signals.write_blocked.get();
            if shut_down || state.owes_response.get() || unsettled {
                return watchdog.poll_stall(cx, &state);
            }
            idle = signals.unread_bodies.get() == 0;
            if !idle && !signals.must_close.get() {
                return watchdog.poll_stall(cx, &state);
            }
            // Ending through hyper makes sure that it has nothing left to write.
            Pin::new(&mut hyper).graceful_shutdown();
            shut_down = true;
        }
    })
    .await;

    let parts = hyper.into_parts();
    let mut rest = match parts.io.into_inner().unread {
        unread if unread.is_empty() => parts.read_buf,
        unread => [parts.read_buf, unread].concat().into(),
    };
    let tunnel = client.signals.tunnel.take();
    match (end, tunnel) {
        (End::Idle, _) if !served.get() => return Next::KeepWaiting,
        (End::Idle, _) => {
            // Some clients end a body with an empty line (RFC 9112, section 2.2).
            rest.advance(rest.iter().take_while(|byte| b"\r\n".contains(byte)).count());
            // Even an empty slice would keep the read buffer alive.
            return Next::Request(if rest.is_empty() { Bytes::new() } else { rest });
        }
        (End::Finished(Ok(())), Some(tunnel)) => Box::pin(tunnel.run(stream, rest)).await,
        (End::Finished(Err(error)), _) if state.refused.get() || error.is_parse_version_h2() => {
            let may_switch = first_since.is_some() && !served.get() && !client.tls;
            if may_switch && rest.starts_with(HTTP2_PREFACE_START) {
                return Next::Http2(rest);
            }
            let too_large = error.is_parse_too_large();
            let failure = if too_large { Failure::HeadersTooLarge } else { Failure::BadRequest };
            Box::pin(connection.refuse(failure)).await;
        }
        (End::SlowHead, _) => Box::pin(connection.refuse(Failure::HeaderTimeout)).await,
        (End::Stalled, _) => stream.socket().reset_on_close(),
        (End::Finished(Err(_)), _) if client.signals.must_reset.get() => {
            stream.socket().reset_on_close()
        }
        (End::Finished(Err(_)), _) => {}
        (End::Finished(Ok(())), None)
            if client.signals.unread_bodies.get() > 0 || !rest.is_empty() =>
        {
            Box::pin(connection.linger()).await;
        }
        (End::Finished(Ok(())), None) => connection.close().await,
    }
    Next::Closed
}

/// Reads the bodies of requests that are already answered, to get to the next request.
fn discard_unwanted_bodies(client: &Client, cx: &mut Context<'_>, discarded: &mut u64) {
    let signals = &client.signals;
    signals.unwanted_bodies.borrow_mut().retain_mut(|body| {
        while let Poll::Ready(frame) = Pin::new(&mut *body).poll_frame(cx) {
            match frame {
                Some(Ok(frame)) if *discarded <= MAX_DISCARD => {
                    *discarded += frame.data_ref().map_or(0, |data| data.len() as u64);
                    // After its last bytes, hyper does not end a body until the next request.
                    if frame.is_data() && !body.is_end_stream() {
                        continue;
                    }
                    signals.unread_bodies.update(|unread| unread - 1);
                }
                Some(_) => signals.must_close.set(true),
                None => signals.unread_bodies.update(|unread| unread - 1),
            }
            return false;
        }
        true
    });
}

/// Times the waits that are on the client and that no request's own timer covers.
struct Watchdog<'a> {
    client: &'a Client,
    timer: &'a mut Deadline,
    head_since: Option<Instant>,
    stalled_since: Option<Instant>,
    stall_limit: Option<Duration>,
}

impl<'a> Watchdog<'a> {
    fn new(client: &'a Client, timer: &'a mut Deadline, head_since: Option<Instant>) -> Self {
        Self { client, timer, head_since, stalled_since: None, stall_limit: None }
    }

    fn poll_head(&mut self, cx: &mut Context<'_>) -> Poll<End> {
        let since = *self.head_since.get_or_insert_with(Instant::now);
        match self.timer.passed(cx, since + self.client.gate.config().header_timeout) {
            true => Poll::Ready(End::SlowHead),
            false => Poll::Pending,
        }
    }

    /// For a client that does not take its response, or does not finish an answered request.
    fn poll_stall(&mut self, cx: &mut Context<'_>, state: &WireState) -> Poll<End> {
        let signals = &self.client.signals;
        if let Some(Turn::Client(limit)) = signals.turn.take() {
            self.stall_limit = Some(limit);
        }
        if state.progress.take() {
            self.stalled_since = None;
        }
        if !signals.write_blocked.get() && signals.active.get() > 0 {
            return Poll::Pending;
        }
        let since = *self.stalled_since.get_or_insert_with(Instant::now);
        let only_discarding =
            !signals.write_blocked.get() && !signals.unwanted_bodies.borrow().is_empty();
        let due = match self.stall_limit {
            Some(limit) if !only_discarding => since + limit,
            _ => patience(&self.client.gate, since, self.client.gate.config().idle_timeout),
        };
        match self.timer.passed(cx, due) {
            true => Poll::Ready(End::Stalled),
            false => Poll::Pending,
        }
    }
}
