//! One counter.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A number with one writer, which therefore needs no locked instruction.
#[derive(Default)]
pub(crate) struct Count(AtomicU64);

impl Count {
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub(crate) fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    pub(crate) fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    pub(crate) fn decrement(&self) {
        self.set(self.get().wrapping_sub(1));
    }
}
