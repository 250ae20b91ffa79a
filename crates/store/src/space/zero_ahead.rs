//! Fills the hole of a sparse file that small commits are heading into.
//!
//! A flush after a write to a hole must also make the filesystem's own records durable, which takes
//! longer than the rest of a small commit. So one write of zeros fills the hole for many commits to
//! come. Large groups share that cost well enough, and their space is not written twice.

use std::ops::Range;
use std::sync::Arc;

use bluestore_sync::Mutex;

use super::pool::Pool;
use super::sparse::{TIGHT, room_to_grow};
use crate::blockdev::{AlignedBuf, BlockDevice, FileDevice, IoContext, Purpose};
use crate::format::layout::Layout;
use crate::ranges::{intersection, round_inward};

/// A group that allocates more than this is not small.
const SMALL_GROUP: u64 = 128 << 10;

/// Each byte of a small group pays for this many zeros, so that the fills can grow.
const CREDIT_PER_BYTE: u64 = 2;

/// Less is not worth it, and more would hold up the writer for too long.
const FILL: Range<u64> = 512 << 10..2 << 20;

/// A fill takes at most one part in this many of the free space, so that no writer lacks it meanwhile.
const SHARE_OF_FREE: u64 = 8;

const ZEROS: usize = 64 << 10;

pub(super) struct ZeroAhead {
    file: Arc<FileDevice>,
    recent: Mutex<Recent>,
}

#[derive(Default)]
struct Recent {
    /// How many groups had been committed at the last allocation, and the bytes allocated since then.
    groups: u64,
    bytes: u64,
    credit: u64,
    /// The space that was looked at last.
    window: Range<u64>,
}

impl ZeroAhead {
    pub(super) fn new(file: Arc<FileDevice>) -> Self {
        Self { file, recent: Mutex::default() }
    }

    /// Notes an allocation, made when `groups` groups had been committed. Returns the hole after it,
    /// if that is to be [filled](Self::fill).
    pub(super) fn hole_after(
        &self,
        allocated: &Range<u64>,
        groups: u64,
        layout: &Layout,
    ) -> Option<Range<u64>> {
        let window = self.recent.try_lock()?.next_window(allocated, groups)?;
        let hole = window.start..self.file.next_data(window.start)?.min(window.end);
        let hole = round_inward(&intersection(&hole, &layout.data), layout.unit);
        (!hole.is_empty() && room_to_grow(&self.file) >= TIGHT).then_some(hole)
    }

    /// Does nothing unless all of `hole` is free. It is out of the pool meanwhile, so that no other
    /// write goes there. Returns how much was written.
    pub(super) fn fill(&self, hole: Range<u64>, pool: &Pool) -> crate::Result<u64> {
        if pool.free_bytes() / SHARE_OF_FREE < hole.end - hole.start || !pool.take_at(hole.clone())
        {
            return Ok(0);
        }
        let (zeros, mut io) =
            (AlignedBuf::zeroed(ZEROS).freeze(), IoContext::tagged(Purpose::Zeroing));
        for start in hole.clone().step_by(ZEROS) {
            io.write(start, zeros.slice(..ZEROS.min((hole.end - start) as usize)));
        }
        // Nothing depends on the zeros. If the device is failing, the next commit will say so.
        let written = self.file.run(io).map_or(0, |_| hole.end - hole.start);
        Ok(pool.give(&[hole]).map(|()| written)?)
    }
}

impl Recent {
    fn next_window(&mut self, allocated: &Range<u64>, groups: u64) -> Option<Range<u64>> {
        let len = allocated.end.saturating_sub(allocated.start);
        self.bytes = len + if groups > self.groups { 0 } else { self.bytes };
        self.groups = self.groups.max(groups);
        self.credit = match self.bytes {
            ..=SMALL_GROUP => FILL.end.min(self.credit + CREDIT_PER_BYTE * len),
            _ => 0,
        };
        if self.credit < FILL.start || self.window.contains(&allocated.end) {
            return None;
        }
        self.window = allocated.end..allocated.end + std::mem::take(&mut self.credit);
        Some(self.window.clone())
    }
}
