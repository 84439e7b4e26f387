//! `request_buffer`: a body that is read before an upstream is chosen.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;

use super::summary::RequestSummary;
use crate::config::Pool;
use crate::protocol::BodyLength;
use crate::request::CheckedHead;

/// The limit for all request buffers in the process together.
const MAX_TOTAL_BYTES: usize = 256 << 20;

static TOTAL_BYTES: AtomicUsize = AtomicUsize::new(0);
static TIMES_FULL: AtomicU64 = AtomicU64::new(0);

/// The bytes in buffers now, and the number of bodies that streamed on for lack of room.
pub(crate) fn buffer_use() -> (usize, u64) {
    (TOTAL_BYTES.load(Relaxed), TIMES_FULL.load(Relaxed))
}

/// It grows with the bytes that have arrived, not with the length that a client has stated. It
/// counts against the process's total until its last byte is dropped.
#[derive(Default)]
pub(crate) struct Buffer {
    bytes: Vec<u8>,
    charged: usize,
    limit: usize,
}

impl Buffer {
    pub(crate) fn new(limit: usize) -> Self {
        Self { bytes: Vec::new(), charged: 0, limit }
    }

    /// Appends `data` if there is room, and returns whether there was.
    pub(crate) fn add(&mut self, data: &[u8]) -> bool {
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

    pub(crate) fn take(&mut self) -> Bytes {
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

/// Whether the body is buffered. That of a gRPC call or an upgrade never is, because its sender may
/// be waiting for the response.
pub(crate) fn is_read_ahead(
    pool: &Pool,
    length: BodyLength,
    summary: &RequestSummary,
    checked: &CheckedHead,
) -> bool {
    let fits = match (length, pool.request_buffer) {
        (BodyLength::NoBody, _) | (_, 0) => false,
        (BodyLength::Known(length), limit) => length <= limit,
        (BodyLength::Unknown, _) => true,
    };
    fits && summary.grpc.is_none() && checked.upgrade.is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_share_one_bound_and_give_their_room_back_with_their_last_byte() {
        let buffer = Buffer::new;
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
