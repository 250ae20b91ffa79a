//! The bytes that a workload writes.

use bluestore::Bytes;
use bluestore::blockdev::{ALIGNMENT, AlignedBuf};
use fastrand::Rng;

/// The most bytes that one read or write of a workload may have.
pub(crate) const MAX_LEN: u64 = 64 << 20;

/// A store is loaded in writes of at most this length.
pub(crate) const LOAD_LEN: u64 = 4 << 20;

/// What a workload writes.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumString, strum::VariantArray,
)] // For a list of the choices.
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum Data {
    /// Random bytes, which do not compress.
    Noise,
    /// Zeros. The store writes them like any data, and a simulated device need not keep them.
    Zeros,
}

/// Hands out successive parts of one buffer, so that a write costs no copy.
pub(crate) struct Payload {
    data: Data,
    rng: Rng,
    buffer: Bytes,
    next: usize,
}

impl Payload {
    pub(crate) fn new(data: Data, seed: u64) -> Self {
        Self { data, rng: Rng::with_seed(seed).fork(), buffer: Bytes::new(), next: 0 }
    }

    pub(crate) fn take(&mut self, len: u64) -> Bytes {
        let len = len as usize;
        if len > self.buffer.len() {
            let mut buffer = AlignedBuf::zeroed(len.max(LOAD_LEN as usize).next_power_of_two());
            if self.data == Data::Noise {
                self.rng.fill(&mut buffer);
            }
            self.buffer = buffer.freeze();
        }
        let start = if self.next + len > self.buffer.len() { 0 } else { self.next };
        self.next = (start + len).next_multiple_of(ALIGNMENT);
        self.buffer.slice(start..start + len)
    }
}
