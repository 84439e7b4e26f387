//! One counter.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A number with one writer, which therefore needs no locked instruction.
#[derive(Default)]
pub struct Count(AtomicU64);

impl Count {
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    pub fn decrement(&self) {
        self.set(self.get().wrapping_sub(1));
    }
}
