//! What a caller submits.

use std::ops::Range;

use bluestore_blockdev::{Purpose, Tag};
use bluestore_kvstore::{Batch, Op, Prefix};
use bytes::Bytes;

use crate::error::{Error, Result};
use crate::write::{Write, total_bytes};

/// The key prefixes of the engine's own rows. A batch that uses one is refused.
pub const RESERVED_PREFIXES: [Prefix; 3] =
    [Prefix::new(b'J'), Prefix::new(b'K'), Prefix::new(b'L')];

/// What a transaction costs the throttle besides its bytes, so that empty ones are bounded too.
const OVERHEAD_BYTES: u64 = 4096;

/// The smallest sector. On a device that has it, replay need not read what it patches.
const PATCH_GRAIN: usize = 512;

/// A transaction's size in bytes.
#[derive(Clone, Copy)]
pub(crate) struct Cost {
    /// All that it holds in memory.
    pub(crate) bytes: u64,
    /// Its rows, those for its deferred writes included.
    pub(crate) rows: u64,
    pub(crate) direct: u64,
    pub(crate) deferred: u64,
    pub(crate) release: u64,
}

/// What the engine commits: all of it or none.
///
/// Offsets and lengths are whole sectors. Two sequencers must not have writes to the same bytes
/// under way at once: order holds within a sequencer only.
#[derive(Debug, Default)]
pub struct Transaction {
    batch: Batch,
    direct: Vec<Write>,
    deferred: Vec<Write>,
    /// The parts of `deferred` that its row must hold.
    changes: Vec<Write>,
    release: Vec<Range<u64>>,
    haste: Haste,
    tag: Option<Tag>,
}

/// How soon a transaction's commit is wanted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Haste {
    /// It waits for another transaction's, so that it costs no flush of its own: for up to
    /// [`max_delay`](crate::Options::max_delay), or until a drain.
    Lazy,
    /// As soon as can be.
    #[default]
    Eager,
    /// Eager, and the caller will wait for it and is likely to come back with another. The next
    /// group waits a little for that, so that such callers come to share one flush.
    Awaited,
}

impl Transaction {
    /// An empty transaction. Submitted as it is, it is a barrier.
    pub fn new() -> Self {
        Self::default()
    }

    /// The key-value changes.
    pub fn batch_mut(&mut self) -> &mut Batch {
        &mut self.batch
    }

    /// Writes before the commit. After a crash the bytes may be there, in part too, although the
    /// transaction is not.
    ///
    /// The space must be unused since the engine was opened, or have come back through its release
    /// function. Dropping the pointer to it is not enough: until the transaction that wrote it is
    /// done, the journal's replay may check those bytes, and would cut off what no longer matches.
    pub fn write_direct(&mut self, offset: u64, data: Bytes) {
        self.direct.push(Write { offset, data, tag: self.tag() });
    }

    /// Commits the bytes along with the batch, and writes them in place afterwards. This may
    /// overwrite live data, and direct writes of the same transaction. Later bytes win.
    pub fn write_deferred(&mut self, offset: u64, data: Bytes) {
        self.patch_deferred(offset, data, 0..u64::MAX);
    }

    /// Like [`write_deferred`](Self::write_deferred), for data that differs from what it overwrites
    /// only within the device's bytes `changed`. Only those are committed with the batch.
    pub fn patch_deferred(&mut self, offset: u64, data: Bytes, changed: Range<u64>) {
        let tag = match self.tag() {
            tag if tag.purpose == Purpose::Data => tag.purpose(Purpose::Deferred),
            tag => tag,
        };
        let within = |at: u64| at.saturating_sub(offset).min(data.len() as u64) as usize;
        let start = within(changed.start) / PATCH_GRAIN * PATCH_GRAIN;
        let end = within(changed.end).next_multiple_of(PATCH_GRAIN).min(data.len());
        if start < end {
            let offset = offset.saturating_add(start as u64);
            self.changes.push(Write { offset, data: data.slice(start..end), tag });
        }
        self.deferred.push(Write { offset, data, tag });
    }

    /// Hands the extent to the engine's release function once it is safe to reuse.
    pub fn release(&mut self, extent: Range<u64>) {
        self.release.push(extent);
    }

    /// Says how soon the commit is wanted.
    pub fn set_haste(&mut self, haste: Haste) {
        self.haste = haste;
    }

    pub(crate) fn haste(&self) -> Haste {
        self.haste
    }

    /// Tags the writes that are added from now on. A deferred write of [`Purpose::Data`] reaches the
    /// device as [`Purpose::Deferred`].
    pub fn set_tag(&mut self, tag: impl Into<Tag>) {
        self.tag = Some(tag.into());
    }

    /// The tag for the next write. At first it says only [`Purpose::Data`].
    pub fn tag(&self) -> Tag {
        self.tag.unwrap_or(Tag::new(Purpose::Data))
    }

    /// About how much it adds to the key-value store: its batch, and its deferred writes.
    pub fn row_bytes(&self) -> u64 {
        self.batch.as_bytes().len() as u64 + total_bytes(&self.changes)
    }

    pub(crate) fn cost(&self) -> Cost {
        let (direct, deferred) = (total_bytes(&self.direct), total_bytes(&self.deferred));
        let rows = self.row_bytes();
        Cost {
            bytes: OVERHEAD_BYTES + rows + direct,
            rows,
            direct,
            deferred,
            release: self.release.iter().map(|extent| extent.end - extent.start).sum(),
        }
    }

    /// What a group would have to write for it: the batch, and the direct writes not yet started.
    pub(crate) fn group_bytes(&self) -> u64 {
        self.batch.as_bytes().len() as u64 + total_bytes(&self.direct)
    }

    pub(crate) fn direct(&self) -> &[Write] {
        &self.direct
    }

    pub(crate) fn released(&self) -> &[Range<u64>] {
        &self.release
    }

    pub(crate) fn batch(&self) -> &Batch {
        &self.batch
    }

    pub(crate) fn take_batch(&mut self) -> Batch {
        std::mem::take(&mut self.batch)
    }

    pub(crate) fn take_direct(&mut self) -> Vec<Write> {
        std::mem::take(&mut self.direct)
    }

    pub(crate) fn take_changes(&mut self) -> Vec<Write> {
        std::mem::take(&mut self.changes)
    }

    pub(crate) fn take_deferred(&mut self) -> Vec<Write> {
        std::mem::take(&mut self.deferred)
    }

    /// Refuses the engine's own rows, extents that `usable` does not accept, and direct writes that
    /// would race.
    pub(crate) fn validate(&mut self, usable: impl Fn(&Range<u64>) -> bool) -> Result<()> {
        let mut prefixes = self.batch.iter().map(Op::prefix);
        if let Some(prefix) = prefixes.find(|prefix| RESERVED_PREFIXES.contains(prefix)) {
            return Err(Error::ReservedPrefix(prefix));
        }
        let written = self.direct.iter().chain(&self.deferred).map(Write::extent);
        if let Some(bad) = written.chain(self.release.iter().cloned()).find(|e| !usable(e)) {
            return Err(Error::BadExtent(bad));
        }
        self.direct.sort_unstable_by_key(|write| write.offset);
        match self.direct.windows(2).find(|pair| pair[0].extent().end > pair[1].offset) {
            Some(pair) => Err(Error::OverlappingWrites { offset: pair[1].offset }),
            None => Ok(()),
        }
    }
}
