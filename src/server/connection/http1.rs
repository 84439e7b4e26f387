//! Serves HTTP/1. hyper has the connection only while there are requests, so an idle one holds no
//! buffers.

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

use super::watchdog::Watchdog;
use super::wire::{Wire, WireState};
use super::{Connection, patience};
use crate::failure::Failure;
use crate::net::MAX_FIELDS;
use crate::proxy::{self, Client, MAX_DISCARD};

const MAX_BUFFER: usize = 256 << 10;
/// A client whose last pause between requests was shorter than this is busy.
const SHORT_PAUSE: Duration = Duration::from_millis(50);
/// How long hyper stays with a busy client that has paused. It is several short pauses, since
/// a timer that fires costs more than setting hyper up again.
const MAX_STAY: Duration = Duration::from_millis(200);
const HTTP2_PREFACE_START: &[u8] = b"PRI * HTTP/2";

enum Next {
    /// The socket had no plain bytes after all.
    KeepWaiting,
    /// What was read past the last request, and since when the next has been awaited.
    Request(Bytes, Instant),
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
        match Box::pin(exchange(connection, std::mem::take(&mut unread), since, is_first)).await {
            Next::KeepWaiting => {}
            Next::Request(rest, ended) => (unread, since, is_first) = (rest, ended, false),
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

/// Serves one request, and any that follow closely. The connection has waited for it `since`.
async fn exchange(
    connection: &mut Connection,
    unread: Bytes,
    since: Instant,
    is_first: bool,
) -> Next {
    let Connection { stream, client, timer } = connection;
    let (state, served) = (WireState::default(), Cell::new(false));
    let paused_at = Cell::new(None::<Instant>);
    let is_busy = Cell::new(!is_first && since.elapsed() < SHORT_PAUSE);
    let service = service_fn(|request| {
        served.set(true);
        if let Some(paused_at) = paused_at.take() {
            is_busy.set(paused_at.elapsed() < SHORT_PAUSE);
        }
        state.owes_response.set(true);
        proxy::serve(client, request)
    });
    let head_since = (is_first || !unread.is_empty()).then_some(since);
    let size_limit = || {
        client.worker.view();
        client.gate.config().max_header_size
    };
    let max_header_size = size_limit();
    let mut hyper = Builder::new()
        .header_read_timeout(None)
        .max_header_size(max_header_size)
        .max_buf_size(MAX_BUFFER.max(max_header_size))
        .max_headers(MAX_FIELDS)
        .serve_connection(TokioIo::new(Wire { stream, unread, state: &state, client }), service);

    let mut watchdog = Watchdog::new(client, timer, head_since);
    let (mut idle, mut shut_down, mut discarded) = (false, false, 0);
    let end = poll_fn(|cx| {
        // Each request gets the limits of the moment.
        let mut is_over = paused_at.get().is_some() && size_limit() != max_header_size;
        loop {
            if is_over && !shut_down {
                // Ending through hyper makes sure that it has nothing left to write.
                Pin::new(&mut hyper).graceful_shutdown();
                (idle, shut_down) = (paused_at.get().is_some(), true);
            }
            if let Poll::Ready(result) = Pin::new(&mut hyper).poll(cx) {
                let is_idle = idle && result.is_ok();
                return Poll::Ready(if is_idle { End::Idle } else { End::Finished(result) });
            }
            if !served.get() {
                return match state.has_read.get() {
                    true => when(watchdog.head_is_late(cx), End::SlowHead),
                    false => Poll::Ready(End::Idle),
                };
            }
            discard_unwanted_bodies(client, cx, &mut discarded);
            let signals = &client.signals;
            // While its flush waits, hyper may have a refusal or a close that it has yet to report.
            let unsettled = state.refused.get() || signals.write_blocked.get();
            let is_read = signals.unread_bodies.get() == 0;
            let is_under_way = state.owes_response.get() || !(is_read || signals.must_close.get());
            if shut_down || unsettled || is_under_way {
                return when(watchdog.has_stalled(cx, &state), End::Stalled);
            }
            if is_read {
                let since = paused_at.get().unwrap_or_else(|| {
                    state.has_read.set(false);
                    discarded = 0;
                    Instant::now()
                });
                paused_at.set(Some(since));
                // Part of a head is timed by the next exchange.
                let may_wait = is_busy.get() && !state.has_read.get();
                if may_wait && !watchdog.has_paused(cx, since, MAX_STAY) {
                    return Poll::Pending;
                }
            }
            is_over = true;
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
            let rest = if rest.is_empty() { Bytes::new() } else { rest };
            // A head is timed from its first byte, which came before the pause or ended it.
            let since = paused_at.get().filter(|_| rest.is_empty() || !state.has_read.get());
            return Next::Request(rest, since.unwrap_or_else(Instant::now));
        }
        (End::Finished(Ok(())), Some(tunnel)) => Box::pin(tunnel.run(stream, rest)).await,
        (End::Finished(Err(error)), _) if state.refused.get() || error.is_parse_version_h2() => {
            let may_switch = is_first && !served.get() && !client.tls;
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
        (End::Finished(Ok(())), None) => {
            // A socket that is not watched yet may have bytes that hyper has not seen.
            let is_read = client.signals.unread_bodies.get() == 0 && rest.is_empty();
            match is_read && stream.socket().is_silent() {
                true => connection.close().await,
                false => Box::pin(connection.linger()).await,
            }
        }
    }
    Next::Closed
}

fn when(is_due: bool, end: End) -> Poll<End> {
    if is_due { Poll::Ready(end) } else { Poll::Pending }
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
