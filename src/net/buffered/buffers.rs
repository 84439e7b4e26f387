//! Empty byte buffers, kept from one use to the next. They are all that connections share.

use std::cell::{Cell, RefCell};

/// Most messages fit. It is not a multiple of the page size, so that the starts of the buffers do
/// not all compete for the same cache sets.
pub(crate) const SMALL: usize = 6 << 10;
const MAX_KEPT_BYTES: usize = 64 << 10;
const MAX_KEPT_BUFFERS: usize = 256;

thread_local! {
    static SPARES: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
    /// How many of the first spares have not been needed since the last trim.
    static UNUSED: Cell<usize> = const { Cell::new(0) };
}

/// Returns an empty buffer with room for at least [`SMALL`] bytes.
#[inline]
pub(crate) fn take() -> Vec<u8> {
    SPARES.with_borrow_mut(|spares| {
        let spare = spares.pop();
        UNUSED.set(UNUSED.get().min(spares.len()));
        spare.unwrap_or_else(|| Vec::with_capacity(SMALL))
    })
}

#[inline]
pub(crate) fn keep(mut buffer: Vec<u8>) {
    if (SMALL..=MAX_KEPT_BYTES).contains(&buffer.capacity()) {
        buffer.clear();
        // A socket can be dropped while its thread ends, after the spares are gone.
        let _ = SPARES.try_with(|spares| {
            let mut spares = spares.borrow_mut();
            if spares.len() < MAX_KEPT_BUFFERS {
                spares.push(buffer);
            }
        });
    }
}

/// Frees the buffers that were not needed since the last call, so that they do not outlast a burst.
pub(crate) fn trim_spare_buffers() {
    SPARES.with_borrow_mut(|spares| {
        spares.drain(..UNUSED.get());
        UNUSED.set(spares.len());
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_comes_back_empty_and_a_trim_leaves_those_used_since_the_last() {
        let trimmed = || {
            trim_spare_buffers();
            SPARES.with_borrow(Vec::len)
        };
        (0..3).for_each(|_| keep(vec![b'x'; SMALL]));
        assert_eq!(trimmed(), 3);
        let buffer = take();
        assert_eq!(buffer, b"");
        keep(buffer);
        assert_eq!([trimmed(), trimmed()], [1, 0]);
    }
}
