//! An HTTP/2 connection to an upstream, which many requests share.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use h2::client::{Builder, SendRequest};
use http::uri::Scheme;
use tokio::time::Instant;

use super::observed_socket::{ObservedSocket, RemoteEnd, Traffic};
use super::{STREAM_SEND_BUFFER, STREAM_WINDOW};
use crate::net::{BufferedSocket, Deadline};
use crate::protocol::failure::Failure;
use crate::protocol::fields::MAX_RESPONSE_HEAD;

const MAX_STREAMS: usize = 256;
/// An upload that the upstream does not read can use up the window that all uploads share. So a
/// connection takes no new requests once its uploads have been stalled for this long.
const MAX_UPLOAD_STALL: Duration = Duration::from_millis(100);

/// How long a connection may be silent after a request, and at any time, before it is probed.
const SILENCE_AFTER_REQUEST: Duration = Duration::from_secs(2);
const SILENCE: Duration = Duration::from_secs(30);
/// When a probe has gone unanswered for the first of these, the connection takes no new requests.
/// After the second it is closed.
const SUSPECT_AFTER: Duration = Duration::from_secs(3);
const DEAD_AFTER: Duration = Duration::from_secs(60);

/// Dropping it closes the connection once its streams have ended.
pub(crate) struct UpstreamConnection {
    pub(super) sender: SendRequest<Bytes>,
    pub(super) scheme: Scheme,
    pub(super) streams: Cell<usize>,
    pub(super) cancelled_streams: Cell<u32>,
    /// The body bytes that its open streams have sent.
    pub(super) uploaded: Cell<usize>,
    /// Since when an upload has waited for its window, while no waiting upload has gone on. It
    /// stays set if that upload is cancelled, because the window may still be used up.
    pub(super) uploads_stalled_since: Cell<Option<Instant>>,
    opened: Instant,
    /// `None` until a stream has ended.
    pub(super) last_used: Cell<Option<Instant>>,
    pub(super) status: Rc<ConnectionStatus>,
}

/// What a connection shares with its task.
#[derive(Default)]
pub(super) struct ConnectionStatus {
    pub is_retired: Cell<bool>,
    /// A request has gone out since the task last looked.
    has_asked: Cell<bool>,
    task: RefCell<Option<Waker>>,
}

impl ConnectionStatus {
    pub(crate) fn note_request(&self) {
        self.has_asked.set(true);
        // h2 does not wake the task for a new request while its writes are blocked.
        self.task.take().into_iter().for_each(Waker::wake);
    }
}

impl UpstreamConnection {
    /// Waits for the upstream's settings, so that no stream is opened past its limit.
    pub(crate) async fn handshake(
        socket: BufferedSocket,
        name: &str,
        tls: bool,
    ) -> Result<Rc<Self>, Failure> {
        let (observed, traffic) =
            ObservedSocket::new(socket.clone(), RemoteEnd::Upstream(name.to_owned()));
        let handshake = Builder::new()
            .initial_max_send_streams(0)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS as u32)
            // Well above the limit, which each request checks for itself. Beyond its own limit, h2
            // drops trailers without an error, and soon ends the whole connection.
            .max_header_list_size(4 * MAX_RESPONSE_HEAD as u32)
            .max_send_buffer_size(STREAM_SEND_BUFFER)
            // h2 also charges small frames on a cancelled stream to this budget, and ends the
            // shared connection when it is spent. Memory is bounded without it: every stream takes
            // its frames off the connection in each turn.
            .data_frame_budget(usize::MAX / 2)
            .enable_push(false)
            .handshake(observed);
        let (sender, mut connection) = handshake.await.map_err(|_| Failure::UpstreamClosed)?;
        poll_fn(|cx| match Pin::new(&mut connection).poll(cx) {
            Poll::Ready(_) if traffic.read.get() > 0 => Poll::Ready(Err(Failure::InvalidResponse)),
            Poll::Ready(_) => Poll::Ready(Err(Failure::UpstreamClosed)),
            Poll::Pending if sender.current_max_send_streams() > 0 => Poll::Ready(Ok(())),
            Poll::Pending => Poll::Pending,
        })
        .await?;

        let status = Rc::<ConnectionStatus>::default();
        socket.delay_exit_until_sent();
        let running = run(connection, traffic, status.clone());
        tokio::task::spawn_local(async move {
            running.await;
            // The end of an upload may be on its way still, and a plain close could cut it.
            socket.close_in_background();
        });
        let scheme = if tls { Scheme::HTTPS } else { Scheme::HTTP };
        Ok(Rc::new(Self {
            sender,
            scheme,
            streams: Cell::new(0),
            cancelled_streams: Cell::new(0),
            uploaded: Cell::new(0),
            uploads_stalled_since: Cell::new(None),
            opened: Instant::now(),
            last_used: Cell::new(None),
            status,
        }))
    }

    pub(crate) fn is_usable(&self, now: Instant, max_idle: Duration) -> bool {
        let is_fresh = || now < self.last_used.get().unwrap_or(self.opened) + max_idle;
        let is_stalled =
            self.uploads_stalled_since.get().is_some_and(|it| now > it + MAX_UPLOAD_STALL);
        !self.status.is_retired.get() && !is_stalled && (self.streams.get() > 0 || is_fresh())
    }

    pub(crate) fn max_streams(&self) -> usize {
        self.sender.current_max_send_streams().min(MAX_STREAMS)
    }

    pub(crate) fn has_room(&self) -> bool {
        self.streams.get() < self.max_streams()
    }

    pub(crate) fn is_unused(&self) -> bool {
        self.streams.get() == 0 && self.last_used.get().is_none()
    }
}

/// Since when the upstream has sent nothing, and what it was sent that needs an answer.
#[derive(Clone, Copy)]
enum Silence {
    NothingAsked(Instant),
    AfterRequest(Instant),
    AfterProbe(Instant),
}

/// Reads and writes the connection's frames, and notices if the upstream has silently gone.
async fn run(
    mut connection: h2::client::Connection<ObservedSocket>,
    traffic: Rc<Traffic>,
    status: Rc<ConnectionStatus>,
) {
    let (mut timer, mut read, mut silence) =
        (Deadline::default(), 0, Silence::NothingAsked(Instant::now()));
    let poll = |cx: &mut Context<'_>| loop {
        if Pin::new(&mut connection).poll(cx).is_ready() {
            return Poll::Ready(());
        }
        if std::mem::replace(&mut read, traffic.read.get()) != read {
            silence = Silence::NothingAsked(Instant::now());
        }
        if let (true, Silence::NothingAsked(_)) = (status.has_asked.take(), silence) {
            silence = Silence::AfterRequest(Instant::now());
        }
        let probe_at = match silence {
            Silence::NothingAsked(since) => {
                status.task.borrow_mut().get_or_insert_with(|| cx.waker().clone());
                since + SILENCE
            }
            Silence::AfterRequest(since) => since + SILENCE_AFTER_REQUEST,
            Silence::AfterProbe(since) => {
                let is_suspect = status.is_retired.get() || timer.passed(cx, since + SUSPECT_AFTER);
                status.is_retired.set(is_suspect);
                let is_dead = is_suspect && timer.passed(cx, since + DEAD_AFTER);
                return if is_dead { Poll::Ready(()) } else { Poll::Pending };
            }
        };
        if !timer.passed(cx, probe_at) {
            return Poll::Pending;
        }
        // The probe is a SETTINGS frame. It must be acknowledged like a PING, but gRPC servers
        // disconnect clients that ping too often. An error here means that the previous SETTINGS
        // frame is still unacknowledged, which serves as well.
        let _ = connection.set_initial_window_size(STREAM_WINDOW);
        silence = Silence::AfterProbe(Instant::now());
    };
    poll_fn(poll).await;
    status.is_retired.set(true);
}
