//! Blocks that were found wrong, from when their right bytes are known until those are written.

use std::collections::BTreeMap;
use std::mem;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bluestore_blockdev::Purpose;
use parking_lot::Mutex;

use crate::disks::{Disks, Scan, Writes};
use crate::error::Result;
use crate::extent::{BLOCK, Device, Extent};

/// Why a block is wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    Damage,
    /// A crash may have come between the writes of its copies. That is not counted.
    Crash,
}

/// What a block should hold.
#[derive(Debug)]
pub(crate) struct Patch {
    block: Extent,
    bytes: Vec<u8>,
    cause: Cause,
}

impl Patch {
    /// One for each block from `position` on in which `scan` lacks `right`, padded with zeros.
    pub(crate) fn for_each_wrong(
        scan: &Scan,
        position: u64,
        right: &[u8],
        cause: Cause,
    ) -> Vec<Self> {
        let blocks = (position..).step_by(BLOCK as usize).zip(right.chunks(BLOCK as usize));
        let patch = |(position, right): (u64, &[u8])| {
            let (found, padding) = scan.from(position)[..BLOCK as usize].split_at(right.len());
            let is_right = found == right
                && padding.iter().all(|&byte| byte == 0)
                && scan.failure_in(position..position + BLOCK).is_none();
            (!is_right).then(|| Self { block: scan.block(position), bytes: right.to_vec(), cause })
        };
        blocks.filter_map(patch).collect()
    }
}

#[derive(Debug, Default)]
pub(crate) struct Repairs {
    queue: Mutex<Queue>,
    pub(crate) repaired_blocks: AtomicU64,
}

#[derive(Debug, Default)]
struct Queue {
    patches: BTreeMap<(Device, u64), Patch>,
    /// A mount writes nothing before its first change.
    is_writing: bool,
}

impl Repairs {
    /// The caller must keep the blocks from being reused until this returns. Patches that have to
    /// wait need no such care, since [`begin_writing`](Self::begin_writing) precedes every reuse.
    pub(crate) fn add(&self, disks: &Disks, patches: Vec<Patch>, purpose: Purpose) {
        if patches.is_empty() {
            return;
        }
        let mut queue = self.queue.lock();
        let mut damaged = Vec::new();
        for patch in patches {
            queue.patches.entry((patch.block.device, patch.block.offset)).or_insert_with(|| {
                damaged.extend((patch.cause == Cause::Damage).then_some(patch.block));
                patch
            });
        }
        if let Some(Extent { device, offset, .. }) = damaged.first() {
            let blocks = damaged.len();
            self.repaired_blocks.fetch_add(blocks as u64, Relaxed);
            tracing::warn!(blocks, "rebuilt damaged metadata at byte {offset} of {device}");
        }
        if queue.is_writing {
            // A failure poisons the file system, so the next change reports it.
            let _ = queue.write(disks, purpose);
        }
    }

    /// Makes the waiting patches durable. Later ones are written at once.
    pub(crate) fn begin_writing(&self, disks: &Disks) -> Result<()> {
        let mut queue = self.queue.lock();
        queue.is_writing = true;
        queue.write(disks, Purpose::BlueFsLog)
    }
}

impl Queue {
    fn write(&mut self, disks: &Disks, purpose: Purpose) -> Result<()> {
        let (mut unfinished, mut repairs) = (Writes::default(), Writes::default());
        for Patch { block, bytes, cause } in mem::take(&mut self.patches).into_values() {
            let writes = if cause == Cause::Crash { &mut unfinished } else { &mut repairs };
            writes.add(&[block], &bytes, purpose);
        }
        let written = disks.write(unfinished)?.union(disks.write_if_possible(repairs));
        disks.flush(written, purpose)
    }
}
