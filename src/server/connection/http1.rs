//! Serves HTTP/1, one request at a time. An idle connection holds only a socket, a timer and a
//! task.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::Instant;

use super::{AcceptedConnection, Stage};
use crate::protocol::failure::Failure;
use crate::protocol::http1::{self, HeadError, HeadReader, Http1Options, ScannedHead};
use crate::protocol::{AfterExchange, Downstream};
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

impl AcceptedConnection {
    /// Waits for one request, and serves it.
    pub(super) async fn serve_http1(&mut self, is_first: bool) -> Stage {
        let (mut reader, mut wait) = (HeadReader::default(), Wait::NotYet);
        let head = match poll_fn(|cx| self.poll_head(cx, &mut reader, &mut wait, is_first)).await {
            Ok(head) => head,
            Err(HeadError::Closed) => return Stage::Closing,
            Err(HeadError::Refused(failure)) => return Stage::Refusing(failure),
            Err(HeadError::Http2Preface) if is_first && !self.client.tls => return Stage::Http2,
            Err(HeadError::Http2Preface) => return Stage::Refusing(Failure::BadRequest),
        };
        let serving =
            match http1::read_request(&self.socket, self.codec.take(), head, self.options()) {
                Ok(request) => {
                    proxy::serve(&self.client, &mut self.timer, request.map(Downstream::Http1))
                }
                Err(failure) => return Stage::Refusing(failure),
            };
        match serving.await {
            AfterExchange::KeepAlive(codec) => {
                self.codec = codec;
                Stage::Idle
            }
            AfterExchange::Close => Stage::Closing,
            AfterExchange::Linger => Stage::Lingering,
            AfterExchange::Abort => Stage::Closed,
            AfterExchange::AbortOnceSent => {
                Box::pin(self.socket.wait_until_sent()).await;
                Stage::Closed
            }
        }
    }

    fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
        reader: &mut HeadReader,
        wait: &mut Wait,
        is_first: bool,
    ) -> Poll<Result<ScannedHead, HeadError>> {
        let (listener, quota) = (&self.client.listener, &self.client.quota);
        ready!(quota.poll(cx));
        // This takes up the newest configuration, so that a reload's limits apply to the next
        // request.
        self.client.worker.view();
        let config = listener.config();
        if let Poll::Ready(head) = reader.poll(&self.socket, config.max_header_size) {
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
                (since + config.header_timeout, HeadError::Refused(Failure::HeaderTimeout))
            }
            Wait::ForRequest(since) => {
                let limit = if is_first { config.header_timeout } else { config.idle_timeout };
                (listener.patience(since, limit), HeadError::Closed)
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
