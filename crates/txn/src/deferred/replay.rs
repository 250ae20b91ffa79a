//! Does the deferred writes whose rows a crash has left.

use std::collections::{BTreeMap, BTreeSet};

use bluestore_blockdev::{BlockDevice, IoContext, Purpose};
use bluestore_kvstore::{Batch, KvStore};

use super::batch::DeferredBatch;
use super::rows::{PREFIX, REPLAYED, decode};
use crate::error::{Error, Result};
use crate::write::Write;

/// How many bytes of rows replay takes at a time.
const REPLAY_BYTES: usize = 16 << 20;

/// Writes every `L` row in place and removes it. Returns how many there were.
///
/// The rows must be durable, or a write could outlive its own commit.
pub(crate) fn replay(device: &dyn BlockDevice, kv: &dyn KvStore) -> Result<u64> {
    let mut rows = kv.scan(PREFIX, &[], None).peekable();
    if rows.peek().is_none() {
        return Ok(0);
    }

    let (mut removals, mut count) = (Batch::new(), 0);
    while rows.peek().is_some() {
        let (mut batch, mut held) = (DeferredBatch::default(), 0);
        while held < REPLAY_BYTES
            && let Some(row) = rows.next()
        {
            let (key, value) = row?;
            held += value.len();
            for write in decode(value.into()).ok_or(Error::RowDamaged(PREFIX))? {
                if write.data.is_empty() || write.extent().end > device.geometry().size {
                    return Err(Error::BadExtent(write.extent()));
                }
                batch.add(write);
            }
            removals.remove(PREFIX, &key);
            count += 1;
        }
        device.run(in_whole_sectors(device, batch)?.into_io())?;
    }
    device.flush_for(Purpose::Deferred)?;
    kv.submit_sync(&removals)?;
    Ok(count)
}

/// Fills up each sector that `batch` writes only in part with what the device has there.
fn in_whole_sectors(device: &dyn BlockDevice, batch: DeferredBatch) -> Result<DeferredBatch> {
    let (sector, writes) =
        (u64::from(device.geometry().sector_size), Vec::from_iter(batch.into_writes()));
    let edges = writes.iter().flat_map(|write| [write.offset, write.extent().end]);
    let partial: BTreeSet<_> =
        edges.filter(|at| at % sector != 0).map(|at| at - at % sector).collect();
    let mut reads = IoContext::tagged(REPLAYED);
    partial.iter().for_each(|&start| reads.read(start, sector as usize));
    let mut sectors: BTreeMap<_, _> = partial.into_iter().zip(device.run(reads)?).collect();

    let mut whole = DeferredBatch::default();
    for write in writes {
        let new = write.extent();
        for (&start, bytes) in sectors.range_mut(new.start - new.start % sector..new.end) {
            let (from, to) = (start.max(new.start), (start + sector).min(new.end));
            let part = &write.data[(from - new.start) as usize..(to - new.start) as usize];
            bytes[(from - start) as usize..][..part.len()].copy_from_slice(part);
        }
        whole.add(write);
    }
    for (offset, bytes) in sectors {
        whole.add(Write { offset, data: bytes.freeze(), tag: REPLAYED });
    }
    Ok(whole)
}
