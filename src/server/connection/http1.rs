//! Serves HTTP/1, a request at a time. Between them a connection is a socket, a timer and a task.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::Instant;

use super::{Connection, State};
use crate::protocol::failure::Failure;
use crate::protocol::http1::{self, Head, HeadReader, Http1Options, NoHead};
use crate::protocol::{Downstream, Fate};
use crate::proxy;

/// How long an idle connection keeps its codec, which has about 20 KiB of buffers.
const CODEC_IDLE_TIME: Duration = Duration::from_millis(100);

/// What the connection is waiting for, and since when.
#[derive(Clone, Copy)]
enum Wait {
    NotYet,
    ForRequest(Instant),
    ForRestOfHead(Instant),
}

impl Connection {
    /// Waits for one request, and serves it.
    pub(super) async fn serve_http1(&mut self, is_first: bool) -> State {
        let (mut reader, mut wait) = (HeadReader::default(), Wait::NotYet);
        let head = match poll_fn(|cx| self.poll_head(cx, &mut reader, &mut wait, is_first)).await {
            Ok(head) => head,
            Err(NoHead::Closed) => return State::Closing,
            Err(NoHead::Refused(failure)) => return State::Refusing(failure),
            Err(NoHead::Http2Preface) if is_first && !self.client.tls => return State::Http2,
            Err(NoHead::Http2Preface) => return State::Refusing(Failure::BadRequest),
        };
        let serving =
            match http1::read_request(&self.stream, self.codec.take(), head, self.options()) {
                Ok(request) => {
                    proxy::serve(&self.client, &mut self.timer, request.map(Downstream::Http1))
                }
                Err(failure) => return State::Refusing(failure),
            };
        match serving.await {
            Fate::KeepOpen(codec) => {
                self.codec = codec;
                State::Idle
            }
            Fate::Close => State::Closing,
            Fate::Linger => State::Lingering,
            Fate::Drop => State::Closed,
        }
    }

    fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
        reader: &mut HeadReader,
        wait: &mut Wait,
        is_first: bool,
    ) -> Poll<Result<Head, NoHead>> {
        let (listener, quota) = (&self.client.listener, &self.client.quota);
        ready!(quota.poll(cx));
        // Each request gets the limits of the moment.
        self.client.worker.view();
        let config = listener.config();
        if let Poll::Ready(head) = reader.poll(&self.stream, config.max_header_size) {
            return Poll::Ready(head);
        }
        // A head is timed from its first byte, and the first from the connection's start.
        *wait = match (*wait, reader.has_begun()) {
            (Wait::ForRequest(since), true) if is_first => Wait::ForRestOfHead(since),
            (Wait::NotYet | Wait::ForRequest(_), true) => Wait::ForRestOfHead(Instant::now()),
            (Wait::NotYet, false) => Wait::ForRequest(Instant::now()),
            (wait, _) => wait,
        };
        if let Wait::ForRequest(since) | Wait::ForRestOfHead(since) = *wait {
            self.codec.take_if(|_| self.timer.passed(cx, since + CODEC_IDLE_TIME));
        }
        let (due, end) = match *wait {
            Wait::ForRestOfHead(since) => {
                (since + config.header_timeout, NoHead::Refused(Failure::HeaderTimeout))
            }
            Wait::ForRequest(since) => {
                let limit = if is_first { config.header_timeout } else { config.idle_timeout };
                (listener.patience(since, limit), NoHead::Closed)
            }
            Wait::NotYet => return Poll::Pending,
        };
        if self.timer.passed(cx, due) { Poll::Ready(Err(end)) } else { Poll::Pending }
    }

    fn options(&self) -> Http1Options {
        let config = self.client.listener.config();
        Http1Options {
            keeps_header_case: config.keep_header_case,
            allows_half_close: config.half_close,
        }
    }
}
