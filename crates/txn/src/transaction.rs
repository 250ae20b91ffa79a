use std::ops::{Range, RangeInclusive};

use bluestore_blockdev::IoContext;
use bluestore_kvstore::{Batch, Op};
use bytes::Bytes;

use crate::{Error, Result};

const RESERVED_PREFIXES: RangeInclusive<u8> = b'J'..=b'L';

/// What the engine commits: all of it or none.
///
/// Offsets and lengths are whole sectors. Two sequencers must not have writes to the same bytes
/// under way at once: order holds within a sequencer only.
#[derive(Debug, Default)]
pub struct Transaction {
    pub(crate) batch: Batch,
    pub(crate) direct: Vec<Write>,
    pub(crate) deferred: Vec<Write>,
    pub(crate) release: Vec<Range<u64>>,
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
        self.direct.push(Write { offset, data });
    }

    /// Commits the bytes along with the batch, and writes them in place afterwards. This may
    /// overwrite live data, and direct writes of the same transaction. Later bytes win.
    pub fn write_deferred(&mut self, offset: u64, data: Bytes) {
        self.deferred.push(Write { offset, data });
    }

    /// Hands the extent to the engine's release function once it is safe to reuse.
    pub fn release(&mut self, extent: Range<u64>) {
        self.release.push(extent);
    }

    /// Refuses the engine's own rows, extents that `usable` does not accept, and direct writes that
    /// would race.
    pub(crate) fn validate(&mut self, usable: impl Fn(&Range<u64>) -> bool) -> Result<()> {
        let mut prefixes = self.batch.iter().map(Op::prefix);
        if let Some(prefix) = prefixes.find(|prefix| RESERVED_PREFIXES.contains(&prefix.byte())) {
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

/// Bytes and their place on the device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Write {
    pub(crate) offset: u64,
    pub(crate) data: Bytes,
}

impl Write {
    pub(crate) fn extent(&self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.data.len() as u64)
    }
}

pub(crate) fn total_bytes(writes: &[Write]) -> u64 {
    writes.iter().map(|write| write.data.len() as u64).sum()
}

/// One submission of all `writes`. Neighbours that follow each other become one request.
pub(crate) fn io_context(writes: impl IntoIterator<Item = Write>) -> IoContext {
    let mut io = IoContext::new();
    for write in writes {
        io.write(write.offset, write.data);
    }
    io
}
