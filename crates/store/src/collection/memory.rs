//! The count of the memory that snapshots hold.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The sum of its live [`Charge`]s. Clones are the same count.
#[derive(Clone, Default)]
pub(super) struct Memory(Arc<AtomicU64>);

/// Some bytes that count until this is dropped.
pub(super) struct Charge {
    memory: Memory,
    bytes: u64,
}

impl Memory {
    pub(super) fn bytes(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub(super) fn charge(&self, bytes: u64) -> Charge {
        self.0.fetch_add(bytes, Relaxed);
        Charge { memory: self.clone(), bytes }
    }
}

impl Charge {
    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(super) fn set(&mut self, bytes: u64) {
        self.memory.0.fetch_add(bytes.wrapping_sub(self.bytes), Relaxed);
        self.bytes = bytes;
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}
