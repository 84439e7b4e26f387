//! `request_buffer`: a body that is read before an upstream is chosen.

use std::future::poll_fn;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::task::Poll;

use bytes::Bytes;
use http::request::Parts;

use crate::config::Pool;
use crate::key::BodyKeys;
use crate::net::Offload;
use crate::protocol::Length;
use crate::protocol::failure::Failure;
use crate::proxy::exchange::{Exchange, RequestSummary};
use crate::proxy::prepare::Plan;
use crate::request::{CheckedHead, Received};

/// Of all buffers in the process together.
const MAX_TOTAL_BYTES: usize = 256 << 20;
/// A larger body is parsed on another thread, so that it holds up no other request.
const MAX_PARSED_IN_PLACE: usize = 32 << 10;
/// The work of parsing a byte, as the bytes that take as long to move.
const PARSING_COST: usize = 8;

static PARSER: Offload = Offload::new("json");
static TOTAL_BYTES: AtomicUsize = AtomicUsize::new(0);
static TIMES_FULL: AtomicU64 = AtomicU64::new(0);

/// The bytes in buffers now, and the number of bodies that streamed on for lack of room.
pub fn buffer_use() -> (usize, u64) {
    (TOTAL_BYTES.load(Relaxed), TIMES_FULL.load(Relaxed))
}

/// It grows with what has come, not with what a client has promised, and counts against the
/// process's total until its last byte is dropped.
#[derive(Default)]
pub struct Buffer {
    bytes: Vec<u8>,
    charged: usize,
    limit: usize,
}

impl Buffer {
    /// Whether there was room.
    pub fn add(&mut self, data: &[u8]) -> bool {
        let needed = self.bytes.len() + data.len();
        if needed > self.limit {
            return false;
        }
        if needed > self.charged {
            let capacity = needed.max(2 * self.charged).min(self.limit);
            let charge =
                |total| Some(total + capacity - self.charged).filter(|&all| all <= MAX_TOTAL_BYTES);
            if TOTAL_BYTES.fetch_update(Relaxed, Relaxed, charge).is_err() {
                TIMES_FULL.fetch_add(1, Relaxed);
                return false;
            }
            self.bytes.reserve_exact(capacity - self.bytes.len());
            self.charged = capacity;
        }
        self.bytes.extend_from_slice(data);
        true
    }

    pub fn take(&mut self) -> Bytes {
        Bytes::from_owner(std::mem::take(self))
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        TOTAL_BYTES.fetch_sub(self.charged, Relaxed);
    }
}

/// The sender of a gRPC call or an upgrade may be waiting for the response.
pub fn is_read_ahead(
    pool: &Pool,
    length: Length,
    asked: &RequestSummary,
    checked: &CheckedHead,
) -> bool {
    let fits = match (length, pool.request_buffer) {
        (Length::NoBody, _) | (_, 0) => false,
        (Length::Known(length), limit) => length <= limit,
        (Length::Unknown, _) => true,
    };
    fits && asked.grpc.is_none() && checked.upgrade.is_none()
}

impl Exchange<'_> {
    /// Reads the body ahead, and what the key needs of it.
    pub async fn buffer(&mut self, head: &Parts, plan: &mut Plan) -> Result<BodyKeys, Failure> {
        self.read_ahead(plan).await?;
        // The key and the ring may have changed while the client was sending.
        plan.renew(self.client);
        let pool = &plan.pool.snapshot.members.config;
        let request = Received { head, checked: &plan.checked, origin: &plan.origin };
        match self.upload.whole_body().filter(|_| request.needs_body(&pool.key)) {
            None => Ok(BodyKeys::default()),
            Some(body) if body.len() <= MAX_PARSED_IN_PLACE => {
                self.client.quota.spend(body.len() * PARSING_COST);
                Ok(BodyKeys::of(&pool.key, &body))
            }
            Some(body) => {
                let pool = pool.clone();
                let keys = self.wait_for(PARSER.run(move || BodyKeys::of(&pool.key, &body))).await;
                self.progress.restart();
                plan.renew(self.client);
                keys
            }
        }
    }

    async fn read_ahead(&mut self, plan: &Plan) -> Result<(), Failure> {
        let (config, mut buffer) = (plan.pool.config(), Buffer::default());
        buffer.limit = match self.upload.length() {
            Length::Known(length) => length as usize,
            _ => config.request_buffer as usize,
        };
        let quota = &self.client.quota;
        let read = poll_fn(|cx| {
            match self.upload.poll_read_ahead(cx, &mut self.downstream, &mut buffer, quota) {
                Poll::Pending => {
                    let (progress, limit) =
                        (self.upload.received() as usize, config.stream_idle_timeout);
                    self.poll_stall(cx, progress, limit, Failure::BodyTimeout).map(Err)
                }
                read => read,
            }
        })
        .await;
        self.progress.restart();
        read
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_share_one_bound_and_give_their_room_back_with_their_last_byte() {
        let buffer = |limit| Buffer { bytes: Vec::new(), charged: 0, limit };
        let (mut first, block) = (buffer(MAX_TOTAL_BYTES), vec![0; MAX_TOTAL_BYTES / 2 + 1]);
        assert!(first.add(&block));
        let part = first.take().slice(..1);
        assert!(!buffer(MAX_TOTAL_BYTES).add(&block));
        assert_eq!(buffer_use(), (block.len(), 1));
        drop(part);
        assert!(buffer(MAX_TOTAL_BYTES).add(&block));
        assert_eq!(buffer_use(), (0, 1));
    }
}
