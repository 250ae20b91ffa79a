//! The sizes of stripes.

use crate::extent::{BLOCK, round_down};

/// The most blocks that a run of 64 KiB can touch.
const RUN: u64 = 17 * BLOCK;

/// No stripe has more data.
pub(crate) const MAX_DATA: u64 = 16 * RUN;

/// The distance at which no run of 64 KiB touches two blocks. It is also the length of a full row.
pub(crate) fn apart(unit: u64) -> u64 {
    RUN.next_multiple_of(unit)
}

/// The data of a full stripe.
pub(crate) fn full_stripe(unit: u64) -> u64 {
    round_down(MAX_DATA, apart(unit))
}

/// The sizes of a stripe's parts, in whole units. A row is as long as the parity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shape {
    pub(crate) data: u64,
    pub(crate) parity: u64,
}

impl Shape {
    pub(crate) fn bytes(self) -> u64 {
        self.data + self.parity
    }

    pub(crate) fn is_mirror(self) -> bool {
        self.data == self.parity
    }

    pub(crate) fn is_sound(self, unit: u64) -> bool {
        (1..=self.data).contains(&self.parity)
            && self.data <= MAX_DATA
            && (self.data | self.parity).is_multiple_of(unit)
    }
}
