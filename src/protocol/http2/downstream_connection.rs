//! An HTTP/2 client's connection.

use std::net::IpAddr;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use h2::server::{Builder, Connection};

use super::observed_socket::{ObservedSocket, RemoteEnd, Traffic};
use super::{Downstream, MAX_WINDOW, STREAM_SEND_BUFFER, STREAM_WINDOW};
use crate::net::BufferedSocket;
use crate::protocol::body::Request;
use crate::protocol::fields::MAX_FIELDS;

/// Limits on two kinds of stream: those that the client resets before they are served, and those
/// that Ringway resets for a client's error. Beyond either, the connection is ended.
const MAX_EARLY_RESETS: usize = 128;
const MAX_ERROR_RESETS: usize = 1024;
/// h2 ends a connection when the bookkeeping for its unread DATA frames exceeds this.
const DATA_FRAME_BUDGET: usize = 16 << 20;
/// The size of the client's preface and of the header of the SETTINGS frame behind it.
const GREETING_BYTES: u64 = 24 + 9;

pub(crate) struct DownstreamConnection {
    connection: Connection<ObservedSocket, Bytes>,
    traffic: Rc<Traffic>,
}

impl DownstreamConnection {
    /// `None` if the client does not send the preface.
    pub(crate) async fn handshake(
        socket: BufferedSocket,
        peer: IpAddr,
        max_streams: u32,
        max_header_size: usize,
    ) -> Option<Self> {
        let (socket, traffic) = ObservedSocket::new(socket, RemoteEnd::Client(peer));
        let stream_window = STREAM_WINDOW.min(MAX_WINDOW / (2 * max_streams));
        // Well above the limit, so that a head that is too large gets the same 431 as over HTTP/1.
        // HTTP/2 counts 32 bytes more for each field.
        let max_decoded = 4 * max_header_size + 32 * MAX_FIELDS + (128 << 10);
        let handshake = Builder::new()
            .max_concurrent_streams(max_streams)
            .max_pending_accept_reset_streams(MAX_EARLY_RESETS.max(max_streams as usize / 2))
            .max_local_error_reset_streams(Some(MAX_ERROR_RESETS))
            .max_header_list_size(max_decoded as u32)
            .initial_window_size(stream_window)
            .initial_connection_window_size(stream_window * max_streams)
            .max_send_buffer_size(STREAM_SEND_BUFFER)
            .data_frame_budget(DATA_FRAME_BUDGET)
            .handshake(socket);
        Some(Self { connection: handshake.await.ok()?, traffic })
    }

    /// Reads and writes the connection's frames. Returns its next request, or `None` at its end.
    pub(crate) fn poll_request(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Request<Downstream>>> {
        self.connection.poll_accept(cx).map(|accepted| {
            let (request, responder) = accepted?.ok()?;
            Some(Downstream::accept(request, responder))
        })
    }

    /// Takes no new streams, and ends when the open ones have.
    pub(crate) fn go_away(&mut self) {
        self.connection.graceful_shutdown();
    }

    pub(crate) fn has_greeted(&self) -> bool {
        self.traffic.read.get() >= GREETING_BYTES
    }

    pub(crate) fn bytes_written(&self) -> u64 {
        self.traffic.written.get()
    }
}
